"""What is known of images beforehand: priors, and constraints."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class Prior(Protocol):
    """A cost R of images. The solver takes its smooth part by `gradient`, and the rest by `prox`.

    A subclass defines either, or both.
    """

    @property
    def lipschitz(self) -> float:
        """A Lipschitz constant of the gradient, which sets the step size."""
        return 0.0

    def gradient(self, x: Tensor) -> Tensor:
        """At a batch of images."""
        return torch.zeros_like(x)

    def prox(self, x: Tensor, gamma: Tensor) -> Tensor:
        """The z with the least |z - x|^2 / 2 + gamma R(z). `gamma` has one value an image."""
        return x


@dataclass(frozen=True)
class PseudoHuber(Prior):
    """R(x) = sum of delta (sqrt(1 + |grad x|^2 / delta^2) - 1), by forward differences."""

    delta: float = 0.01
    axes: int = 2  # of an image

    @property
    def lipschitz(self) -> float:
        return 4 * self.axes / self.delta

    def gradient(self, x: Tensor) -> Tensor:
        slopes = {axis: torch.zeros_like(x) for axis in range(1, x.ndim)}
        squares = torch.full_like(x.real, self.delta**2)
        for axis, slope in slopes.items():
            torch.sub(_tail(x, axis), _head(x, axis), out=_head(slope, axis))
            size = slope.abs() if slope.is_complex() else slope
            squares.addcmul_(size, size)
        weight, result = squares.rsqrt_(), torch.zeros_like(x)
        for axis, slope in slopes.items():
            result -= slope.mul_(weight)
            _tail(result, axis).add_(_head(slope, axis))
        return result


def _head(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 0, x.shape[axis] - 1)


def _tail(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 1, x.shape[axis] - 1)


@dataclass(frozen=True)
class Tikhonov(Prior):
    """R(x) = scale |x|^2."""

    scale: float = 1.0

    @property
    def lipschitz(self) -> float:
        return 2 * self.scale

    def gradient(self, x: Tensor) -> Tensor:
        return 2 * self.scale * x


class Constraint(Protocol):
    """The images that the solver may return. It also takes the L1 norm, which is not smooth."""

    def project(self, x: Tensor, shrink: Tensor | float = 0.0) -> Tensor:
        """The allowed z with the least |z - x|^2 / 2 + shrink |z|_1."""

    def l1_gradient(self, x: Tensor) -> Tensor:
        """At allowed images."""


class NonNegative:
    """Real, and zero or more."""

    def project(self, x: Tensor, shrink: Tensor | float = 0.0) -> Tensor:
        return (x.real - shrink).clamp_(min=0).to(x.dtype)

    def l1_gradient(self, x: Tensor) -> Tensor:
        return torch.ones_like(x)


class Unconstrained:
    def project(self, x: Tensor, shrink: Tensor | float = 0.0) -> Tensor:
        return x.sgn() * (x.abs() - shrink).clamp_(min=0)

    def l1_gradient(self, x: Tensor) -> Tensor:
        return x.sgn()


CONSTRAINTS: dict[str, Constraint] = {"nonnegative": NonNegative(), "none": Unconstrained()}
