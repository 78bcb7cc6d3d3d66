"""From positions and a field of view in 3D to the imaging plane."""

import numpy as np

from opcorr.acoustics.files.scan import Range, Region
from opcorr.acoustics.geometry.detectors import TOLERANCE, Detectors
from opcorr.errors import InputError

FLAT = 0.005  # of the array's size: how far a detector may lie from its plane
THICK = 0.2  # a view this thick, against its depth, is a volume


def _leading_positive(vector: np.ndarray) -> np.ndarray:
    return np.asarray(vector * np.sign(vector[np.abs(vector).argmax()]))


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


def in_plane(
    positions: np.ndarray, view: np.ndarray | None = None, facing: np.ndarray | None = None
) -> tuple[Detectors, Region]:
    """Positions [n, 2 or 3] as (lateral, depth). `view` is the lowest and highest x, y and z."""
    if not np.abs(positions).max() < 1e9:
        raise InputError("the detectors' positions are not in m")
    if positions.shape[1] == 2:
        return Detectors(positions), Region()
    usable = view is not None and view.shape == (6,) and view.any() and np.isfinite(view).all()
    bounds = np.sort(view.reshape(3, 2), axis=1) if view is not None and usable else None
    centred = positions - positions.mean(axis=0)
    along, across, normal = map(_leading_positive, np.linalg.eigh(centred.T @ centred)[1].T[::-1])
    length = np.ptp(centred @ along)
    off_line = np.linalg.norm(centred - np.outer(centred @ along, along), axis=1).max()
    if off_line <= TOLERANCE * length / max(1, len(positions) - 1):
        down = np.zeros(3) if bounds is None else _depth_axis(along, bounds, facing)
        depth = np.full(len(positions), positions.mean(axis=0) @ down)
        detectors = Detectors(np.column_stack([positions @ along, depth]))
        return detectors, Region(_range(bounds, along), _range(bounds, down))
    if (off_plane := np.abs(centred @ normal).max()) > FLAT * length:
        raise InputError(
            f"the detectors are not on a line or in one plane (one is {off_plane * 1e3:.3g} mm "
            "off it), and opcorr's images are 2D"
        )
    # The two coordinate axes that lie closest to the plane, turned into it.
    first, second = np.delete(np.eye(3), np.abs(normal).argmax(), axis=0)
    first = first - normal * (first @ normal)
    first /= np.linalg.norm(first)
    across = np.cross(normal, first)
    across *= np.sign(across @ second)
    detectors = Detectors(positions @ np.column_stack([first, across]))
    return detectors, Region(_range(bounds, first), _range(bounds, across))


def image_axes(positions: np.ndarray, view: np.ndarray | None) -> dict[int, float]:
    """Which of x, y and z are the image's depth and lateral axes, and where each has its zero."""
    spread, detectors = np.ptp(positions, axis=0), in_plane(positions, view)[0]
    lateral, depth = np.delete(np.arange(3), spread.argmin())
    if detectors.is_straight:
        reach = np.arange(3.0) if view is None else np.ptp(view.reshape(3, 2), axis=1)
        reach[lateral := spread.argmax()] = -1
        depth = reach.argmax()
    zeros = (positions[:, [depth, lateral]] - detectors.positions[:, ::-1]).mean(axis=0).round(9)
    return {int(depth): zeros[0], int(lateral): zeros[1]}
