"""Regularised reconstruction with a scanner's operator, and delay-and-sum beside it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from opcorr.acoustics.scanner import Scanner
from opcorr.corrections.base import Linear
from opcorr.errors import InputError
from opcorr.operators.base import operator_norm
from opcorr.operators.weighted import Weighted
from opcorr.solvers.descent import Descent
from opcorr.solvers.regularisers import PseudoHuber, WithL1

STEPS = 32
L1_SHARE = 3.0
DELTA = 0.08  # of the back-projection's peak; a sharper corner would need more steps
LAMBDA_A_SIGMA = 0.22  # so that the L1 term's threshold is two thirds of the clutter's sigma
MIN_LAMBDA = 3e-4
COHERENT = 1.15  # the back-projection must stand this far out of its clutter
NORM_STEPS, NORM_SAFETY = 8, 1.08
MIN_SENSITIVITY = 0.1  # of the mean: pixels that are hardly heard are not amplified further


@dataclass(frozen=True)
class Solution:
    image: Tensor  # [1, depth, lateral]
    weight: float
    residual: float
    coherent: bool = True  # whether the detectors agree on any source


class Inversion:
    """Solves for each pixel over its sensitivity, so that deep and shallow ones converge alike."""

    def __init__(self, scanner: Scanner) -> None:
        operator = scanner.operator
        energy = operator.response.square().sum(0).expand(1, len(scanner.detectors), -1)
        sensitivity = operator.delays.adjoint(energy)[0]
        weights = (sensitivity / sensitivity.mean()).clamp(min=MIN_SENSITIVITY).rsqrt()
        norm = NORM_SAFETY * operator_norm(Weighted(operator, weights), NORM_STEPS)
        if not norm > 0:
            raise InputError("no detector faces the view; check --view, or give --directivity 0")
        self.operator = Weighted(operator, weights / norm)
        # Total variation grows more slowly with the number of pixels than the other terms do.
        needed = scanner.medium.speed / (2 * scanner.instrument.band.top)
        self.fineness = min(max(needed / scanner.grid.pixel, 1.0), 4.0)

    def _clutter(self, y: Tensor) -> Tensor:
        """Noise and streaks alone: the image cancels between odd and even detectors."""
        return self.operator.adjoint(y * (1 - 2 * (torch.arange(y.shape[2], device=y.device) % 2)))

    def solve(
        self,
        y: Tensor,
        weight: float | None,
        l1: float,
        steps: int,
        on_step: Callable[[], object],
    ) -> Solution:
        """One frame. `weight` is lambda for a back-projection with a peak of 1, or None."""
        back = self.operator.adjoint(y)
        peak = float(back.max())
        if peak <= 0:
            return Solution(torch.zeros_like(back), weight or 0.0, float(y.any()))
        y = y / peak
        clutter = self._clutter(y)
        coherent = bool((back / peak).norm(4) > COHERENT * clutter.norm(4))
        if weight is None:
            weight = max(LAMBDA_A_SIGMA * 1.48 * float(clutter.abs().median()), MIN_LAMBDA)
        descent = Descent(WithL1(PseudoHuber(DELTA), l1 / self.fineness), on_step=on_step)
        start = torch.zeros_like(back)
        last = descent.solve(Linear(self.operator, 1.0), y, start, weight * self.fineness, steps)
        if last.diverged.any():
            raise InputError("the solver diverged; raise lambda or take fewer steps")
        residual = (self.operator.forward(last.x) - y).norm() / y.norm()
        return Solution(
            last.x * self.operator.pixel_weights * peak, weight, float(residual), coherent
        )


class DelayAndSum:
    """The mean over the detectors of their band-passed signals at each pixel's travel time."""

    def __init__(self, scanner: Scanner, envelope: bool) -> None:
        self.sums = [scanner.summation(quadrature) for quadrature in (False, True)[: 1 + envelope]]

    def __call__(self, y: Tensor) -> Tensor:
        images = [operator.adjoint(y) / y.shape[2] for operator in self.sums]
        return torch.hypot(*images) if len(images) == 2 else images[0]
