"""A user's torch function of one image, as an operator whose adjoint comes from autograd."""

import itertools
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from opcorr.errors import InputError
from opcorr.operators.base import Operator
from opcorr.operators.calling import CPU, Expected, blaming
from opcorr.operators.spaces import Space, in_double, in_single, probe, pulled_back

Function = Callable[[Tensor], Tensor]
LINEAR = 1e-3  # relative; far more than rounding
IN_TORCH = (
    "the cheap operator must come with its adjoint, as (forward, adjoint), or be written in torch "
    "so that autograd gives it"
)


def _positive(images: Space, count: int) -> Tensor:
    return probe(images, CPU, count).abs().to(images.dtype)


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
    def of(cls, function: Function, images: Space) -> "Manner":
        """The first that works, and on whole batches if that gives the same data."""
        x, errors = _positive(images, 2).requires_grad_(), list[RuntimeError]()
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
    """It may be nonlinear. Its adjoint is then that of its derivative at an empty image."""

    def __init__(
        self, function: Function, images: Space, data: Space, manner: Manner, name: str
    ) -> None:
        super().__init__(images, data)
        self.function, self.manner, self.name = function, manner, name

    @classmethod
    def expected(cls, function: Function, expected: Expected) -> "TorchFunction":
        manner = Manner.of(function, expected.images)
        y = manner.applied(function, _positive(expected.images, 1).to(manner.device))
        data = Space(expected.layout(tuple(y.shape[1:])), y.is_complex())
        return cls(function, expected.images, data, manner, expected.name)

    def with_function(self, function: Function) -> "TorchFunction":
        """For another function that is known to be called in the same manner."""
        return TorchFunction(function, self.image_space, self.data_space, self.manner, self.name)

    def forward(self, x: Tensor) -> Tensor:
        with blaming(self.name):
            data = self.manner.applied(self.function, self.image_space.nearest(in_single(x)))
            return self.data_space.nearest(data).reshape(len(x), *self.data_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        empty = torch.zeros(len(y), *self.image_shape, dtype=self.image_space.dtype)
        return self.pull_back(empty.to(y.device), y)

    def pull_back(self, x: Tensor, y: Tensor) -> Tensor:
        return pulled_back(self.forward, x, self.data_space.nearest(in_single(y)))

    def misfit_gradient(self, x: Tensor, y: Tensor, used: Tensor | int = 1) -> Tensor:
        return pulled_back(lambda x: self.forward(x) * used, x, y * used, is_target=True)


def is_linear(operator: Operator) -> bool:
    """Whether it maps a sum of two images to the sum of their data. Only torch's may not."""
    if not any(isinstance(part, TorchFunction) for part in operator.modules()):
        return True
    x = probe(operator.image_space, operator.device, 2).abs()
    one, other, both = operator.forward(torch.cat([x, 3 * x[:1] - x[1:]]))
    return bool((3 * one - other - both).norm() <= LINEAR * one.norm())
