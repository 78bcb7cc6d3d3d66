"""Choosing lambda and the stopping step on validation images."""

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from opcorr.evaluation.metrics import relative_error
from opcorr.io.schemas import Chosen
from opcorr.runtime import Progress
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Method

log = logging.getLogger(__name__)

BATCH = 32
STILL_FALLING = 0.9  # a stop this close to the limit was set by it
RUNS_AWAY = "it diverges soon after its stopping step, and may do so sooner on other images"
PATIENCE = 60  # steps without a new best before a run is given up, or as many as the best took
RISEN = 1.03  # a run whose error is this far above its best has passed it for good
RUNAWAY = 2  # a run that ends this far above its best has all but diverged
CLOSE_ENOUGH = 1.002  # the earliest step this close to the best error is the stopping step
PACE_STEPS = 20  # over which the fall of the error is measured
# In (noise factor, lambda). More of the one calls for more of the other, hence the diagonal.
MOVES = ((0, 1), (0, -1), (-1, 0), (1, 0), (-1, -1), (1, 1))
BURST = 1.5  # momentum can still raise that pace, by up to about this factor


@dataclass(frozen=True)
class BestStop:
    error: float  # infinite if the first step diverges
    steps: int
    runs_away: bool = False  # soon after that stop


def _is_past_its_best(errors: Sequence[float], best_step: int) -> bool:
    since = len(errors) - 1 - best_step
    risen = errors[-1] > RISEN * errors[best_step]
    return since >= (PACE_STEPS if risen else max(PATIENCE, best_step))


def _is_lost(errors: Sequence[float], steps_left: int, to_beat: float) -> bool:
    """Whether the error stays above `to_beat` even if it keeps falling at its recent pace."""
    if len(errors) <= 2 * PACE_STEPS or min(errors) <= CLOSE_ENOUGH * to_beat:
        return False
    pace = (errors[-PACE_STEPS - 1] - errors[-1]) / PACE_STEPS
    return errors[-1] - BURST * pace * steps_left > to_beat


@dataclass(frozen=True)
class Validation:
    """Images to try methods on, for at most `steps`."""

    descent: Descent
    y: Tensor
    start: Tensor
    truth: Tensor
    steps: int
    groups: Sequence[slice] = (slice(None),)  # of images that share a medium

    def trial(
        self, method: Method | Sequence[Method], weight: float, to_beat: float = math.inf
    ) -> tuple[BestStop, Tensor]:
        """The best stop for one lambda before any image diverges, and the best images.

        With several groups, `method` has one for each.
        """
        methods = method if isinstance(method, Sequence) else [method]
        runs = [
            self.descent.iterate(own, y, start, weight, self.steps)
            for own, items in zip(methods, self.groups, strict=True)
            for y, start in zip(*(v[items].split(BATCH) for v in (self.y, self.start)), strict=True)
        ]
        errors: list[float] = []
        best_step, best_x, diverged = 0, self.start, False
        progress = Progress(self.steps + 1, f"trying lambda {weight:g}:")
        for step, states in enumerate(zip(*runs, strict=True)):
            progress.advance()
            if diverged := any(state.diverged.any() for state in states):
                break
            x = torch.cat([state.x for state in states])
            errors.append(float(relative_error(x, self.truth).mean()) if step else math.inf)
            if errors[-1] < errors[best_step]:
                best_step, best_x = step, x
            if _is_past_its_best(errors, best_step) or _is_lost(errors, self.steps - step, to_beat):
                break
        stop = next(s for s, e in enumerate(errors) if e <= CLOSE_ENOUGH * errors[best_step])
        return BestStop(errors[stop], stop, diverged or errors[-1] > RUNAWAY * errors[stop]), best_x


def is_at_an_end(value: float, grid: Sequence[float]) -> bool:
    """Of a sorted grid. A single value is not tuned, and nothing lies below zero."""
    return len(grid) > 1 and value > 0 and value in (grid[0], grid[-1])


def descend_grid(
    error_at: Callable[[float, float], float], factors: Sequence[float], lambdas: Sequence[float]
) -> tuple[float, float]:
    """Walk downhill from the middle of two sorted grids to a local minimum."""
    places = itertools.product(range(len(factors)), range(len(lambdas)))
    grid = {(i, j): (factors[i], lambdas[j]) for i, j in places}
    here, moves = (len(factors) // 2, len(lambdas) // 2), list(MOVES)
    if math.isinf(error_at(*grid[here])):  # no slope to follow
        return min([grid[here], *grid.values()], key=lambda point: error_at(*point))
    while True:
        for move in moves:
            there = here[0] + move[0], here[1] + move[1]
            if there in grid and error_at(*grid[there]) < error_at(*grid[here]):
                here, moves = there, [move, *(other for other in MOVES if other != move)]
                break
        else:
            return grid[here]


class Search:
    """Walks over lambda and AEM's noise factor, and keeps each trial and the best images."""

    def __init__(self, images: Validation, methods: Callable[[float], Sequence[Method]]) -> None:
        self.images, self.methods, self.best_x = images, methods, images.start
        self.trials: dict[tuple[float, float], BestStop] = {}

    def _error_at(self, factor: float, weight: float) -> float:
        if (factor, weight) not in self.trials:
            to_beat = min((found.error for found in self.trials.values()), default=math.inf)
            found, x = self.images.trial(self.methods(factor), weight, to_beat)
            self.trials[factor, weight] = found
            self.best_x = x if found.error < to_beat else self.best_x
            noise = "" if factor == 1 else f", noise factor {factor:g}"
            log.info("lambda %g%s: error %.4f at step %d", weight, noise, found.error, found.steps)
        return self.trials[factor, weight].error

    def chosen(self, lambdas: Sequence[float], factors: Sequence[float] = (1.0,)) -> Chosen:
        factor, weight = descend_grid(self._error_at, factors, lambdas)
        best = self.trials[factor, weight]
        limits = {
            "λ": is_at_an_end(weight, lambdas),
            "σ": is_at_an_end(factor, factors),
            "steps": best.steps > STILL_FALLING * self.images.steps,
        }
        return Chosen(
            weight=weight,
            steps=best.steps,
            noise_factor=factor,
            diverged=math.isinf(best.error),
            at_limit=tuple(name for name, reached in limits.items() if reached),
            doubts=(RUNS_AWAY,) if best.runs_away and math.isfinite(best.error) else (),
        )
