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
    typical: Tensor | None = None  # images at which to measure a nonlinear method's slope

    @abstractmethod
    def predict(self, x: Tensor) -> Tensor:
        """The stand-in for Ax."""

    @abstractmethod
    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        """The stand-in for A* residual, at the iterate x."""

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """The gradient of the data term."""
        return self.pull_back(x, self.predict(x) - y)

    def there_and_back(self, x: Tensor, residual_of: Callable[[Tensor], Tensor]) -> Tensor:
        """Pull back a function of the prediction. Autograd does both in one pass."""
        return self.pull_back(x, residual_of(self.predict(x)))

    def whitened(self, residual: Tensor) -> Tensor:
        """The residual as the data term counts it."""
        return residual

    def masked(self, used: Tensor) -> "Method":
        """The method for data that have been multiplied by `used`, sample by sample."""
        return Masked(self, used, self.lipschitz * float(used.max()) ** 2)

    def novelty(self, x: Tensor) -> dict[str, Tensor]:
        """Measures of how far each image lies from those that the method learned from."""
        return {}

    @property
    def unweighted(self) -> "Method":
        """The stand-in for A itself, where the method only adds weights to its residual."""
        return self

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

    def there_and_back(self, x: Tensor, residual_of: Callable[[Tensor], Tensor]) -> Tensor:
        return self.inner.there_and_back(x, lambda data: self.used * residual_of(self.used * data))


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
        return pulled_back(self.function, x, lambda data: data - y)

    def there_and_back(self, x: Tensor, residual_of: Callable[[Tensor], Tensor]) -> Tensor:
        return pulled_back(self.function, x, residual_of)
