"""Whether an image explains its data as well as the noise allows."""

import math
from dataclasses import dataclass

import numpy as np

FAR_ABOVE = 1.25  # times the noise's share, which is itself an estimate
QUIETEST_BIAS = 1.4  # the least of many noisy powers lies below their mean


@dataclass(frozen=True)
class Fit:
    """Norms, as shares of the data's."""

    residual: float
    noise: float
    tolerated: float  # the error that the method's own model is known to have
    disordered: bool = False  # channels out of order pass for noise, so `noise` is then no excuse

    @property
    def unexplained(self) -> float:
        return math.sqrt(max(self.residual**2 - self.noise**2, 0))

    @property
    def doubtful(self) -> bool:
        if self.disordered:
            return self.residual > self.tolerated
        return not (self.unexplained <= self.tolerated or self.residual <= FAR_ABOVE * self.noise)


def noise_sigma(data: np.ndarray) -> float:
    """Of white noise in a 2D array. No signal fills the whole plane of frequencies."""
    if np.iscomplexobj(data):
        return math.hypot(noise_sigma(data.real), noise_sigma(data.imag))
    unit = np.abs(data).max(initial=0)
    if not unit or min(data.shape) < 2:
        return 0.0
    window = np.outer(*(np.hanning(size + 2)[1:-1] for size in data.shape))
    power = np.abs(np.fft.rfft2((data - data.mean()) / unit * window)) ** 2 / (window**2).sum()
    rows, columns = (min(most, max(1, n // 4)) for most, n in zip((6, 3), power.shape, strict=True))
    blocks = [np.array_split(band, columns, axis=1) for band in np.array_split(power, rows)]
    quietest = min(block.mean() for band in blocks for block in band)
    return float(unit * math.sqrt(min(QUIETEST_BIAS * quietest, power.mean())))
