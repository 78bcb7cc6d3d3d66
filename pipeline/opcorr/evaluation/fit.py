"""Whether an image explains its data as well as the noise allows."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

FAR_ABOVE = 1.25  # times the noise's share, which is itself an estimate
JUST_ABOVE, WELL_ABOVE = 1.03, 2.5  # the same, for a residual within the tolerated one
SUBTLE = 0.075  # of the tolerated error: what shows at all
RARE = 0.5  # of the same: what few sound data leave
EXACT = 0.2  # the tolerated error of an operator that can show a subtle mistake
QUIETEST_BIAS = 1.4  # the least of many noisy powers lies below their mean


class Verdict(NamedTuple):
    """On a model's image. Each value is a multiple of the limit that validation set."""

    misfit: float = 0.0
    novelty: float = 0.0


@dataclass(frozen=True)
class Fit:
    """Norms, as shares of the data's."""

    residual: float
    noise: float
    tolerated: float  # the error that the method's own model is known to have
    disordered: bool = False  # channels out of order pass for noise, so `noise` is then no excuse
    is_strict: bool = False  # whether sound data stay well within the tolerated error
    verdict: Verdict | None = None  # if there is one, it takes the place of the tolerated error

    @property
    def unexplained(self) -> float:
        return math.sqrt(max(self.residual**2 - self.noise**2, 0))

    @property
    def is_tolerated(self) -> bool:
        """Much noise excuses a residual from a warning, but does not vouch for the operator."""
        return self.unexplained <= self.tolerated

    @property
    def doubtful(self) -> bool:
        if self.disordered:
            return self.residual > self.tolerated
        if self.verdict:
            return not self.verdict.misfit <= 1
        return not (self.is_tolerated or self.residual <= FAR_ABOVE * self.noise)

    @property
    def complaint(self) -> str:
        """What is wrong with a doubtful fit."""
        if self.verdict and self.verdict.misfit > 1:
            return (
                f"the size or a pattern of the residual is {self.verdict.misfit:.2f} times the "
                "limit that validation set"
            )
        return (
            f"the residual is {self.residual:.2f}, where noise alone would leave {self.noise:.2f}"
        )

    @property
    def suspicious(self) -> bool:
        """Whether a cause is worth looking for."""
        is_above = self.residual > JUST_ABOVE * self.noise and self.is_strict
        shows = self.unexplained > SUBTLE * EXACT and self.tolerated <= EXACT
        return self.poor or (is_above and shows)

    @property
    def poor(self) -> bool:
        """Whether sound data would hardly leave so much."""
        is_above = self.is_strict and self.residual > WELL_ABOVE * self.noise
        return self.doubtful or (is_above and self.unexplained > RARE * self.tolerated)


def _quietest(power: np.ndarray, counts: tuple[int, int]) -> float:
    """The mean of the quietest block. Exact zeros were not measured."""
    rows, columns = (min(most, max(1, n // 4)) for most, n in zip(counts, power.shape, strict=True))
    blocks = [np.array_split(band, columns, axis=1) for band in np.array_split(power, rows)]
    means = [b[b > 0].mean() for band in blocks for b in band if 2 * np.count_nonzero(b) > b.size]
    return float(min(QUIETEST_BIAS * min(means, default=np.inf), power.mean()))


def any_noise_sigma(data: np.ndarray) -> float:
    """For data of any operator. An MRI's are a spectrum already, and quiet at their edges."""
    if not (unit := np.abs(data).max(initial=0)):
        return 0.0
    plain = np.abs(data / unit).reshape(-1, data.shape[-1]) ** 2
    measured = math.sqrt(np.count_nonzero(plain) / plain.size)
    spectrum = np.abs(np.fft.fft2(data.reshape(plain.shape) / unit, norm="ortho")) ** 2
    power = min(measured**2 * _quietest(plain, (6, 6)), _quietest(spectrum, (6, 6)))
    return min(unit * math.sqrt(power), noise_sigma(data.reshape(plain.shape)) or math.inf)


def noise_sigma(data: np.ndarray) -> float:
    """Of white noise in a 2D array. No signal fills the whole plane of frequencies."""
    if np.iscomplexobj(data):
        return math.hypot(noise_sigma(data.real), noise_sigma(data.imag))
    unit = np.abs(data).max(initial=0)
    if not unit or min(data.shape) < 2:
        return 0.0
    window = np.outer(*(np.hanning(size + 2)[1:-1] for size in data.shape))
    power = np.abs(np.fft.rfft2((data - data.mean()) / unit * window)) ** 2 / (window**2).sum()
    return float(unit * math.sqrt(_quietest(power, (6, 3))))
