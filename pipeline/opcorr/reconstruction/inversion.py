"""The models of a real scanner: regularised inversion, and delay-and-sum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from opcorr.acoustics.instrument.imaging import Imaging, Prior
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.corrections.model import Model, Opening
from opcorr.operators.base import Operator
from opcorr.operators.spaces import scales
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear

# For the clutter's sigma. Sparsity fills in what an array on one side cannot see. Where all is
# seen it only clears the background, as dimming tissue would bend the ratios between images.
FROM_ONE_SIDE = Prior(variation=0.7, corner=4.0, sparsity=1.2, fading=15.0, steps=32)
FROM_ALL_SIDES = Prior(variation=1.0, corner=3.0, sparsity=0.5, fading=1.5, steps=28)
# A volume has far more voxels than data, so its clutter is mostly streaks, which solving removes.
IN_A_VOLUME = Prior(variation=0.1, corner=3.0, sparsity=0.5, fading=30.0, steps=50)
MIN_CLUTTER = 1e-3  # of the back-projection's peak
COHERENT = 1.15  # the back-projection must stand this far out of its clutter
# Echoes and sources beside the plane leave far more than the noise in a good measurement.
TOLERATED, TOLERATED_IF_INCOHERENT = 0.8, 0.3


@dataclass
class _Inversion(Model):
    """Every frame is solved in one unit and with one lambda, so that amplitudes can be compared."""

    unit: float = 1.0

    def opening(self, data: Tensor, rescale: bool = True) -> Opening:
        start = data.new_zeros(len(data), *self.approximate.image_shape).float()
        return Opening(torch.full_like(scales(data), self.unit), start, self.weight, self.tolerated)


def inversion(imaging: Imaging, example: Tensor, weight: float | None, has_l1: bool) -> Model:
    """Lambda is for a back-projection of `example` that peaks at 1, and follows its clutter."""
    y = (example / scales(example)).float()
    back = imaging.operator.adjoint(y)
    peak = float(back.max()) if back.max() > 0 else 1.0
    coherent = back.norm(4) > COHERENT * imaging.clutter(y).norm(4)
    sigma = 1.48 * float(imaging.clutter(y / peak, without_outliers=True).abs().median())
    prior = FROM_ALL_SIDES if imaging.scanner.detectors.surround else FROM_ONE_SIDE
    prior = IN_A_VOLUME if len(imaging.operator.image_shape) == 3 else prior
    level = weight / prior.variation if weight else max(sigma, MIN_CLUTTER)
    penalty = imaging.penalty(prior if has_l1 else prior._replace(sparsity=0.0), level)
    return _Inversion(
        imaging.method,
        imaging.operator,
        None,
        Descent(penalty),
        penalty.weight,
        penalty.steps,
        None,
        unit=peak * float(scales(example)),
        tolerated=TOLERATED if coherent else TOLERATED_IF_INCOHERENT,
    )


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
