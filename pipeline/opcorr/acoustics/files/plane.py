"""From positions and a field of view in 3D to the imaging plane, or to a volume."""

import numpy as np

from opcorr.acoustics.files.scan import Range, Region
from opcorr.acoustics.geometry.detectors import TOLERANCE, Detectors, leading_positive
from opcorr.errors import InputError

FLAT = 0.005  # of the array's size: how far a detector may lie from its plane
THICK = 0.2  # a view this thick, against its depth, is a volume
NEARBY, FEWEST_SCATTERED = 9, 32  # detectors; fewer could as well lie on a curve


def _range(bounds: np.ndarray | None, axis: np.ndarray) -> Range | None:
    if bounds is None or np.abs(axis).max() < 0.9999:
        return None
    low, high = bounds[np.abs(axis).argmax()]
    return (float(low), float(high)) if high > low else None


def _depth_axis(along: np.ndarray, bounds: np.ndarray, facing: np.ndarray | None) -> np.ndarray:
    """A line lies in many planes. A flat view decides, as orientations often contradict it."""
    extents = np.diff(bounds)[:, 0]
    extents[np.abs(along).argmax()] = -1
    possible = extents >= min(extents.max(), THICK * extents.max())
    by_convention = np.array([0.01, 0.02, 0.03])  # z, else y
    looks = by_convention + (0 if facing is None else np.abs(facing))
    return np.asarray(np.eye(3)[(possible * looks).argmax()])


def _fill_their_plane(points: np.ndarray) -> bool:
    """Whether detectors [n, 2] cover an area, and do not run along a curve or surround one."""
    distinct = np.unique(points, axis=0)
    spread = Detectors(np.insert(distinct, 2, 0, axis=1))
    gaps = np.diff(np.sort(distinct, axis=0), axis=0)
    rows = 1 + (gaps > 2 * TOLERANCE * spread.pitch).sum(axis=0)
    if rows.min() > 2 and len(distinct) > 0.75 * rows.prod():  # in rows, however far apart
        return True
    if len(distinct) < FEWEST_SCATTERED:
        return False
    nearby = distinct[spread.neighbours(NEARBY)]
    widths = np.linalg.svd(nearby - nearby.mean(axis=1, keepdims=True), compute_uv=False)
    to_middle = spread.nearest(spread.positions.mean(axis=0, keepdims=True))[0].item()
    to_middle /= np.ptp(distinct, axis=0).max()
    is_scattered = to_middle < 0.25 and np.median(widths[:, 1] / widths[:, 0]) > 0.3
    # A line that was turned looks like a curve from nearby, but spreads out from its middle.
    long, short = np.linalg.svd(distinct - distinct.mean(axis=0), compute_uv=False)
    is_star = to_middle < 0.05 and short > 0.5 * long
    return bool((is_scattered or is_star) and not spread.circle)


def _principal_axes(positions: np.ndarray) -> list[np.ndarray]:
    centred = positions - positions.mean(axis=0)
    return list(map(leading_positive, np.linalg.eigh(centred.T @ centred)[1].T[::-1]))


def volume_axes(positions: np.ndarray, bounds: np.ndarray | None = None) -> list[int] | None:
    """Which of x, y and z are lateral, elevation and depth, if the detectors ask for a volume.

    They do if they lie in no plane, or if they fill one and the view does not lie in it.
    """
    if positions.shape[1] < 3:
        return None
    axes = _principal_axes(positions)
    local = (positions - positions.mean(axis=0)) @ np.transpose(axes)
    depth = np.abs(axes[2]).argmax()
    if np.abs(local[:, 2]).max() > FLAT * np.ptp(local[:, 0]):
        return [0, 1, 2]
    is_flat_view = bounds is not None and not np.ptp(bounds[depth])
    if is_flat_view or np.ptp(local[:, 1]) <= 2 * FLAT * np.ptp(local[:, 0]):
        return None
    others = [axis for axis in range(3) if axis != depth]
    return [*others, int(depth)] if _fill_their_plane(positions[:, others]) else None


def _bounds(view: np.ndarray | None) -> np.ndarray | None:
    usable = view is not None and view.shape == (6,) and view.any() and np.isfinite(view).all()
    return np.sort(view.reshape(3, 2), axis=1) if view is not None and usable else None


def _is_a_line(positions: np.ndarray) -> bool:
    centred, along = positions - positions.mean(axis=0), _principal_axes(positions)[0]
    off_line = np.linalg.norm(centred - np.outer(centred @ along, along), axis=1).max()
    return bool(off_line <= TOLERANCE * np.ptp(centred @ along) / max(1, len(positions) - 1))


def placing_axes(
    positions: np.ndarray, view: np.ndarray | None, facing: np.ndarray | None
) -> np.ndarray:
    """Unit vectors in x, y and z: along lateral, a volume's elevation, and depth."""
    if order := volume_axes(positions, bounds := _bounds(view)):
        return np.eye(3)[order]
    along, _, normal = _principal_axes(positions)
    if _is_a_line(positions):
        bounds = np.zeros((3, 2)) if bounds is None else bounds
        return np.array([along, _depth_axis(along, bounds, facing)])
    # The two coordinate axes that lie closest to the plane, turned into it.
    first, second = np.delete(np.eye(3), np.abs(normal).argmax(), axis=0)
    first = first - normal * (first @ normal)
    first /= np.linalg.norm(first)
    across = np.cross(normal, first)
    return np.array([first, across * np.sign(across @ second)])


def placed(
    positions: np.ndarray, view: np.ndarray | None = None, facing: np.ndarray | None = None
) -> tuple[Detectors, Region]:
    """Positions [n, 2 or 3] in an image's axes. `view` is the lowest and highest x, y and z.

    Two coordinates are lateral and depth, unless they fill an area, as a stage's x and y do.
    """
    if not np.abs(positions).max() < 1e9:
        raise InputError("the detectors' positions are not in m")
    if positions.shape[1] == 2:
        on_stage = np.insert(positions, 2, 0, axis=1)
        is_plane = len(positions) >= NEARBY and volume_axes(on_stage) == [0, 1, 2]
        return Detectors(on_stage, lacks_depth=True) if is_plane else Detectors(positions), Region()
    axes, bounds = placing_axes(positions, view, facing), _bounds(view)
    own, (lateral, *elevation, depth) = positions @ axes.T, (_range(bounds, n) for n in axes)
    if elevation:
        return Detectors(own), Region(lateral, depth, *elevation)
    if _is_a_line(positions):  # with no view, its depth is counted from itself
        own[:, 1] = 0 if bounds is None else own[:, 1].mean()
    return Detectors(own, positions), Region(lateral, depth)


def image_axes(positions: np.ndarray, view: np.ndarray | None) -> dict[int, float]:
    """Which of x, y and z are the image's axes, from depth to lateral, and the zero of each."""
    if order := volume_axes(positions, _bounds(view)):
        return dict.fromkeys(reversed(order), 0.0)
    spread, detectors = np.ptp(positions, axis=0), placed(positions, view)[0]
    lateral, depth = np.delete(np.arange(3), spread.argmin())
    if detectors.is_straight:
        reach = np.arange(3.0) if view is None else np.ptp(view.reshape(3, 2), axis=1)
        reach[lateral := spread.argmax()] = -1
        depth = reach.argmax()
    zeros = (positions[:, [depth, lateral]] - detectors.positions[:, ::-1]).mean(axis=0).round(9)
    return {int(depth): zeros[0], int(lateral): zeros[1]}
