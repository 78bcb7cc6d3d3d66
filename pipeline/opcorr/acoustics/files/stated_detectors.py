"""The detectors' places, as a file states them: positions, a k-Wave sensor mask, or a pitch."""

import logging
from dataclasses import dataclass, field

import numpy as np

from opcorr.acoustics.files import vocabulary
from opcorr.acoustics.files.mask_order import in_order
from opcorr.acoustics.files.plane import in_plane
from opcorr.acoustics.files.scan import Region
from opcorr.acoustics.files.statements import (
    Statement,
    Statements,
    check_description,
    read_statement,
)
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.errors import InputError
from opcorr.io.frames import Frames

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Placement:
    """As in a `Recording`. `window` is the part of the file's maps that lies under the image."""

    source: str
    dx: float | None = None
    detectors: Detectors | None = None
    region: Region = field(default_factory=Region)
    window: tuple[slice, slice] | None = None
    transposed: bool = False  # whether the maps' columns are the image's rows


def _spacing(statements: Statements, names: tuple[str, ...]) -> Statement | None:
    return statements.settled("dx", statements.of(names, "m"))


def pixel_size(statements: Statements) -> Statement | None:
    return _spacing(statements, vocabulary.PIXEL)


def _pitch(statements: Statements) -> Statement | None:
    if pitch := _spacing(statements, vocabulary.PITCH):
        return pitch
    # Verasonics gives `spacing` in wavelengths, and `spacingMm` beside it.
    spacings = [read_statement(e, "m", unit) for e, unit in statements.named(("spacing",)) if unit]
    return statements.settled("dx", spacings)


def _grid_spacing(statements: Statements) -> Statement | None:
    dx, dy = pixel_size(statements), _spacing(statements, ("dy",))
    if dx and dy and not np.isclose(dx.value, dy.value, rtol=1e-3, atol=0):
        log.warning(
            "warning: %s gives dx = %g m and dy = %g m. As in k-Wave, where x is the depth, dy is "
            "taken for the pitch; if that is wrong, give --dx.",
            statements.path,
            dx.value,
            dy.value,
        )
        return dy
    return dx or dy


