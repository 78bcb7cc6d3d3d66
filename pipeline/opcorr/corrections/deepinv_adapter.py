"""A correction as a deepinv Physics."""

from typing import Any

from deepinv.physics import Physics
from torch import Tensor

from opcorr.solvers.method import Method


class CorrectedPhysics(Physics):
    """Not a LinearPhysics: for those deepinv splits A*(Ax - y) in two, which a network forbids."""

    def __init__(self, method: Method) -> None:
        super().__init__()
        self.method = method

    def A(self, x: Tensor, **_: Any) -> Tensor:
        return self.method.predict(x[:, 0])[:, None]

    def A_vjp(self, x: Tensor, v: Tensor) -> Tensor:
        return self.method.pull_back(x[:, 0], v[:, 0])[:, None]
