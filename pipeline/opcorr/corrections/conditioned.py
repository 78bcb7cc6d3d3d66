"""A forward-adjoint correction whose networks also see the iterate."""

from torch import Tensor
from torch.nn import functional as fn

from opcorr.config.settings import Network
from opcorr.corrections.learned import Learned
from opcorr.corrections.networks import FourierLayer, unet
from opcorr.operators.base import Operator, Shape


def _laid_over(x: Tensor, shape: Shape) -> Tensor:
    """The iterate on the data's grid. Where the columns agree, row d meets sample d."""
    if x.shape[2] == shape[1]:
        return fn.pad(x, (0, 0, 0, shape[0] - x.shape[1]))
    return fn.interpolate(x[:, None], shape, mode="bilinear")[:, 0]


class Conditioned(Learned):
    """G(B* r, x) with r = F(Bx, x) - y, where B is Ã plus a Fourier layer that starts at zero.

    The paper's F cannot see the null space of Ã, so errors there grow unchecked. These networks
    can, and G learns the whole gradient A*(Ax - y), so it also mends what F gets wrong.
    """

    learns_full_gradient = True

    def __init__(self, base: Operator, network: Network, accurate_norm: float) -> None:
        super().__init__(base, accurate_norm)
        self.on_data, self.on_image = unet(network, inputs=2), unet(network, inputs=2)
        self.fourier = None
        if network.fourier_layer and base.image_shape[1] == base.data_shape[1]:
            self.fourier = FourierLayer(base.image_shape, base.data_shape[0], accurate_norm / 2)

    def predict(self, x: Tensor) -> Tensor:
        data = self.base.forward(x)
        if self.fourier is not None:
            data = data + self.fourier.forward(x)
        return self.on_data.forward(data, _laid_over(x, self.base.data_shape))

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        image = self.base.adjoint(residual)
        if self.fourier is not None:
            image = image + self.fourier.transposed(residual)
        return self.on_image.forward(image, x)
