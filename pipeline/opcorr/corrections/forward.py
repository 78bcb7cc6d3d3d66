"""The paper's forward-only correction."""

import torch
from torch import Tensor

from opcorr.config.settings import Network
from opcorr.corrections.learned import Learned
from opcorr.corrections.networks import unet
from opcorr.operators.base import Operator
from opcorr.operators.spaces import pulled_back


class Forward(Learned):
    """Ã* DF(Ãx)* (F(Ãx) - y): the gradient of |F(Ãx) - y|^2 / 2, always in the range of Ã*."""

    def __init__(self, base: Operator, network: Network, accurate_norm: float) -> None:
        super().__init__(base, accurate_norm)
        self.on_data = unet(network, base.data_space)

    def predict(self, x: Tensor) -> Tensor:
        return self.on_data.forward(self.base.forward(x))

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.base.adjoint(pulled_back(self.on_data, self.base.forward(x), residual))

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        slope = pulled_back(self.on_data, self.base.forward(x), lambda data: data - y)
        return self.base.adjoint(slope)

    def estimates(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        cheap = self.base.forward(x).requires_grad_()
        predicted = self.on_data.forward(cheap)
        (slope,) = torch.autograd.grad(predicted, cheap, predicted.detach() - y, create_graph=True)
        return predicted, self.base.adjoint(slope)
