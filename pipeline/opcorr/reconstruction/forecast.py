"""How long solving for a volume will take, and in how much memory."""

import math
import time

import psutil
import torch

from opcorr.operators.spaces import probe
from opcorr.reconstruction.setup import Setup

COPIES = 14  # of an image or its data, that a step of the solver holds at once


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{5 * math.ceil(seconds / 5)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@torch.no_grad()
def forecast(setup: Setup, steps: int) -> str:
    """From one timed step, for so many steps in all."""
    model, operator = setup.solver, setup.solver.approximate
    x, y = (probe(space, operator.device) for space in (operator.image_space, operator.data_space))
    began = time.perf_counter()
    if setup.steps:
        model.descent.solve(model.method, y, x, model.weight, 1).x.cpu()
    else:
        model.start(y).cpu()
    seconds = (time.perf_counter() - began) * steps * min(setup.batch, len(setup.frames))
    held = COPIES * max(x.nbytes, y.nbytes) * min(setup.batch, len(setup.frames))
    gigabytes = (psutil.Process().memory_info().rss + held) / 1e9
    return f"solving will take about {_duration(seconds)}, and {gigabytes:.1f} GB of memory"
