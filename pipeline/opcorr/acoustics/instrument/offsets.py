"""Telling a constant offset from the signal of a smooth background, which looks much like one."""

import logging
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from opcorr.evaluation.fit import noise_sigma
from opcorr.operators.base import Operator
from opcorr.operators.measures import solver_norm
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear
from opcorr.solvers.regularisers import PseudoHuber

log = logging.getLogger(__name__)


class Prior(NamedTuple):
    weight: float  # lambda, for an operator of norm 1 and data that peak at 1
    l1: float


# The closest fit tells whether there are offsets. One that prefers a dark background measures them.
CLOSEST, DARKEST = Prior(1e-4, 0.0), Prior(3e-4, 3.0)
STEPS = {2: 120, 3: 40}  # by the image's axes
CLEARLY_BETTER, SLIGHTLY_BETTER = 0.75, 0.94  # against a fit without offsets
WORTH_IT = 0.03  # of the data's norm: less than this is the solver's own error
AS_GOOD = 1.1  # one offset for all channels is preferred up to this factor in the residual


def may_have_offsets(data: np.ndarray, from_the_pulse: bool) -> bool:
    """Whether offsets are worth fitting. At the laser pulse, most detectors should be at rest."""
    if not from_the_pulse:
        return True
    spread = 1.48 * np.median(np.abs(data[0] - np.median(data[0])))
    sigma, floor = min(noise_sigma(data), spread), 0.001 * np.ptp(data)
    rest = np.quantile(data[0], 0.25) + 0.674 * sigma  # absorbers only raise the other samples
    shared = abs(rest) > 3 * sigma / np.sqrt(data.shape[1]) + floor
    dips = data[0].min() < -5 * sigma - floor
    return bool(shared or dips or np.median(np.abs(data[0])) > 2 * sigma + floor)


class _Levelling(Operator):
    """Takes off the mean over `axes`, among the samples that are used. It is its own adjoint."""

    def __init__(self, used: Tensor, axes: tuple[int, ...]) -> None:
        super().__init__(used.shape[1:], used.shape[1:])
        self.used, self.axes = used, axes

    def level(self, y: Tensor) -> Tensor:
        if not self.axes:
            return 0 * y[:, :1]
        count = self.used.sum(self.axes, keepdim=True).clamp(min=1)
        return (self.used * y).sum(self.axes, keepdim=True) / count

    def forward(self, y: Tensor) -> Tensor:
        return self.used * (y - self.level(y))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)


class OffsetFit(NamedTuple):
    residual: float  # as a share of the signal
    offsets: np.ndarray
    brightness: float  # the sum of the image


class _OffsetFits:
    """Short reconstructions of one frame, each with other offsets left free."""

    def __init__(self, operator: Operator, data: np.ndarray, used: Tensor) -> None:
        self.operator, self.data, self.used = operator, data, used
        # Most of a large offset goes first, or float32 and lambda would lose the signal beside it.
        heard = used[0].cpu().numpy() > 0
        self.rough = np.median(data[heard.any(axis=1)], axis=0)
        self.common = np.full_like(self.rough, np.median(self.rough[heard.any(axis=0)]))
        signal = (data - self.rough) * heard
        self.unit, self.signal_norm = np.abs(signal).max(), np.linalg.norm(signal)
        self.norm = solver_norm(operator, 12) * 1.05

    def solved(
        self, prior: Prior, free: Literal["none", "each", "one"], sign: int = 1
    ) -> OffsetFit:
        """Solve with no offset, with one for each channel, or with one for all."""
        guess = {"none": 0 * self.rough, "each": self.rough, "one": self.common}[free]
        levelling = _Levelling(self.used, {"none": (), "each": (1,), "one": (1, 2)}[free])
        y = torch.from_numpy(sign * (self.data - guess) / self.unit)[None].to(self.used)
        rank, method = len(self.operator.image_shape), Linear(levelling @ self.operator, self.norm)
        descent, weight = Descent(PseudoHuber(axes=rank), l1=prior.l1), prior.weight * self.norm
        start = y.new_zeros(1, *self.operator.image_shape)
        x = descent.solve(method, y, start, weight, STEPS[rank]).x
        residual = y - self.operator.forward(x)
        offsets = guess + self.unit * levelling.level(residual).cpu().numpy().ravel()
        left = float(levelling.forward(residual).norm()) * self.unit / self.signal_norm
        return OffsetFit(left, offsets, float(x.sum()))


def _small_offset(fits: _OffsetFits, from_the_pulse: bool) -> np.ndarray | None:
    """Tell a small offset from a background, which starts at twice the level that it keeps."""
    shared = fits.solved(DARKEST, "one")
    offset, first = shared.offsets[0], np.median(fits.data[0])
    if from_the_pulse:  # the first samples are then 1 or 2 offsets, or 0 for a deeper background
        return shared.offsets if abs(first - offset) < abs(offset) / 2 else None
    plain = fits.solved(DARKEST, "none")
    is_darker = shared.brightness < CLEARLY_BETTER * plain.brightness
    if is_darker and shared.residual < SLIGHTLY_BETTER * plain.residual:
        log.warning(
            "warning: the data hold either a constant offset or a smooth background. If it is an "
            f"offset, give --offsets {offset:.3g}; if not, --offsets 0."
        )
    return None


def fitted_offsets(
    operator: Operator, data: np.ndarray, used: Tensor, from_the_pulse: bool
) -> np.ndarray | None:
    """One offset a sensor, if solving for offsets too explains a frame better."""
    fits = _OffsetFits(operator, data, used)
    if not fits.unit:
        return None
    plain, each = fits.solved(CLOSEST, "none"), fits.solved(CLOSEST, "each")
    gain = plain.residual**2 - each.residual**2
    if each.residual > CLEARLY_BETTER * plain.residual or gain < WORTH_IT**2:
        return _small_offset(fits, from_the_pulse)
    # With offsets to spend, inverted data fit too: as dark absorbers on a bright background.
    inverted = fits.solved(CLOSEST, "each", -1)
    if inverted.residual <= each.residual and inverted.brightness < each.brightness:
        log.warning(
            "warning: the data fit better with the opposite polarity, so the image may be a "
            "negative. Try it with --negate, or without if that was given."
        )
        if fits.solved(CLOSEST, "none", -1).residual < each.residual / CLEARLY_BETTER:
            return None
    shared, each = fits.solved(DARKEST, "one"), fits.solved(DARKEST, "each")
    return (shared if shared.residual <= AS_GOOD * each.residual else each).offsets
