"""Any method, on a part of the data."""

from torch import Tensor

from opcorr.corrections.base import Linear, Method


class Masked(Method):
    """Leaves out the data where `used` is zero, so that they do not pass for silence."""

    def __init__(self, inner: Method, used: Tensor, lipschitz: float) -> None:
        self.inner, self.used, self.lipschitz = inner, used, lipschitz

    @property
    def linear(self) -> Linear:
        return self.inner.linear

    def predict(self, x: Tensor) -> Tensor:
        return self.used * self.inner.predict(x)

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.inner.pull_back(x, self.used * residual)
