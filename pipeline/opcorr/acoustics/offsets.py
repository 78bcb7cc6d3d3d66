"""Telling a constant offset from the signal of a smooth background, which looks much like one."""

import logging
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from opcorr.corrections.base import Linear
from opcorr.evaluation.fit import noise_sigma
from opcorr.operators.base import Operator, operator_norm
from opcorr.solvers.descent import Descent
from opcorr.solvers.regularisers import PseudoHuber, WithL1

log = logging.getLogger(__name__)

STEPS = 120
# Lambda, for an operator of norm 1 and data that peak at 1, and the share of an L1 term. The
# closest fit tells whether there are offsets. One that prefers a dark background measures them.
CLOSEST, DARKEST = (1e-4, 0.0), (3e-4, 3.0)
CLEARLY_BETTER = 0.75  # of the residual without offsets
WORTH_IT = 0.03  # of the data's norm: less than this is the solver's own error
AS_GOOD = 1.1  # one offset for all channels is preferred up to this factor in the residual


def may_have_offsets(data: np.ndarray, from_the_pulse: bool) -> bool:
    """At the laser pulse most detectors are still at rest, unless absorbers cover them."""
    if not from_the_pulse:
        return True
    sigma, floor = noise_sigma(data), 0.003 * np.ptp(data)
    shared = abs(np.median(data[0])) > 4 * sigma / np.sqrt(data.shape[1]) + floor
    return bool(
        shared
        or data[0].min() < -5 * sigma - floor
        or np.median(np.abs(data[0])) > 2 * sigma + floor
    )


class _Levelled(Operator):
    """An operator whose data lose their mean over `axes`, among the samples that are used."""

    def __init__(self, operator: Operator, used: Tensor, axes: tuple[int, ...]) -> None:
        super().__init__(operator.image_shape, operator.data_shape)
        self.operator, self.used, self.axes = operator, used, axes
        self.to(operator.device)

    def level(self, y: Tensor) -> Tensor:
        if not self.axes:
            return 0 * y[:, :1]
        count = self.used.sum(self.axes, keepdim=True).clamp(min=1)
        return (self.used * y).sum(self.axes, keepdim=True) / count

    def levelled(self, y: Tensor) -> Tensor:
        return self.used * (y - self.level(y))

    def forward(self, x: Tensor) -> Tensor:
        return self.levelled(self.operator.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(self.levelled(y))


class Trial(NamedTuple):
    residual: float
    offsets: np.ndarray
    brightness: float  # the sum of the image


def fitted_offsets(operator: Operator, data: np.ndarray, used: Tensor) -> np.ndarray | None:
    """One offset a sensor, if solving for offsets too explains a frame clearly better."""
    # Most of a large offset goes first, or float32 and lambda would lose the signal beside it.
    heard = used[0].cpu().numpy() > 0
    rough = np.median(data[heard.any(axis=1)], axis=0)
    unit, norm = np.abs((data - rough) * heard).max(), operator_norm(operator, 12) * 1.05
    if not unit:
        return None

    def solved(
        guess: np.ndarray,
        axes: tuple[int, ...],
        sign: int = 1,
        prior: tuple[float, float] = CLOSEST,
    ) -> Trial:
        levelled, (weight, l1) = _Levelled(operator, used, axes), prior
        y = torch.from_numpy(sign * (data - guess) / unit)[None].to(used)
        start = y.new_zeros(1, *operator.image_shape)
        descent = Descent(WithL1(PseudoHuber(), l1))
        x = descent.solve(Linear(levelled, norm), y, start, weight * norm, STEPS).x
        residual = y - operator.forward(x)
        level = levelled.level(residual).cpu().numpy().ravel()
        return Trial(
            float(levelled.levelled(residual).norm()), guess + unit * level, float(x.sum())
        )

    plain, each = solved(0 * rough, ()), solved(rough, (1,))
    gain = (plain.residual**2 - each.residual**2) / np.sum(((data - rough) * heard / unit) ** 2)
    if each.residual > CLEARLY_BETTER * plain.residual or gain < WORTH_IT**2:
        return None
    # With offsets to spend, inverted data fit too: as dark absorbers on a bright background.
    inverted = solved(rough, (1,), -1)
    if inverted.residual <= each.residual and inverted.brightness < each.brightness:
        log.warning(
            "warning: the data fit better with the opposite polarity, so the image may be a "
            "negative. Try it with --negate, or without if that was given."
        )
        if solved(0 * rough, (), -1).residual < each.residual / CLEARLY_BETTER:
            return None
    common = np.full_like(rough, np.median(rough[heard.any(axis=0)]))
    shared, each = solved(common, (1, 2), prior=DARKEST), solved(rough, (1,), prior=DARKEST)
    return (shared if shared.residual <= AS_GOOD * each.residual else each).offsets
