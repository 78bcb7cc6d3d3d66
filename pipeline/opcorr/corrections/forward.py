"""The paper's forward-only correction."""

from collections.abc import Callable

import torch
from torch import Tensor

from opcorr.config.settings import Network
from opcorr.corrections.learned import Learned
from opcorr.corrections.networks import unet
from opcorr.operators.base import Operator


class Forward(Learned):
    """Ã* DF(Ãx)* (F(Ãx) - y): the gradient of |F(Ãx) - y|^2 / 2, always in the range of Ã*."""

    def __init__(self, base: Operator, network: Network, accurate_norm: float) -> None:
        super().__init__(base, accurate_norm)
        self.on_data = unet(network, base.data_space)

    def predict(self, x: Tensor) -> Tensor:
        return self.on_data.forward(self.base.forward(x))

    def _linearised(
        self, x: Tensor, residual_of: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """F(Ãx) and the pulled-back residual, from one pass through the network."""
        training = torch.is_grad_enabled() and next(self.parameters()).requires_grad
        cheap = self.base.forward(x).detach().requires_grad_()
        with torch.enable_grad():
            predicted = self.on_data.forward(cheap)
            residual = residual_of(predicted.detach())
            (slope,) = torch.autograd.grad(predicted, cheap, residual, create_graph=training)
        return predicted, self.base.adjoint(slope)

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self._linearised(x, lambda _: residual)[1]

    def estimates(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._linearised(x, lambda predicted: predicted - y)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self.estimates(x, y)[1]
