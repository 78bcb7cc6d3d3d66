"""The models of a real scanner: regularised inversion, and delay-and-sum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from opcorr.acoustics.waves.scanner import Scanner
from opcorr.corrections.model import Model, Opening
from opcorr.errors import InputError
from opcorr.operators.base import Diagonal, Operator
from opcorr.operators.measures import operator_norm
from opcorr.operators.spaces import scales
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear
from opcorr.solvers.regularisers import PseudoHuber

STEPS = 32
L1_SHARE = 3.0
DELTA = 0.08  # of the back-projection's peak; a sharper corner would need more steps
LAMBDA_A_SIGMA = 0.22  # so that the L1 term's threshold is two thirds of the clutter's sigma
MIN_LAMBDA = 3e-4
COHERENT = 1.15  # the back-projection must stand this far out of its clutter
# Echoes and sources beside the plane leave far more than the noise in a good measurement.
TOLERATED, TOLERATED_IF_INCOHERENT = 0.8, 0.3
NORM_STEPS, NORM_SAFETY = 8, 1.08
MIN_SENSITIVITY = 0.1  # of the mean: pixels that are hardly heard are not amplified further


@dataclass(frozen=True)
class _FinerHuber:
    """Total variation grows more slowly with the number of pixels than the other terms do."""

    fineness: float

    @property
    def lipschitz(self) -> float:
        return self.fineness * PseudoHuber(DELTA).lipschitz

    def gradient(self, x: Tensor) -> Tensor:
        return PseudoHuber(DELTA).gradient(x).mul_(self.fineness)


class _Inversion(Model):
    """Lambda is for a back-projection with a peak of 1, and follows each frame's clutter."""

    def opening(self, data: Tensor, rescale: bool = True) -> Opening:
        y = (data / scales(data)).float()
        back = self.approximate.adjoint(y)
        peak = float(back.max()) if back.max() > 0 else 1.0
        # Noise and streaks alone: the image cancels between odd and even detectors.
        signs = 1 - 2 * (torch.arange(y.shape[2], device=y.device) % 2)
        clutter = self.approximate.adjoint(y / peak * signs)
        weight = max(LAMBDA_A_SIGMA * 1.48 * float(clutter.abs().median()), MIN_LAMBDA)
        coherent = (back / peak).norm(4) > COHERENT * clutter.norm(4)
        tolerated = TOLERATED if coherent else TOLERATED_IF_INCOHERENT
        return Opening(scales(data) * peak, torch.zeros_like(back), weight, tolerated)


def inversion(scanner: Scanner, l1: float) -> tuple[Model, Tensor]:
    """A model, and weights to multiply its image by.

    It solves for each pixel over its sensitivity, so that deep and shallow ones converge alike.
    """
    waves = scanner.operator
    energy = waves.response.square().sum(0).expand(1, len(scanner.detectors), -1)
    sensitivity = waves.delays.adjoint(energy)[0]
    weights = (sensitivity / sensitivity.mean()).clamp(min=MIN_SENSITIVITY).rsqrt()
    norm = NORM_SAFETY * operator_norm(waves @ Diagonal(waves.image_space, weights), NORM_STEPS)
    if not norm > 0:
        raise InputError("no detector faces the view; check --view, or give --directivity 0")
    operator = waves @ Diagonal(waves.image_space, weights / norm)
    needed = scanner.medium.speed / (2 * scanner.instrument.band.top)
    descent = Descent(_FinerHuber(min(max(needed / scanner.grid.pixel, 1.0), 4.0)), l1=l1)
    return _Inversion(
        Linear(operator, 1.0), operator, None, descent, 0.0, STEPS, None
    ), weights / norm


@dataclass
class _DelayAndSum(Model):
    """The mean over the detectors of their band-passed signals at each pixel's travel time.

    That is the start, and no step follows.
    """

    quadrature: Operator | None = None  # for the envelope

    def start(self, y: Tensor) -> Tensor:
        image = self.approximate.adjoint(y / y.shape[2])
        return image.hypot(self.quadrature.adjoint(y / y.shape[2])) if self.quadrature else image

    def opening(self, data: Tensor, rescale: bool = True) -> Opening:
        return Opening(scales(data), self.start((data / scales(data)).float()), 0.0, 1.0)


def delay_and_sum(scanner: Scanner, envelope: bool = False) -> Model:
    sums, quadrature = scanner.summation(), scanner.summation(True) if envelope else None
    return _DelayAndSum(Linear(sums, 1.0), sums, None, Descent(), 0.0, 0, None, quadrature)
