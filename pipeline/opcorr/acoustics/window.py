"""An operator whose image is wider than its line of detectors."""

from torch import Tensor
from torch.nn.functional import pad

from opcorr.operators.base import Operator


class Window(Operator):
    """Has no sensors over `margin` columns on either side."""

    def __init__(self, operator: Operator, margin: int) -> None:
        samples, columns = operator.data_shape
        super().__init__(operator.image_shape, (samples, columns - 2 * margin))
        self.operator, self.margin = operator, margin
        self.to(operator.device)

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.forward(x)[:, :, self.margin : self.margin + self.data_shape[1]]

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(pad(y, (self.margin, self.margin)))
