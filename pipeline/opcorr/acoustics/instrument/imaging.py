"""A scanner's operator made ready for a solver, and the prior that suits its data."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from opcorr.acoustics.waves.scanner import Scanner
from opcorr.errors import InputError
from opcorr.operators.base import Diagonal
from opcorr.operators.measures import rough_norm
from opcorr.solvers.method import Linear
from opcorr.solvers.regularisers import PseudoHuber

NORM_STEPS, NORM_SAFETY = 4, 1.08
MIN_SENSITIVITY = 0.1  # of the mean: pixels that are hardly heard are not amplified further
OUTLYING = 6.0  # times the median signal: louder ones do not add to the clutter
MAX_FINENESS = 4.0


class Prior(NamedTuple):
    """Total variation and sparsity. Amounts are multiples of a level in the back-projection."""

    variation: float
    corner: float  # Huber's; a sharper one would need more steps
    sparsity: float  # the threshold of an L1 term, at faint pixels
    fading: float = 1e6  # the value at which that has halved; by default it never does
    steps: int = 60  # that solving usually takes
    damping: float = 0.0  # the weight of the image's energy, for an operator of norm 1


@dataclass(frozen=True)
class Penalty:
    """A prior on a grid, with total variation in a unit of length and not of pixels."""

    prior: Prior
    level: float
    fineness: float  # how many pixels make one that just carries the band
    axes: int = 2

    @property
    def weight(self) -> float:
        return self.prior.variation * self.level

    @property
    def _huber(self) -> PseudoHuber:
        return PseudoHuber(self.prior.corner * self.level / self.fineness, self.axes)

    @property
    def lipschitz(self) -> float:
        return self.fineness * self._huber.lipschitz + self.prior.damping / self.weight

    def gradient(self, x: Tensor) -> Tensor:
        """At images that are not negative."""
        fading = (x / (self.prior.fading * self.level)).square_().add_(1).reciprocal_()
        share = self.prior.sparsity / self.prior.variation
        slope = self._huber.gradient(x).mul_(self.fineness).add_(fading, alpha=share)
        return slope.add_(x, alpha=self.prior.damping / self.weight)

    def value(self, x: Tensor) -> Tensor:
        """Of all terms with their weights, at each pixel."""
        slopes = [x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in range(1, x.ndim)]
        squares = reduce(torch.add, map(torch.square, slopes))
        variation = (squares + self._huber.delta**2).sqrt() - self._huber.delta
        half = self.prior.fading * self.level
        sparsity = self.prior.sparsity * self.level * half * (x / half).atan()
        return self.weight * self.fineness * variation + sparsity + self.prior.damping * x**2 / 2


class Imaging:
    """It solves for each pixel over its sensitivity, so deep and shallow ones converge alike."""

    def __init__(self, scanner: Scanner) -> None:
        self.scanner, waves = scanner, scanner.operator
        energy = waves.response.square().sum(0).expand(1, len(scanner.detectors), -1)
        sensitivity = waves.delays.adjoint(energy)[0]
        weights = (sensitivity / sensitivity.mean()).clamp(min=MIN_SENSITIVITY).rsqrt()
        norm = NORM_SAFETY * rough_norm(waves @ Diagonal(waves.image_space, weights), NORM_STEPS)
        if not norm > 0:
            raise InputError("no detector faces the view; check --view, or give --directivity 0")
        self.weights = weights / norm  # a solution times these is the image
        self.operator = waves @ Diagonal(waves.image_space, self.weights)
        self.method = Linear(self.operator, 1.0)
        carrying = scanner.medium.speed / (2 * scanner.instrument.band.top)
        self.fineness = min(carrying / scanner.grid.pixel, MAX_FINENESS)

    def penalty(self, prior: Prior, level: float) -> Penalty:
        return Penalty(prior, level, self.fineness, len(self.operator.image_shape))

    def clutter(self, y: Tensor, without_outliers: bool = False) -> Tensor:
        """A back-projection of noise and streaks: odd and even detectors cancel the image."""
        waves = self.scanner.operator
        signals = y.mT @ waves.response
        if without_outliers:
            gains = waves.response.norm(dim=0)
            usual = (signals / gains)[..., self.scanner.recorded_bins].abs().median()
            signals = signals.clamp(-OUTLYING * usual * gains, OUTLYING * usual * gains)
        signs = 1 - 2 * (torch.arange(y.shape[2], device=y.device) % 2)
        return waves.delays.adjoint(signals * signs[:, None]) * self.weights
