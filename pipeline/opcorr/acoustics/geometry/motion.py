"""Where the images of a probe that moves lie."""

from dataclasses import dataclass

import numpy as np

STILL = 1e-5  # m, or radians


@dataclass(frozen=True, eq=False)
class Motion:
    """A position p in a shot's image lies at `turns[shot] @ p + shifts[shot]` in the scan.

    Both start with the axes [frame, wavelength], and are None if nothing moves within the image.
    `elevations` has one value a frame, in m, if the frames may be slices of a volume.
    """

    turns: np.ndarray | None = None
    shifts: np.ndarray | None = None
    elevations: np.ndarray | None = None


def sweep_length(elevations: np.ndarray) -> int:
    """How many frames in a row make one volume, or 0 if they make none.

    Each slice has a place of its own, and any further sweep visits the same places in turn.
    """
    returns = np.flatnonzero(np.abs(elevations - elevations[0]) < STILL)
    count = int(returns[1]) if len(returns) > 1 else len(elevations)
    if count < 2 or len(elevations) % count:
        return 0
    sweeps = elevations.reshape(-1, count)
    least_gap = np.diff(np.sort(sweeps[0])).min()
    return count if least_gap >= STILL and np.ptp(sweeps, axis=0).max() < least_gap / 4 else 0