def mask_points(statements: Statements) -> tuple[str, np.ndarray, tuple[int, ...]] | None:
    """A k-Wave mask's source, its points [n, (x, y)] in the order of the data, and its shape."""
    for entry, _ in statements.named(("sensormaskindex",), axes=(1,)):
        sizes = [next(statements.of((name,), "m"), None) for name in ("nx", "ny", "nz")]
        shape = tuple(int(size.value) for size in sizes if size and size.value > 1)
        index = entry.load().ravel().astype(np.int64) - 1
        if len(shape) != 2 or index.min() < 0 or index.max() >= np.prod(shape, dtype=float):
            raise InputError(f"{statements.path}: {entry.name} fits no 2D grid of Nx x Ny points")
        return entry.name, np.column_stack([index % shape[0], index // shape[0]]), shape
    for entry, _ in statements.named(vocabulary.MASK, axes=(2,)):
        check_description(entry)
        mask = np.squeeze(entry.load())
        if min(mask.shape) > 3 and np.isin(mask, (0, 1)).all() and "sensor" in entry.name.lower():
            return entry.name, np.argwhere(mask.T)[:, ::-1], mask.shape
    return None


def _from_mask(
    statements: Statements, source: str, points: np.ndarray, shape: tuple[int, ...]
) -> Placement:
    dx, dy = pixel_size(statements), _spacing(statements, ("dy",))
    if not (first := dx or dy):
        raise InputError(f"{statements.path} has the mask {source}, but no dx; give --dx")
    steps = np.array([first.value, (dy or first).value])
    source = f"{source} and {first.source}"
    for along in (1, 0):
        levels, gaps = points[:, 1 - along], np.unique(np.diff(points[:, along]))
        if not np.ptp(levels) and len(gaps) == 1 and gaps[0] > 0:
            level, (begin, end), gap = levels[0], points[[0, -1], along], int(gaps[0])
            # The image lies on the side with more room.
            rows = slice(level, None, gap if 2 * level <= shape[1 - along] else -gap)
            window = (rows, slice(begin, end + 1, gap)) if np.ptp(steps) < 1e-3 * steps[0] else None
            return Placement(source, float(gap * steps[along]), window=window, transposed=not along)
    corner = -(np.array(shape) // 2) * steps
    detectors = Detectors((corner + points * steps)[:, ::-1])
    if np.ptp(steps) > 1e-3 * steps[0]:
        return Placement(source, None, detectors)
    view = Grid((shape[0], shape[1]), float(steps[0]), (corner[1], corner[0])).view
    return Placement(source, float(steps[0]), detectors, Region(view[:2], view[2:]))


def position_table(statements: Statements) -> Statement | None:
    """Positions as [detector, 2 or 3]. A Cartesian k-Wave mask is [(x, y), n], with x the depth."""
    for entry, unit in statements.named((*vocabulary.POSITIONS, *vocabulary.MASK), axes=(2,)):
        if min(size for size in entry.shape if size > 1) in (2, 3):
            table = read_statement(entry, "m", unit)
            values = table.value if table.value.shape[1] <= 3 else table.value.T
            cartesian = vocabulary.own_name(entry).lower().endswith("mask") and values.shape[1] == 2
            return Statement(values[:, ::-1] if cartesian else values, table.source)
    return None


def _positioned(statements: Statements, source: str, positions: np.ndarray) -> Placement:
    try:
        detectors = in_plane(positions)[0]
    except InputError as error:
        raise InputError(
            f"{statements.path}: {source}: {error}; give --dx or --detectors"
        ) from error
    pixel = pixel_size(statements)
    return Placement(source, float(pixel.value) if pixel else None, detectors)


def _doubt_grid_as_pitch(statements: Statements, sensors: int, spacing: Statement) -> None:
    """k-Wave's binaries write the grid, but the mask only on request."""
    sizes = [next(statements.of((name,), "m"), None) for name in ("nx", "ny", "nz")]
    if statements.data.rpartition("/")[2] != "p" or not all(sizes):
        return
    borders = [next(statements.of((f"pml{axis}size",), "m"), None) for axis in "xyz"]
    lines = {
        int(size.value - edges * (border.value if border else 0))
        for size, border in zip(sizes, borders, strict=True)
        for edges in (0, 2)
        if size
    }
    if sensors in lines:
        log.info("there is no mask, so the sensors are taken to fill a row of the grid (assumed)")
    else:
        log.warning(
            "warning: %s has no sensor mask, so the grid's %s is taken for the pitch of a line. "
            "Give --dx, --arc or --detectors.",
            statements.path,
            spacing.source,
        )


def placement(
    statements: Statements, frames: Frames, along: Statement | None, mask_order: str | None
) -> Placement | None:
    """`along` is the coordinate of the data's sensor axis, if it has one."""
    sensors = frames.size("sensor")
    if table := position_table(statements):
        return _positioned(statements, table.source, table.value)
    if mask := mask_points(statements):
        if len(mask[1]) != sensors:
            raise InputError(
                f"{statements.path}: {mask[0]} marks {len(mask[1])} sensors, but the data have "
                f"{sensors}; check --axes and --variable"
            )
        source, points, shape = mask
        is_listed = "index" in source.lower()
        points = points if is_listed else in_order(points, frames, mask_order)
        return _from_mask(statements, source, points, shape)
    pitch = _pitch(statements)
    if along and not along.counts:
        steps = np.diff(along.value)
        even = (
            along.value[0] == 0 and np.allclose(steps, steps[0], rtol=1e-4, atol=0) and steps[0] > 0
        )
        if not along.has_unit and (along.value == along.value.round()).all():
            raise InputError(
                f"{statements.path}: the numbers in {along.source} skip sensors, are out of order, "
                "or are no places in m; give --detectors or --dx"
            )
        step = Statement(np.array(np.median(np.abs(steps))), along.source)
        stated = pitch or _grid_spacing(statements)
        # A grid can be finer than the sensors on it, so only a pitch can contradict them.
        if along.has_unit or step.value < 5e-3 or not stated:
            statements.settled("dx", [step, *filter(None, [pitch])])
            if not even:
                line = Detectors(np.column_stack([along.value, np.zeros(sensors)]))
                return Placement(along.source, None, line)
            same = stated and np.isclose(stated.value, step.value, rtol=1e-4, atol=0)
            pitch = stated if same else step
    if not pitch and (pitch := _grid_spacing(statements)):
        _doubt_grid_as_pitch(statements, sensors, pitch)
    if pitch:
        return Placement(pitch.source, float(pitch.value))
    for entry, _ in statements.named(vocabulary.POSITIONS, axes=(2,)):
        raise InputError(
            f"{statements.path}: {entry.name} places the detectors in a form or unit that is not "
            "known; give --dx or --detectors"
        )
    return None
