"""A user's function of one image with a gradient, from autograd or from a vjp, as an operator."""

import itertools
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from opcorr.errors import InputError
from opcorr.operators.base import Operator
from opcorr.operators.bounds import Bounds
from opcorr.operators.calling import CPU, Expected, UserFunction, blaming, simulator_functions
from opcorr.operators.spaces import Space, in_double, in_single, probe, pulled_back

Function = Callable[[Tensor], Tensor]
LINEAR, ROUNDING = 1e-3, 1e-5  # relative; the former is far more than rounding
IN_TORCH = (
    "the cheap operator must come with its adjoint, as (forward, adjoint) or (forward, vjp), or be "
    "written in torch so that autograd gives it"
)


def _within(bounds: Bounds, noise: Tensor) -> Tensor:
    """Around a quarter of the way up, as most images lie nearer to their lower bound."""
    return torch.as_tensor(bounds.at(0.25 + 0.2 * noise.real.tanh())).to(noise.dtype)


def _examples(expected: Expected, count: int) -> Tensor:
    noise = probe(expected.images, CPU, count)
    return _within(expected.bounds, noise) if expected.bounds else noise.abs().to(noise.dtype)


class _ThroughVjp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, function: UserFunction, vjp: UserFunction) -> Tensor:
        ctx.image, ctx.vjp = image.detach(), vjp
        return function(image)

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, None, None]:
        back = ctx.vjp(ctx.image, slopes[0]).reshape(ctx.image.shape)
        return (back if ctx.image.is_complex() else back.real), None, None


def in_torch(source: Any) -> Function:
    """A torch function as it is, or one whose backward pass is the vjp that comes with it."""
    function, vjp = simulator_functions(source) or (None, None)
    if function is None:
        raise InputError(IN_TORCH)
    if vjp is None:
        return function
    maps = UserFunction(function), UserFunction(vjp)
    return lambda image: _ThroughVjp.apply(image, *maps)


@dataclass(frozen=True)
class Manner:
    """How a function has to be called."""

    device: torch.device
    is_double: bool
    is_vectorised: bool = False  # whether torch.vmap can run it on a whole batch

    def applied(self, function: Function, x: Tensor) -> Tensor:
        images = (in_double(x) if self.is_double else x).to(self.device)
        if self.is_vectorised and len(x) > 1:
            data = torch.vmap(function)(images.clone())
        else:  # on copies, as a function may work in place
            data = torch.stack([function(image.clone()) for image in images])
        return in_single(data).to(x.device)

    @classmethod
    @torch.enable_grad()
    def of(cls, function: Function, examples: Tensor) -> "Manner":
        """The first that works, and on whole batches if that gives the same data."""
        x, errors = examples.clone().requires_grad_(), list[RuntimeError]()
        devices = [CPU, *[torch.device("cuda")] * torch.cuda.is_available()]
        for manner in itertools.starmap(cls, itertools.product(devices, (False, True))):
            try:
                y = manner.applied(function, x)
                torch.autograd.grad(y.abs().sum(), x)
            except (TypeError, AttributeError) as error:
                raise InputError(f"{IN_TORCH} ({error})") from error
            except RuntimeError as error:
                errors.append(error)
                continue
            vectorised = replace(manner, is_vectorised=True)
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                together = vectorised.applied(function, x)
                torch.autograd.grad(together.abs().sum(), x)
                if (together - y).norm() <= 1e-5 * y.norm():
                    return vectorised
            return manner
        if re.search("requires? grad", str(errors[0])):  # it left torch on the way
            raise InputError(IN_TORCH)
        raise errors[0]


class TorchFunction(Operator):
    """It may be nonlinear. Its adjoint is then that of its derivative at a uniform image.

    That image is empty, unless the operator has bounds.
    """

    def __init__(self, function: Function, data: Space, manner: Manner, expected: Expected) -> None:
        super().__init__(expected.images, data)
        self.function, self.manner, self.expected = function, manner, expected

    @classmethod
    def of(cls, source: Any, expected: Expected) -> "TorchFunction":
        function, examples = in_torch(source), _examples(expected, 2)
        manner = Manner.of(function, examples)
        y = manner.applied(function, examples[:1].to(manner.device))
        data = Space(expected.layout(tuple(y.shape[1:])), y.is_complex())
        return cls(function, data, manner, expected)

    def with_function(self, source: Any) -> "TorchFunction":
        """For another function that is known to be called in the same manner."""
        return TorchFunction(in_torch(source), self.data_space, self.manner, self.expected)

    def forward(self, x: Tensor) -> Tensor:
        with blaming(self.expected.name):
            data = self.manner.applied(self.function, self.image_space.nearest(in_single(x)))
            return self.data_space.nearest(data).reshape(len(x), *self.data_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        x = torch.zeros(len(y), *self.image_shape, dtype=self.image_space.dtype, device=y.device)
        return self.pull_back(_within(self.expected.bounds, x) if self.expected.bounds else x, y)

    def pull_back(self, x: Tensor, y: Tensor) -> Tensor:
        with blaming(self.expected.name):
            return pulled_back(self.forward, x, self.data_space.nearest(in_single(y)))

    def misfit_gradient(self, x: Tensor, y: Tensor, used: Tensor | int = 1) -> Tensor:
        return pulled_back(self.forward, x, lambda data: (data - y) * used)


def adds_up(operator: Operator) -> bool:
    """Whether it maps a sum of two images to the sum of their data."""
    x = probe(operator.image_space, operator.device, 2).abs()
    try:
        one, other, both = in_double(operator.forward(torch.cat([x, 3 * x[:1] - x[1:]])))
    except InputError:  # a linear operator takes any image
        return False
    return bool((3 * one - other - both).norm() <= LINEAR * one.norm())


def _functions(operator: Operator) -> list[TorchFunction]:
    return [part for part in operator.modules() if isinstance(part, TorchFunction)]


def _bounds_of(operator: Operator) -> Bounds | None:
    return next((part.expected.bounds for part in _functions(operator)), None)


def _bends_within(operator: Operator, bounds: Bounds) -> bool:
    x = _within(bounds, probe(operator.image_space, operator.device, 2))
    one, other, middle = in_double(operator.forward(torch.cat([x, x.mean(0, keepdim=True)])))
    rounding = LINEAR * (one - other).norm() + ROUNDING * one.norm()
    return bool((one + other - 2 * middle).norm() > rounding)


def is_linear(operator: Operator) -> bool:
    """Of an operator with an adjoint. Only a `TorchFunction` may be nonlinear.

    It is tried beyond its bounds only if it seems linear within them.
    """
    if not _functions(operator):
        return True
    bounds = _bounds_of(operator)
    return not (bounds and _bends_within(operator, bounds)) and adds_up(operator)


def usable_images(operator: Operator, noise: Tensor) -> Tensor:
    """The noise itself, or for a nonlinear operator with bounds, images within those."""
    bounds = _bounds_of(operator)
    return _within(bounds, noise) if bounds and not is_linear(operator) else noise
