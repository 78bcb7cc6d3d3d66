"""The models of a real scanner: regularised inversion, and delay-and-sum."""

from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from opcorr.acoustics.instrument.prior import Amounts, Penalty
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.corrections.model import Model
from opcorr.operators.base import Diagonal, Operator
from opcorr.operators.matrix import along_axes
from opcorr.operators.spaces import inner, per_item, scales
from opcorr.solvers.descent import Descent, State
from opcorr.solvers.method import Linear

# For the clutter's sigma. From one side much is invisible, and would fill with whatever excuses the
# operator's errors: so the L1 term never fades, and the image is damped.
FROM_ONE_SIDE = Amounts(variation=0.7, corner=4.0, sparsity=0.4, damping=0.008)
# Where all is seen, the L1 term only clears the background. It would hollow large objects.
FROM_ALL_SIDES = Amounts(variation=0.9, corner=2.0, sparsity=0.5, fading=1.5)
# A volume has far more voxels than data, so its clutter is mostly streaks, which solving removes.
IN_A_VOLUME = Amounts(variation=0.2, corner=4.0, sparsity=1.5, damping=0.002)
SETTLED, USUAL_STEPS = 0.015, 40  # of an image, in ten steps; and the steps that it takes
PATCH = 5.0  # the radius that shares one refitted gain, in pixels that just carry the band
OUTLYING = 6.0  # times the median signal: louder ones do not add to the clutter
MIN_CLUTTER = 1e-3  # of the back-projection's peak
COHERENT = 1.15  # the back-projection must stand this far out of its clutter
# Echoes and sources beside the plane leave far more than the noise in a good measurement.
TOLERATED, TOLERATED_IF_INCOHERENT = 0.6, 0.3


@lru_cache(3)
def _blur(size: int, sigma: float, device: torch.device) -> Tensor:
    apart = (torch.arange(size)[:, None] - torch.arange(size)) / sigma
    return ((-0.5 * apart**2).exp() * (apart.abs() < 4) / sigma).to(device)


@dataclass
class _Inversion(Model):
    """A solver whose prior shapes the image, after which the data alone set its amplitudes."""

    patch: float = PATCH

    def start(self, y: Tensor) -> Tensor:
        return y.new_zeros(len(y), *self.approximate.image_shape)

    def _around(self, values: Tensor) -> Tensor:
        blurs = [_blur(size, self.patch, values.device) for size in values.shape[1:]]
        return along_axes(values, blurs).clamp(min=0)

    def descend(
        self, descent: Descent, y: Tensor, start: Tensor, weight: float, steps: int | None
    ) -> State:
        state = super().descend(descent, y, start, weight, steps)
        return replace(state, x=self.refitted(state.x, y))

    def refitted(self, x: Tensor, y: Tensor) -> Tensor:
        """Scale each patch of the solution by the gain that fits the data best."""
        echo = self.method.pull_back(x, self.method.predict(x))
        # Parts that are hardly heard say nothing of their gain.
        floor = 0.1 * per_item(inner(x, echo) / inner(x, x), x) * x
        heard = self._around(x * (echo.abs() + floor))
        lost = self._around(x * (self.method.pull_back(x, y) - echo)) / heard
        # Noise that barely passed the prior has lost nearly all, and must not get it back.
        return x * (1 + lost / (1 + lost**4)).nan_to_num(1.0)


def _clutter(scanner: Scanner, y: Tensor, without_outliers: bool = False) -> Tensor:
    """A back-projection of noise and streaks: odd and even detectors cancel the image."""
    waves = scanner.operator
    signals, gains = y.mT @ waves.response, waves.response.norm(dim=0)
    if without_outliers:
        usual = (signals / gains)[..., scanner.recorded_bins].abs().median()
        signals = signals.clamp(-OUTLYING * usual * gains, OUTLYING * usual * gains)
    signs = 1 - 2 * (torch.arange(y.shape[2], device=y.device) % 2)
    return waves.delays.adjoint(signals * signs[:, None]) * scanner.pixel_weights


def inversion(scanner: Scanner, example: Tensor, weight: float | None, has_l1: bool) -> Model:
    """Build the regularised solver for a scanner. Its images are over `Scanner.pixel_weights`.

    Lambda is for a back-projection of `example` that peaks at 1, and follows its clutter.
    """
    operator = scanner.operator @ Diagonal(scanner.operator.image_space, scanner.pixel_weights)
    y = (example / scales(example)).float()
    back = operator.adjoint(y)
    peak = float(back.max()) if back.max() > 0 else 1.0
    coherent = back.norm(4) > COHERENT * _clutter(scanner, y).norm(4)
    sigma = 1.48 * float(_clutter(scanner, y / peak, without_outliers=True).abs().median())
    prior = IN_A_VOLUME if back.ndim == 4 else FROM_ONE_SIDE
    if back.ndim == 3 and scanner.detectors.surround:
        # Where most pixels stand out of the clutter, clearing a background would only dim the body.
        empty = min(1.0, (sigma * peak / float(back.abs().median() + 1e-30)) ** 2)
        prior = FROM_ALL_SIDES._replace(sparsity=empty * FROM_ALL_SIDES.sparsity)
    level = weight / prior.variation if weight else max(sigma, MIN_CLUTTER)
    penalty = Penalty.on(scanner, prior if has_l1 else prior._replace(sparsity=0.0), level)
    prior_steps = min(1 + round(2 * penalty.weight * penalty.lipschitz), 8)
    return _Inversion(
        Linear(operator, 1.0),
        operator,
        None,
        Descent(penalty, restarts=True, prior_steps=prior_steps),
        penalty.weight,
        USUAL_STEPS,
        None,
        patch=PATCH * penalty.fineness,
        pixel_weights=scanner.pixel_weights,
        settling=SETTLED,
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

    def units_for(self, data: Tensor, rescale: bool = True) -> Tensor:
        return scales(data)


def delay_and_sum(scanner: Scanner, envelope: bool = False) -> Model:
    sums, quadrature = scanner.summation(), scanner.summation(True) if envelope else None
    return _DelayAndSum(
        Linear(sums, 1.0), sums, None, Descent(), 0.0, 0, None, quadrature, unit=1.0
    )
