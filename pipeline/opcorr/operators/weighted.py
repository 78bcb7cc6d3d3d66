"""An operator between two sets of weights."""

import torch
from torch import Tensor

from opcorr.operators.base import Operator


class Weighted(Operator):
    """data_weights x A (pixel_weights x image). Weights broadcast, and zeros leave values out."""

    pixel_weights: Tensor
    data_weights: Tensor

    def __init__(
        self,
        operator: Operator,
        pixel_weights: Tensor | float = 1,
        data_weights: Tensor | float = 1,
    ) -> None:
        super().__init__(operator.image_shape, operator.data_shape)
        self.operator = operator
        for name, weights in (("pixel_weights", pixel_weights), ("data_weights", data_weights)):
            self.register_buffer(name, torch.as_tensor(weights).float(), persistent=False)
        self.to(operator.device)

    def forward(self, x: Tensor) -> Tensor:
        return self.data_weights * self.operator.forward(self.pixel_weights * x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.pixel_weights * self.operator.adjoint(self.data_weights * y)
