"""A user's regulariser or denoiser, or one of deepinv's, as the solver's kind of prior."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from opcorr.errors import InputError
from opcorr.operators.spaces import as_real, from_real
from opcorr.solvers.regularisers import Prior

Prox = Callable[[Tensor, float], Any]


def _images(answer: Any, x: Tensor) -> Tensor:
    if (shape := getattr(answer, "shape", None)) is None or tuple(shape) != tuple(x.shape):
        found = type(answer).__name__ if shape is None else f"shape {list(shape)}"
        raise InputError(f"the regulariser got images of shape {list(x.shape)}, but gave {found}")
    return torch.as_tensor(answer).to(x)


@dataclass(frozen=True)
class _UsersPrior(Prior):
    smooth: Any  # with `gradient` and `lipschitz`, or None
    rest: Prox | None

    @property
    def lipschitz(self) -> float:
        return 0.0 if self.smooth is None else float(self.smooth.lipschitz)

    def gradient(self, x: Tensor) -> Tensor:
        return super().gradient(x) if self.smooth is None else _images(self.smooth.gradient(x), x)

    def prox(self, x: Tensor, gamma: Tensor) -> Tensor:
        """Other people's code takes one plain number, and a reconstruction has one lambda."""
        if self.rest is None or not (amount := float(gamma.max())):
            return x
        return _images(self.rest(x, amount), x)


def _of_denoiser(denoiser: Callable[..., Any]) -> Prox:
    """A prox is the best denoiser for noise whose variance is gamma."""
    try:
        inspect.signature(getattr(denoiser, "forward", denoiser)).bind("x", "sigma")
    except TypeError:
        return lambda x, gamma: denoiser(x)
    except ValueError:  # compiled code may have no signature
        pass
    return lambda x, gamma: denoiser(x, math.sqrt(gamma))


def _one_by_one(denoiser: Callable[..., Any]) -> Prox:
    """Each image is a batch of one, so a filter over all axes cannot mix frames."""
    prox = _of_denoiser(denoiser)
    return lambda x, gamma: torch.cat([_images(prox(one, gamma), one) for one in x.split(1)])


def _of_deepinv(given: Any) -> Prox:
    """Its images have an axis of channels: one, or the real and the imaginary part."""
    given = getattr(given, "denoiser", given) if hasattr(given, "prox") else given
    inner: Prox = (
        (lambda x, gamma: given.prox(x, gamma=gamma))
        if hasattr(given, "prox")
        else _of_denoiser(given)
    )

    def prox(x: Tensor, gamma: float) -> Tensor:
        if not x.is_complex():
            return torch.as_tensor(inner(x[:, None], gamma))[:, 0]
        return from_real(inner(as_real(x).movedim(-1, 1), gamma).movedim(1, -1), x)

    return prox


def _prox_of(given: Any) -> Prox | None:
    if any(kind.__module__.startswith("deepinv.") for kind in type(given).__mro__):
        return _of_deepinv(given)
    if hasattr(given, "prox"):
        return None if getattr(type(given), "prox", None) is Prior.prox else given.prox
    return _one_by_one(given) if callable(given) and not hasattr(given, "gradient") else None


def as_prior(given: Any, needs_gradient: bool = False) -> Prior:
    """From `gradient(x)` with `lipschitz`, `prox(x, gamma)`, both, or `denoiser(x, sigma)`."""
    if isinstance(given, type):
        raise InputError(f"regulariser: give an object, as {given.__name__}(), and not its class")
    smooth, rest = given if hasattr(given, "gradient") else None, _prox_of(given)
    if smooth is None and rest is None:
        raise InputError(
            "regulariser: expected an object with a gradient or a prox, or a function "
            f"denoiser(x, sigma); got {given!r:.60}"
        )
    bound = 0.0 if smooth is None else getattr(smooth, "lipschitz", None)
    if not (isinstance(bound, Real | Tensor) and 0 <= float(bound) < math.inf):
        raise InputError("regulariser: its gradient needs `lipschitz`, a number of 0 or more")
    if rest and needs_gradient:
        raise InputError("accurate_calls needs a regulariser with a gradient, and with no prox")
    return _UsersPrior(smooth, rest)
