"""Choosing lambda and the stopping step on validation images."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from opcorr.corrections.base import Method
from opcorr.evaluation.metrics import relative_error
from opcorr.solvers.descent import Descent

BATCH = 32
PATIENCE = 60  # steps without a new best before a run is given up, or as many as the best took
CLOSE_ENOUGH = 1.002  # the earliest step this close to the best error is the stopping step


@dataclass(frozen=True)
class Trial:
    error: float  # infinite if the first step diverges
    steps: int


def trial(
    descent: Descent,
    method: Method,
    y: Tensor,
    start: Tensor,
    truth: Tensor,
    weight: float,
    steps: int,
) -> Trial:
    """The best stopping step for one lambda, among those before any image diverges."""
    runs = [
        descent.iterate(method, *batch, weight, steps)
        for batch in zip(y.split(BATCH), start.split(BATCH), strict=True)
    ]
    errors: list[float] = []
    best_step = 0
    for step, states in enumerate(zip(*runs, strict=True)):
        if any(state.diverged.any() for state in states) or step > best_step + max(
            PATIENCE, best_step
        ):
            break
        error = float(relative_error(torch.cat([state.x for state in states]), truth).mean())
        errors.append(error if step else math.inf)
        best_step = step if errors[-1] < errors[best_step] else best_step
    stop = next(s for s, error in enumerate(errors) if error <= CLOSE_ENOUGH * errors[best_step])
    return Trial(errors[stop], stop)


def descend_grid(
    error_at: Callable[[float], float], grid: Sequence[float], first: float | None = None
) -> float:
    """Walk downhill along a sorted grid, from `first` or its middle, to a local minimum."""
    index = len(grid) // 2 if first is None else grid.index(first)
    while True:
        nearby: Iterable[int] = [i for i in (index, index + 1, index - 1) if 0 <= i < len(grid)]
        if math.isinf(error_at(grid[index])):  # no slope to follow
            nearby = [index, *range(len(grid))]
        best = min(nearby, key=lambda i: error_at(grid[i]))
        if best == index:
            return grid[index]
        index = best
