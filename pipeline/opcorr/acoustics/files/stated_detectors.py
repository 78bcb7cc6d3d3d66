"""The detectors' places, as a file states them: positions, a k-Wave sensor mask, or a pitch."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from opcorr.acoustics.files import vocabulary
from opcorr.acoustics.files.plane import placed, volume_axes
from opcorr.acoustics.files.scan import Region
from opcorr.acoustics.files.statements import (
    Statement,
    Statements,
    check_description,
    read_statement,
)
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.config.fields import Shape
from opcorr.errors import InputError
from opcorr.io.frames import Frames, Shot

log = logging.getLogger(__name__)

CLEARLY = 0.8  # of the other order's differences between neighbours
SHORTEST_STEP, LONGEST_STEP = 1e-6, 0.02  # m


@dataclass(frozen=True)
class Placement:
    """As in a `Recording`. `window` is the part of the file's maps that lies under the image."""

    source: str
    dx: float | None = None
    detectors: Detectors | None = None
    region: Region = field(default_factory=Region)
    window: tuple[slice, ...] = ()
    axes: tuple[int, ...] = ()  # of the maps, in the order of the image's
    dy: float | None = None

    @property
    def rank(self) -> int:
        return self.detectors.rank if self.detectors else 2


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


def _grid_spacing(statements: Statements, frames: Frames) -> Statement | None:
    dx = pixel_size(statements)
    dy = None if _is_dy_a_step(statements, frames) else _spacing(statements, ("dy",))
    if dx and dy and not np.isclose(dx.value, dy.value, rtol=1e-3, atol=0):
        log.warning(
            f"warning: {statements.path} gives dx = {dx.value:g} m and dy = {dy.value:g} m. As in "
            "k-Wave, where x is the depth, dy is taken for the pitch; if that is wrong, give --dx."
        )
        return dy
    return dx or dy


def _named_step(statements: Statements) -> Statement | None:
    """From one slice or row to the next. A bare `step` can be anything, so it must be a length."""
    for entry, unit in statements.named((*vocabulary.ROW_STEP, *vocabulary.SLICE_STEP)):
        with suppress(InputError):
            if SHORTEST_STEP <= (step := read_statement(entry, "m", unit)).value <= LONGEST_STEP:
                return step
    return None


def _plane_pitches(statements: Statements, plane: Shape) -> Placement | None:
    """x runs along a plane's rows, and y across them. In a k-Wave grid, x is the depth."""
    is_grid = plane == (statements.count("ny"), statements.count("nz"))
    pitch = _spacing(statements, vocabulary.COLUMN_STEP) or _pitch(statements)
    pixel = (_spacing(statements, ("dz",)) if is_grid else None) or pixel_size(statements)
    # Beside a pitch, dx and dy together are those of a finer grid.
    across = _named_step(statements) or (None if pitch and pixel else _spacing(statements, ("dy",)))
    if not (along := pitch or pixel or across):
        return None
    sources = " and ".join(dict.fromkeys(each.source for each in (along, across or along)))
    return Placement(sources, float(along.value), dy=float((across or along).value))


def _is_dy_a_step(statements: Statements, frames: Frames) -> bool:
    """Between frames, if something else places the detectors, and the file is not k-Wave's."""
    if frames.size("frame") < 2 or statements.count("nx") or not statements.named(("dy",)):
        return False
    if statements.named(vocabulary.MASK, axes=(2, 3)):
        return False
    if dx := next(statements.of(vocabulary.PIXEL, "m"), None):
        return not np.isclose(dx.value, next(statements.of(("dy",), "m")).value, 1e-3, 0)
    return bool(
        statements.named(vocabulary.PITCH) or statements.named(vocabulary.POSITIONS, axes=(2,))
    )


def slice_step(statements: Statements, frames: Frames) -> Statement | None:
    if step := _named_step(statements):
        return step
    return _spacing(statements, ("dy",)) if _is_dy_a_step(statements, frames) else None


