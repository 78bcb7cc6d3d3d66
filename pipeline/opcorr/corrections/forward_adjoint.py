"""The paper's forward-adjoint correction."""

from torch import Tensor

from opcorr.config.settings import Network
from opcorr.corrections.learned import Learned
from opcorr.corrections.networks import unet
from opcorr.operators.base import Operator


class ForwardAdjoint(Learned):
    """G(Ã*(F(Ãx) - y)), with one network F on data and another, G, on images."""

    def __init__(self, base: Operator, network: Network, accurate_norm: float) -> None:
        super().__init__(base, accurate_norm)
        self.on_data, self.on_image = unet(network), unet(network)

    def predict(self, x: Tensor) -> Tensor:
        return self.on_data.forward(self.base.forward(x))

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.on_image.forward(self.base.adjoint(residual))
