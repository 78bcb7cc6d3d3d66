"""The part of an operator's data that a scanner recorded."""

from torch import Tensor
from torch.nn.functional import pad

from opcorr.operators.base import Operator


class Window(Operator):
    """Has no sensors over `margin` columns on either side, and mutes the first `missing` samples.

    The solver then takes neither for recorded silence.
    """

    def __init__(self, operator: Operator, missing: int, margin: int) -> None:
        samples, columns = operator.data_shape
        super().__init__(operator.image_shape, (samples, columns - 2 * margin))
        self.operator, self.missing, self.margin = operator, missing, margin
        self.to(operator.device)

    def forward(self, x: Tensor) -> Tensor:
        sensors = slice(self.margin, self.margin + self.data_shape[1])
        return pad(self.operator.forward(x)[:, self.missing :, sensors], (0, 0, self.missing, 0))

    def adjoint(self, y: Tensor) -> Tensor:
        padding = (self.margin, self.margin, self.missing, 0)
        return self.operator.adjoint(pad(y[:, self.missing :], padding))
