"""A correction as a deepinv Physics."""

from typing import Any

from deepinv.physics import Physics
from torch import Tensor

from opcorr.solvers.method import Method


class CorrectedPhysics(Physics):
    """Not a LinearPhysics: for those deepinv splits A*(Ax - y) in two, which a network forbids."""

    def __init__(self, method: Method, unit: float) -> None:
        super().__init__()
        self.method, self.unit = method, unit

    def A(self, x: Tensor, **_: Any) -> Tensor:
        return self.unit * self.method.predict(x[:, 0])[:, None]

    def A_vjp(self, x: Tensor, v: Tensor) -> Tensor:
        return self.unit * self.method.pull_back(x[:, 0], v[:, 0])[:, None]

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        """deepinv's solvers start from this."""
        return self.unit * self.method.linear.operator.adjoint(y[:, 0])[:, None]
