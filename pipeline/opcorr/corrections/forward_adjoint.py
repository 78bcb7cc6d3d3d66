"""The paper's forward-adjoint correction."""

import torch
from torch import Tensor, nn

from opcorr.config.settings import Network
from opcorr.corrections.learned import Learned
from opcorr.corrections.networks import unet
from opcorr.corrections.unrolled import Unrolled
from opcorr.operators.base import Operator
from opcorr.operators.blocks import BlockOperator
from opcorr.operators.spaces import probe

PROBES = 256
VISIBLE = 0.08  # of the typical power with which Ã* returns the plane waves that it does return


def _spectra(images: Tensor) -> Tensor:
    transform = torch.fft.fftn if images.is_complex() else torch.fft.rfftn
    return transform(images, dim=tuple(range(1, images.ndim)))


def visible_band(operator: Operator) -> Tensor:
    """1 for each plane wave that white noise excites through the adjoint, else 0."""
    power = sum(
        _spectra(operator.adjoint(noise)).abs().square().sum(0)
        for noise in probe(operator.data_space, operator.device, PROBES).split(32)
    )
    assert isinstance(power, Tensor)
    return (power > VISIBLE * power.flatten().quantile(0.75)).float()


class ForwardAdjoint(Learned):
    """G(Ã*(F(Ãx) - y)), with one network F on data and another, G, on images.

    G can end in a fixed Fourier mask. Whatever it emits outside that band F never sees again, so
    nothing would stop it from piling up over the iterations as stripes and chequers.
    """

    def __init__(self, base: Operator, network: Network, accurate_norm: float) -> None:
        super().__init__(base, accurate_norm)
        self.on_data = unet(network, base.data_space)
        self.on_image = unet(network, base.image_space)
        self.band = nn.Buffer(visible_band(base)) if network.band_limit else None

    @property
    def aids(self) -> tuple[str, ...]:
        return () if self.band is None else ("a Fourier mask",)

    def predict(self, x: Tensor) -> Tensor:
        return self.on_data.forward(self.base.forward(x))

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        image = self.on_image.forward(self.base.adjoint(residual))
        if self.band is None:
            return image
        inverse = torch.fft.ifftn if image.is_complex() else torch.fft.irfftn
        return inverse(_spectra(image) * self.band, image.shape[1:])


def forward_adjoint(base: Operator, network: Network, accurate_norm: float) -> Learned:
    """Unrolled networks need a cheap pseudo-inverse, which the paper's Ã has."""
    unrolled = network.architecture == "unrolled"
    if unrolled and isinstance(base, BlockOperator) and base.is_invertible_in_blocks:
        return Unrolled(base, network, accurate_norm)
    return ForwardAdjoint(base, network, accurate_norm)
