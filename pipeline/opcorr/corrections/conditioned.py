"""A forward-adjoint correction whose networks also see the iterate."""

import torch
from torch import Tensor
from torch.nn import functional as fn

from opcorr.config.fields import Shape
from opcorr.config.settings import Network
from opcorr.corrections.learned import Learned
from opcorr.corrections.networks import FourierLayer, PlaneFourierLayer, unet
from opcorr.operators.base import Operator
from opcorr.operators.blocks import shares_columns

INTERPOLATIONS = {1: "linear", 2: "bilinear", 3: "trilinear"}


def _laid_over(x: Tensor, shape: Shape) -> Tensor:
    """The iterate on the data's grid. Where all later axes agree, row d meets sample d."""
    if x.is_complex():
        return torch.complex(_laid_over(x.real, shape), _laid_over(x.imag, shape))
    own = (1,) * len(shape) + x.shape[1:]
    x = x.reshape(len(x), -1, *own[-len(shape) :]).mean(1)  # over axes that the data lack
    if len(shape) > 1 and x.shape[2:] == shape[1:]:
        return fn.pad(x, (0, 0) * (len(shape) - 1) + (0, shape[0] - x.shape[1]))
    return fn.interpolate(x[:, None], shape, mode=INTERPOLATIONS[len(shape)])[:, 0]


class Conditioned(Learned):
    """G(B* r, x) with r = F(Bx, x) - y, where B is Ã plus a Fourier layer that starts at zero.

    The paper's F cannot see the null space of Ã, so errors there grow unchecked. These networks
    can, and G learns the whole gradient A*(Ax - y), so it also mends what F gets wrong.
    """

    learns_full_gradient = True

    def __init__(self, base: Operator, network: Network, accurate_norm: float) -> None:
        super().__init__(base, accurate_norm)
        images, data = base.image_space, base.data_space
        self.on_data, self.on_image = unet(network, data, images), unet(network, images, images)
        self.fourier = None
        if network.fourier_layer and (data.plane or shares_columns(base)):
            layer = PlaneFourierLayer if data.plane else FourierLayer
            self.fourier = layer(base.image_shape, base.data_shape[0], accurate_norm / 2)

    def predict(self, x: Tensor) -> Tensor:
        data = self.base.forward(x)
        if self.fourier is not None:
            data = data + self.fourier.forward(x)
        return self.on_data.forward(data, _laid_over(x, self.base.data_space.unfolded))

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        image = self.base.adjoint(residual)
        if self.fourier is not None:
            image = image + self.fourier.transposed(residual)
        return self.on_image.forward(image, x)
