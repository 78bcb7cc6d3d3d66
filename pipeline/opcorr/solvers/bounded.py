"""Descent for nonlinear methods, which hold only over a range of values."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from opcorr.io.schemas import Domain
from opcorr.operators.base import Operator
from opcorr.operators.bounds import Bounds
from opcorr.solvers.descent import Descent, State, start_image
from opcorr.solvers.method import Method
from opcorr.solvers.regularisers import Unconstrained

RESTING = 0.02  # of the range: a background so near to one end of it is that end
ROOM = 0.5  # of the range, beyond any other end


def domain_around(images: Tensor, stated: tuple[float, float] | None, constraint: str) -> Domain:
    """Where a nonlinear method seeks images like these: within the bounds, if any are stated.

    Otherwise there is room beyond the images' range, but not past their background or past zero.
    """
    seen, limits = Bounds.of(images), Bounds(*stated or ())
    background = 0.0 if images.is_complex() else float(images.median())
    low, high = (
        end if abs(end - background) < RESTING * seen.width else end + sign * ROOM * seen.width
        for end, sign in zip(seen, (-1, 1), strict=True)
    )
    low = max(low, seen.low / 2) if seen.low >= 0 else low
    low, high = (
        own if abs(limit) == torch.inf else limit
        for own, limit in zip((low, high), limits, strict=True)
    )
    low = max(low, 0.0) if constraint == "nonnegative" else low
    return Domain(low=low, high=high, background=min(max(background, low), high))


@dataclass(frozen=True)
class _Box(Unconstrained):
    bounds: Bounds

    def project(self, x: Tensor, shrink: Tensor | float = 0.0) -> Tensor:
        return self.bounds.clamped(super().project(x, shrink))


class _Confined(Method):
    """Momentum looks past the bounds, where a PDE solver may fail."""

    def __init__(self, inner: Method, bounds: Bounds) -> None:
        self.inner, self.bounds, self.lipschitz = inner, bounds, inner.lipschitz

    def predict(self, x: Tensor) -> Tensor:
        return self.inner.predict(self.bounds.clamped(x))

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.inner.pull_back(self.bounds.clamped(x), residual)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self.inner.gradient(self.bounds.clamped(x), y)


@dataclass(frozen=True, kw_only=True)
class BoundedDescent(Descent):
    """It starts from the background, and never applies a method beyond the bounds."""

    bounds: Bounds
    background: float

    def iterate(
        self, method: Method, y: Tensor, start: Tensor, weight: float | Tensor, steps: int
    ) -> Iterator[State]:
        return super().iterate(_Confined(method, self.bounds), y, start, weight, steps)


def within(descent: Descent, domain: Domain | None) -> Descent:
    """The same descent in a domain, if there is one."""
    if domain is None:
        return descent
    bounds = Bounds(domain.low, domain.high)
    settings = {field.name: getattr(descent, field.name) for field in fields(Descent)}
    settings["constraint"] = _Box(bounds)
    return BoundedDescent(**settings, bounds=bounds, background=domain.background)


def uniform_images(operator: Operator, values: list[float]) -> Tensor:
    space = operator.image_space
    levels = torch.tensor(values, dtype=space.dtype, device=operator.device)
    return levels.view(-1, *[1] * len(space.shape)).repeat(1, *space.shape)


def first_images(descent: Descent, approximate: Operator, y: Tensor, scale: float | None) -> Tensor:
    """Where a descent starts. `scale` is that of `start_image`."""
    if isinstance(descent, BoundedDescent):
        return descent.bounds.clamped(uniform_images(approximate, [descent.background] * len(y)))
    return start_image(approximate, y, scale, descent.constraint)
