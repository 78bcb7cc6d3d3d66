"""The detectors that a k-Wave sensor mask marks."""

import logging

import numpy as np

from opcorr.acoustics.files import vocabulary
from opcorr.acoustics.files.plane import volume_axes
from opcorr.acoustics.files.scan import Region
from opcorr.acoustics.files.stated_spacings import Placement, pixel_size, spacing
from opcorr.acoustics.files.statements import Statements, check_description
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.config.fields import Shape
from opcorr.errors import InputError
from opcorr.io.frames import Frames, Shot

log = logging.getLogger(__name__)

CLEARLY = 0.8  # of the other order's differences between neighbours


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


def in_order(by_columns: np.ndarray, frames: Frames, given: str | None) -> np.ndarray:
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


def from_mask(statements: Statements, source: str, points: np.ndarray, shape: Shape) -> Placement:
    spacings = [pixel_size(statements), *(spacing(statements, (name,)) for name in ("dy", "dz"))]
    if not (first := spacings[0] or spacings[1]):
        raise InputError(f"{statements.path} has the mask {source}, but no dx; give --dx")
    steps = np.array([(own or first).value for own in spacings[: len(shape)]])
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
