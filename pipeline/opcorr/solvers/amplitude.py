"""Bringing data in any unit to the amplitude that lambda and the networks expect."""

from collections.abc import Callable

import torch
from torch import Tensor

from opcorr.corrections.base import Method
from opcorr.solvers.descent import Descent

PROBE_STEPS = 25


def _peaks(batch: Tensor) -> Tensor:
    peaks = batch.abs().amax((1, 2), keepdim=True)
    return torch.where(peaks > 0, peaks, 1)


def probe_peak(
    descent: Descent, method: Method, y: Tensor, start: Tensor, weight: float, steps: int
) -> Tensor:
    """Each image's peak after a short solve. The start's peak depends too much on depth."""
    scale = _peaks(start)
    short = descent.solve(method, y / scale, start / scale, weight, min(steps, PROBE_STEPS))
    return scale * _peaks(short.x)


def unit_of(y: Tensor, probe: Callable[[Tensor], Tensor], familiar_peak: float) -> Tensor:
    """What to divide float64 data by, so that their probed peak is the familiar one."""
    rough = _peaks(y)
    return rough * probe((y / rough).float()).double() / familiar_peak
