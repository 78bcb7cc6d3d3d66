"""Saying beforehand how long solving for a volume will take, and in how much memory."""

import logging
import math
import time

import psutil
import torch

from opcorr.operators.base import Operator
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear

log = logging.getLogger(__name__)

COPIES = 14  # of a volume or its data, that a step of the solver holds at once


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{5 * math.ceil(seconds / 5)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@torch.no_grad()
def forecast(operator: Operator, steps: int) -> None:
    """Time one step of the solver on a volume, and log what so many steps will take."""
    if len(operator.image_shape) < 3 or not log.isEnabledFor(logging.INFO):
        return
    x, y = (operator.anchor.new_ones(1, *s) for s in (operator.image_shape, operator.data_shape))
    began = time.perf_counter()
    Descent().solve(Linear(operator, 1.0), y, x, 1.0, 1).x.cpu()
    seconds = (time.perf_counter() - began) * steps
    used = psutil.Process().memory_info().rss + COPIES * max(x.nbytes, y.nbytes)
    log.info("solving will take about %s, and %.1f GB of memory", _duration(seconds), used / 1e9)
