"""What a method is: a map that stands in for A, with its vector-Jacobian product."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from opcorr.operators.base import Operator


class Method(ABC):
    """A stand-in for the accurate gradient A*(Ax - y)."""

    lipschitz: float  # of the gradient; it sets the step size
    is_homogeneous = True  # whether scaling the data scales the image, so that they may be rescaled

    @abstractmethod
    def predict(self, x: Tensor) -> Tensor:
        """The stand-in for Ax."""

    @abstractmethod
    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        """The stand-in for A* residual, at the iterate x."""

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """The gradient of the data term."""
        return self.pull_back(x, self.predict(x) - y)

    @property
    def linear(self) -> "Linear":
        """The linear operator that comes closest to the method."""
        raise NotImplementedError


class Linear(Method):
    """The least-squares gradient of one operator."""

    def __init__(self, operator: Operator, norm: float) -> None:
        self.operator = operator
        self.lipschitz = norm**2

    @property
    def linear(self) -> "Linear":
        return self

    def predict(self, x: Tensor) -> Tensor:
        return self.operator.forward(x)

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.operator.pull_back(x, residual)


class Masked(Method):
    """Leaves out the data where `used` is zero, so that they do not pass for silence."""

    def __init__(self, inner: Method, used: Tensor, lipschitz: float) -> None:
        self.inner, self.used, self.lipschitz = inner, used, lipschitz
        self.is_homogeneous = inner.is_homogeneous

    @property
    def linear(self) -> Linear:
        return self.inner.linear

    def predict(self, x: Tensor) -> Tensor:
        return self.used * self.inner.predict(x)

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.inner.pull_back(x, self.used * residual)


def pulled_back(
    function: Callable[[Tensor], Tensor], x: Tensor, values: Tensor, is_target: bool = False
) -> Tensor:
    """The adjoint of a derivative at x, applied to `values` or to the residual from them."""
    is_traced = torch.is_grad_enabled() and (x.requires_grad or values.requires_grad)
    with torch.enable_grad():
        x = x if x.requires_grad else x.detach().requires_grad_()
        data = function(x)
        residual = data - values if is_target else values
        return torch.autograd.grad(data, x, residual, create_graph=is_traced)[0]
