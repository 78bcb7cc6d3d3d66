"""What a method is: a map that stands in for A, with its vector-Jacobian product."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from opcorr.operators.base import Operator
from opcorr.operators.spaces import pulled_back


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

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self.operator.misfit_gradient(x, y)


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


class Differentiated(Method):
    """The least-squares gradient of a nonlinear map, by autograd."""

    is_homogeneous = False

    def __init__(self, function: Callable[[Tensor], Tensor], linear: Linear) -> None:
        self.function, self._linear, self.lipschitz = function, linear, linear.lipschitz

    @property
    def linear(self) -> Linear:
        return self._linear

    def predict(self, x: Tensor) -> Tensor:
        return self.function(x)

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return pulled_back(self.function, x, residual)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return pulled_back(self.function, x, y, is_target=True)
