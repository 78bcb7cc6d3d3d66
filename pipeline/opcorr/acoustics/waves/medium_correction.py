"""The learned correction of the travel-time operator, for any medium under a line of detectors."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as fn

from opcorr.acoustics.waves.lattice import Coefficients, Lattice
from opcorr.acoustics.waves.travel_time import Waves
from opcorr.config.settings import Network
from opcorr.corrections.learned import Learned
from opcorr.operators.base import Operator
from opcorr.operators.measures import operator_norm
from opcorr.solvers.method import Linear

RADIUS = 4
WIDTH = 16
HANDOVER = (1.9, 2.6)  # radians a pixel: the lattice has the waves below, travel times those above
CONTRAST = 0.1  # of tissues' speeds and densities, as a logarithm; it scales the network's maps
STENCIL_GAIN = 0.01  # it sets how quickly the stencil learns
NORM_STEPS = 8


def long_waves(omega: np.ndarray) -> np.ndarray:
    return np.asarray(np.cos(np.interp(omega, HANDOVER, (0, np.pi / 2))) ** 2)


def short_waves(omega: np.ndarray) -> np.ndarray:
    return 1 - long_waves(omega)


def _first_stencil() -> tuple[Tensor, Tensor]:
    """The stencil with the least error in speed over the long waves, and axes to vary it along.

    Each axis changes that error by as much as any other, which the weights themselves do not.
    """
    k = np.linspace(0.01, np.mean(HANDOVER), 200)
    symbols = 2 * (1 - np.cos(np.outer(k, np.arange(RADIUS) + 1))) / k[:, None] ** 2
    axes = np.linalg.inv(np.linalg.qr(symbols / len(k) ** 0.5).R)
    stencil = np.linalg.lstsq(symbols, np.ones_like(k))[0]
    return torch.tensor(stencil).float(), torch.tensor(axes).float()


class MediumNetwork(nn.Module):
    """From a medium to the lattice's coefficients. It changes the maps only where they vary."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.edges = nn.Conv2d(2, width, 7, bias=False)
        self.mix = nn.Conv2d(width, width, 3, bias=False)
        self.maps = nn.Conv2d(width, 3, 3, bias=False)
        nn.init.zeros_(self.maps.weight)
        self.stencil = nn.Parameter(torch.zeros(RADIUS))
        self.first, self.axes = (nn.Buffer(v, persistent=False) for v in _first_stencil())

    def forward(self, speed: Tensor, density: Tensor) -> Coefficients:
        logs = fn.pad(torch.stack([speed, density]).log() / CONTRAST, (5,) * 4, "replicate")
        kernels = self.edges.weight - self.edges.weight.mean((2, 3), keepdim=True)
        features = fn.silu(self.mix(fn.conv2d(logs, kernels).tanh()))
        factors = (CONTRAST * self.maps(features).tanh()).exp()
        stencil = self.first + STENCIL_GAIN * self.axes @ self.stencil
        return Coefficients(speed * factors[0], density * factors[1], factors[2], stencil)


class MediumCorrection(Learned):
    """B*(Bx - y), where B is the travel-time operator with its long waves replaced by a lattice's.

    The network sees the medium and never the image. So B is linear, its adjoint is exact, and the
    solver cannot drift. No weight depends on the size of the image or of the record.
    """

    base: Waves
    learns_full_gradient = True

    def __init__(self, base: Waves, network: Network, accurate_norm: float) -> None:
        super().__init__(base, accurate_norm)
        self.network = MediumNetwork((network.channels or [WIDTH])[0])

    def _operator(self) -> Operator:
        maps = self.base.medium.maps(self.base.image_shape)
        speed, density = (torch.from_numpy(m / m.mean()).to(self.base.anchor) for m in maps)
        lattice = Lattice(self.network(speed, density), self.base.times, long_waves)
        return self.base.through(short_waves) + lattice

    def ready(self) -> Self:
        self.operator = super().ready()._operator()
        self.lipschitz = operator_norm(self.operator, NORM_STEPS) ** 2
        return self

    @property
    def linear(self) -> Linear:
        return Linear(self.operator, self.lipschitz**0.5)

    def predict(self, x: Tensor) -> Tensor:
        return self.operator.forward(x)

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.operator.adjoint(residual)

    def estimates(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        operator = self._operator()
        predicted = operator.forward(x)
        return predicted, operator.adjoint(predicted - y)
