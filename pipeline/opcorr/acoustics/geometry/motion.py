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


def slices_of(elevations: np.ndarray) -> np.ndarray | None:
    """The frames that make volumes, as [volume, rising elevation], if they make any.

    Each place must be visited equally often. The first visits make the first volume.
    """
    order = np.argsort(elevations)
    visits = np.split(order, 1 + np.flatnonzero(np.diff(elevations[order]) >= STILL))
    if len(visits) < 2 or len(set(map(len, visits))) > 1:
        return None
    return np.sort(visits, axis=1).T
