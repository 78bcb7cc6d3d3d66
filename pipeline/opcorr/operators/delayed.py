"""An operator whose first samples were never recorded."""

from torch import Tensor

from opcorr.operators.base import Operator


class Delayed(Operator):
    """Leaves out the first `missing` samples, so that the solver does not take them for silence."""

    def __init__(self, operator: Operator, missing: int) -> None:
        super().__init__(operator.image_shape, operator.data_shape)
        self.operator, self.missing = operator, missing

    def _masked(self, y: Tensor) -> Tensor:
        y = y.clone()
        y[:, : self.missing] = 0
        return y

    def forward(self, x: Tensor) -> Tensor:
        return self._masked(self.operator.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(self._masked(y))
