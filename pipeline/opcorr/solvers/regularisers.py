"""Smooth regularisers."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class Regulariser(Protocol):
    """Any object with these two members can regularise a reconstruction."""

    @property
    def lipschitz(self) -> float:
        """A Lipschitz constant of the gradient, which sets the step size."""

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient at images [batch, depth, lateral]."""


@dataclass(frozen=True)
class PseudoHuber:
    """R(x) = sum of delta (sqrt(1 + |grad x|^2 / delta^2) - 1), by forward differences."""

    delta: float = 0.01

    @property
    def lipschitz(self) -> float:
        return 8 / self.delta

    def gradient(self, x: Tensor) -> Tensor:
        down, right = torch.zeros_like(x), torch.zeros_like(x)
        torch.sub(x[:, 1:], x[:, :-1], out=down[:, :-1])
        torch.sub(x[:, :, 1:], x[:, :, :-1], out=right[:, :, :-1])
        weight = (down * down).addcmul_(right, right).add_(self.delta**2).rsqrt_()
        result = (down.mul_(weight) + right.mul_(weight)).neg_()
        result[:, 1:] += down[:, :-1]
        result[:, :, 1:] += right[:, :, :-1]
        return result


@dataclass(frozen=True)
class Tikhonov:
    """R(x) = |x|^2."""

    lipschitz: float = 2.0

    def gradient(self, x: Tensor) -> Tensor:
        return 2 * x


@dataclass(frozen=True)
class L1:
    """R(x) = sum of |x|, which is linear, and so smooth, where x >= 0."""

    lipschitz: float = 0.0

    def gradient(self, x: Tensor) -> Tensor:
        return torch.ones_like(x)


@dataclass(frozen=True)
class WithL1:
    """Another regulariser plus `share` times the L1 norm."""

    other: Regulariser
    share: float

    @property
    def lipschitz(self) -> float:
        return self.other.lipschitz

    def gradient(self, x: Tensor) -> Tensor:
        return self.other.gradient(x) + self.share
