"""A measurement as a file gives it, before anything is assumed."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Placement:
    """Where the image lies in the file's own coordinates, in metres."""

    lateral_centre: float
    detector_depth: float = 0.0
    direction: int = 1  # whether the depth coordinate rises or falls away from the detector
    depth_range: tuple[float, float] | None = None  # of the field of view, from the detector
    lateral_range: tuple[float, float] | None = None


@dataclass(frozen=True)
class Recording:
    """Data [frame, wavelength, time, sensor], with as much geometry as the file states."""

    data: np.ndarray
    dx: float | None = None
    dt: float | None = None
    sound_speed: float | np.ndarray | None = None
    density: float | np.ndarray | None = None
    placement: Placement | None = None
    wavelengths_nm: tuple[float, ...] = ()
    stacked: bool = False  # whether the file has a frame axis, even of length 1