def _by_coordinates(statements: Statements, x: Statement) -> Placement | None:
    """A vector of x, with one of y or z that has as many values."""
    columns = [x]
    for names in (vocabulary.ALONG["elevation"], vocabulary.ALONG_DEPTH):
        fitting = (
            s for s in statements.of(names, "m", axes=(1,)) if s.value.shape == x.value.shape
        )
        columns += [each for each in fitting if np.ptp(each.value) and not each.counts][:1]
    # An even x and an even y are the axes of a grid, and no line along its diagonal.
    if len(columns) < 2 or all(np.allclose(np.diff(c.value, 2), 0, atol=1e-9) for c in columns):
        return None
    source = " and ".join(column.source for column in columns)
    return _positioned(statements, source, np.column_stack([column.value for column in columns]))


def mask_points(statements: Statements) -> tuple[str, np.ndarray, tuple[int, ...]] | None:
    """A k-Wave mask's source, its points [n, (x, y, z)] in the order of the data, and its shape."""
    for entry, _ in statements.named(("sensormaskindex",), axes=(1,)):
        shape = tuple(size for axis in "xyz" if (size := statements.count(f"n{axis}")) > 1)
        index = entry.load().ravel().astype(np.int64) - 1
        if len(shape) < 2 or not 0 <= index.min() <= index.max() < np.prod(shape, dtype=float):
            raise InputError(f"{statements.path}: {entry.name} fits no grid of Nx x Ny x Nz points")
        return entry.name, np.column_stack(np.unravel_index(index, shape, order="F")), shape
    for entry, _ in statements.named(vocabulary.MASK, axes=(2, 3)):
        if "sensor" in entry.name.lower():
            check_description(entry)
            if min((mask := np.squeeze(entry.load())).shape) > 3 and np.isin(mask, (0, 1)).all():
                return entry.name, np.argwhere(mask.T)[:, ::-1], mask.shape
    return None


def _roughness(record: np.ndarray, points: np.ndarray) -> float:
    neighbours = Detectors(points * 1e-5).neighbours(3)[:, 1:]
    return float(np.square(record[:, neighbours] - record[:, :, None]).sum())


def _in_order(by_columns: np.ndarray, frames: Frames, given: str | None) -> np.ndarray:
    """A mask's points by columns, as in MATLAB, or by rows: so that neighbours hear alike."""
    orders = {"columns": by_columns, "rows": by_columns[np.lexsort(by_columns.T[::-1])]}
    if given or np.array_equal(by_columns, orders["rows"]):
        return orders[given or "columns"]
    first = (frames.read(Shot(n, 0)) for n in range(min(3, frames.size("frame"))))
    record = max(first, key=np.ptp)
    record = (record - np.median(record, axis=0)) / (np.ptp(record) or 1.0)
    roughness = {name: _roughness(record, points) for name, points in orders.items()}
    best = min(roughness, key=roughness.__getitem__)
    if roughness[best] < CLEARLY * max(roughness.values()):
        log.info("the mask's points are listed by %s, as neighbouring channels then agree", best)
        return orders[best]
    if frames.entry.path.suffix.lower() == ".mat":
        log.info("the mask's points are taken by columns, as in MATLAB (assumed)")
        return by_columns
    if frames.axes.index("sensor") < frames.axes.index("time"):  # as `kspaceFirstOrder` gives them
        log.info("the mask's points are taken by rows, as in k-wave-python (assumed)")
    else:
        log.warning(
            "warning: the data do not show the order of the mask's points, so the image may be "
            "transposed. Rows are assumed, as in k-wave-python; for MATLAB, the binaries or "
            "kspaceFirstOrder2D and 3D, give --mask-order columns."
        )
    return orders["rows"]


