"""The prior on a scanner's images."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from opcorr.acoustics.waves.scanner import Scanner
from opcorr.solvers.regularisers import Prior, PseudoHuber

MAX_FINENESS = 4.0


class Amounts(NamedTuple):
    """The weights of total variation and sparsity, as multiples of a back-projection's level."""

    variation: float
    corner: float  # Huber's; a sharper one would need more steps
    sparsity: float  # the threshold of an L1 term, at faint pixels
    fading: float = 1e6  # the value at which that has halved; by default it never does
    damping: float = 0.0  # the weight of the image's energy, for an operator of norm 1


@dataclass(frozen=True)
class Penalty(Prior):
    """Those amounts on a grid, with total variation in a unit of length and not of pixels."""

    amounts: Amounts
    level: float
    fineness: float  # how many pixels make one that just carries the band
    axes: int

    @classmethod
    def on(cls, scanner: Scanner, amounts: Amounts, level: float) -> "Penalty":
        carrying, grid = scanner.medium.speed / (2 * scanner.instrument.band.top), scanner.grid
        return cls(amounts, level, min(carrying / grid.pixel, MAX_FINENESS), len(grid.shape))

    @property
    def weight(self) -> float:
        return self.amounts.variation * self.level

    @property
    def _huber(self) -> PseudoHuber:
        return PseudoHuber(self.amounts.corner * self.level / self.fineness, self.axes)

    @property
    def lipschitz(self) -> float:
        return self.fineness * self._huber.lipschitz + self.amounts.damping / self.weight

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of all terms over `weight`, at images that are not negative."""
        fading = (x / (self.amounts.fading * self.level)).square_().add_(1).reciprocal_()
        share = self.amounts.sparsity / self.amounts.variation
        slope = self._huber.gradient(x).mul_(self.fineness).add_(fading, alpha=share)
        return slope.add_(x, alpha=self.amounts.damping / self.weight)

    def value(self, x: Tensor) -> Tensor:
        """The sum of all terms with their weights, at each pixel."""
        slopes = [x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in range(1, x.ndim)]
        squares = reduce(torch.add, map(torch.square, slopes))
        variation = (squares + self._huber.delta**2).sqrt() - self._huber.delta
        half = self.amounts.fading * self.level
        sparsity = self.amounts.sparsity * self.level * half * (x / half).atan()
        return self.weight * self.fineness * variation + sparsity + self.amounts.damping * x**2 / 2