def _in_volume(source: str, points: np.ndarray, shape: Shape, steps: np.ndarray) -> Placement:
    """x is the depth, unless the points fill a plane. Then the volume lies on its roomier side."""
    axes, window = [0, 1, 2], [slice(None)] * 3
    corner, flat = -(np.array(shape) // 2), np.flatnonzero(~np.ptp(points, axis=0).astype(bool))
    if len(flat):
        axes.insert(0, axes.pop(depth := flat[0]))
        level = points[0, depth]
        window[0] = slice(level, None, 1 if 2 * level <= shape[depth] else -1)
        corner[depth], points = 0, points - level * np.eye(3)[depth]
    detectors = Detectors(((corner + points) * steps)[:, axes[::-1]])
    sides = [len(range(shape[axis])[part]) for axis, part in zip(axes, window, strict=True)]
    edges = (corner[axes, None] - 0.5 + np.outer(sides, [0, 1])) * steps[axes, None]
    pixel = float(steps[0]) if np.ptp(steps) < 1e-3 * steps[0] else None
    region = Region.of(edges[::-1].ravel().tolist())
    return Placement(source, pixel, detectors, region, tuple(window), tuple(axes))


def _from_mask(statements: Statements, source: str, points: np.ndarray, shape: Shape) -> Placement:
    spacings = [pixel_size(statements), *(_spacing(statements, (name,)) for name in ("dy", "dz"))]
    if not (first := spacings[0] or spacings[1]):
        raise InputError(f"{statements.path} has the mask {source}, but no dx; give --dx")
    steps = np.array([(spacing or first).value for spacing in spacings[: len(shape)]])
    source = f"{source} and {first.source}"
    if len(shape) == 3:
        flat = np.flatnonzero(np.ptp(points, axis=0) == 0)
        if not len(flat) or volume_axes(points * steps):
            return _in_volume(source, points, shape, steps)
        kept = np.delete(range(3), flat[-1])  # a line or a curve, which lies in an image's plane
        points, steps, shape = points[:, kept], steps[kept], tuple(shape[n] for n in kept)
    for along in (1, 0):
        levels, gaps = points[:, 1 - along], np.unique(np.diff(points[:, along]))
        if not np.ptp(levels) and len(gaps) == 1 and gaps[0] > 0:
            level, (begin, end), gap = levels[0], points[[0, -1], along], int(gaps[0])
            # The image lies on the side with more room.
            rows = slice(level, None, gap if 2 * level <= shape[1 - along] else -gap)
            axes = (1 - along, along) if np.ptp(steps) < 1e-3 * steps[0] else ()
            window = (rows, slice(begin, end + 1, gap))
            return Placement(source, float(gap * steps[along]), window=window, axes=axes)
    corner = -(np.array(shape) // 2) * steps
    detectors = Detectors((corner + points * steps)[:, ::-1])
    if np.ptp(steps) > 1e-3 * steps[0]:
        return Placement(source, None, detectors)
    view = Grid(shape, float(steps[0]), tuple(corner[::-1])).view
    return Placement(source, float(steps[0]), detectors, Region.of(view))


def position_table(statements: Statements) -> Statement | None:
    """As [detector, 2 or 3]. A Cartesian k-Wave mask is [(x, y, z), n], with x the depth."""
    for entry, unit in statements.named((*vocabulary.POSITIONS, *vocabulary.MASK), axes=(2,)):
        if min(size for size in entry.shape if size > 1) in (2, 3):
            table = read_statement(entry, "m", unit)
            values = table.value if table.value.shape[1] <= 3 else table.value.T
            is_mask = vocabulary.own_name(entry).lower().endswith("mask")
            cartesian = is_mask and (values.shape[1] == 2 or volume_axes(values))
            return Statement(values[:, ::-1] if cartesian else values, table.source)
    return None


def _positioned(statements: Statements, source: str, positions: np.ndarray) -> Placement:
    try:
        detectors = placed(positions)[0]
        detectors = detectors.in_an_image() if source.lower().endswith("mask") else detectors
    except InputError as error:
        raise InputError(
            f"{statements.path}: {source}: {error}; give --dx or --detectors"
        ) from error
    pixel = pixel_size(statements)
    return Placement(source, float(pixel.value) if pixel else None, detectors)


def _doubt_grid_as_pitch(statements: Statements, frames: Frames, spacing: Statement) -> None:
    """k-Wave's binaries write the grid, but the mask only on request."""
    sizes = [statements.count(f"n{axis}") for axis in "xyz"]
    if statements.data.rpartition("/")[2] != "p" or not all(sizes):
        return
    borders = [statements.count(f"pml{axis}size") for axis in "xyz"]
    lines = {*sizes, *np.subtract(sizes, np.multiply(2, borders))}
    if set(frames.plane or [frames.size("sensor")]) <= lines:
        log.info("there is no mask, so the sensors are taken to fill a row of the grid (assumed)")
    else:
        log.warning(
            f"warning: {statements.path} has no sensor mask, so the grid's {spacing.source} is "
            "taken for the pitch of a line. Give --dx, --arc or --detectors."
        )


def placement(
    statements: Statements,
    frames: Frames,
    coordinates: list[Statement | None],
    mask_order: str | None,
) -> Placement | None:
    """`coordinates` are those of the data's sensor axis, and of a plane's elevation."""
    sensors, along = frames.size("sensor"), None if frames.plane else coordinates[0]
    if table := position_table(statements):
        return _positioned(statements, table.source, table.value)
    mask = mask_points(statements)
    if mask and len(mask[2]) == 3 and len(mask[1]) != sensors:  # the data may be one row of it
        log.warning(
            f"warning: {mask[0]} marks {len(mask[1])} sensors, but the data have {sensors}, so it "
            "is not used. Check --axes and --variable."
        )
    elif mask:
        if len(mask[1]) != sensors:
            raise InputError(
                f"{statements.path}: {mask[0]} marks {len(mask[1])} sensors, but the data have "
                f"{sensors}; check --axes and --variable"
            )
        source, points, shape = mask
        is_listed = "index" in source.lower()
        points = points if is_listed else _in_order(points, frames, mask_order)
        return _from_mask(statements, source, points, shape)
    if len(both := [each for each in coordinates if each and not each.counts]) == 2:
        places = np.reshape(np.meshgrid(both[0].value, both[1].value, 0.0), (3, -1)).T
        return Placement(f"{both[0].source} and {both[1].source}", None, Detectors(places))
    if frames.plane and (pitches := _plane_pitches(statements, frames.plane)):
        return pitches
    pitch = _pitch(statements)
    if along and not along.counts:
        if found := _by_coordinates(statements, along):
            return found
        steps = np.diff(along.value)
        even = along.value[0] == 0 < steps[0] and np.allclose(steps, steps[0], rtol=1e-4, atol=0)
        if not along.has_unit and (along.value == along.value.round()).all():
            raise InputError(
                f"{statements.path}: the numbers in {along.source} skip sensors, are out of order, "
                "or are no places in m; give --detectors or --dx"
            )
        step = Statement(np.array(np.median(np.abs(steps))), along.source)
        stated = pitch or _grid_spacing(statements, frames)
        # A grid can be finer than the sensors on it, so only a pitch can contradict them.
        if along.has_unit or step.value < 5e-3 or not stated:
            statements.settled("dx", [step, *filter(None, [pitch])])
            if not even:
                line = Detectors(np.column_stack([along.value, np.zeros(sensors)]))
                return Placement(along.source, None, line)
            same = stated and np.isclose(stated.value, step.value, rtol=1e-4, atol=0)
            pitch = stated if same else step
    if not pitch and (pitch := _grid_spacing(statements, frames)):
        _doubt_grid_as_pitch(statements, frames, pitch)
    if pitch:
        return Placement(pitch.source, float(pitch.value))
    for entry, _ in statements.named(vocabulary.POSITIONS, axes=(2,)):
        raise InputError(
            f"{statements.path}: {entry.name} places the detectors in a form or unit that is not "
            "known; give --dx or --detectors"
        )
    return None
