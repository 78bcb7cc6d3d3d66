"""Choosing lambda and the stopping step on validation images."""

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from opcorr.corrections.aem import UNWEIGHTED
from opcorr.evaluation.metrics import relative_error
from opcorr.io.schemas import Chosen
from opcorr.operators.spaces import as_real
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
# Lambda, as shares of the data term's curvature times the images' contrast.
SHARES = tuple(2.5e-4 * 10 ** (half / 2) for half in range(-10, 11))
NOISE_FACTORS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0, 2.0, 4.0, 16.0, 64.0, 256.0, 1024.0)
LEFTOVER_FACTORS = tuple(2 * 3.0**power for power in range(-3, 7))
NOTICEABLE, PROMISING = 1.01, 1.1  # a first trial worse by a factor between these gets a walk too


class Point(NamedTuple):
    """A place in the search. With no given lambdas, `weight` is one of `SHARES`."""

    factor: float
    weight: float


def contrast(images: Tensor) -> float:
    """The range of values in a typical image."""
    low, high = as_real(images).flatten(1).aminmax(dim=1)
    return float((high - low).median() or high.abs().max() or 1.0)


def _rounded(weight: float) -> float:
    """To 1 or 3 times a power of ten."""
    power, half = divmod(round(2 * math.log10(weight)), 2)
    return float(f"{1 + 2 * half}e{power}")


def lambdas_around(curvature: float, images: Tensor) -> list[float]:
    """`SHARES` as lambdas."""
    return [_rounded(share * curvature * contrast(images)) for share in SHARES]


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
    error_at: Callable[[float, float], float],
    factors: Sequence[float],
    lambdas: Sequence[float],
    start: Point | None = None,
    *,
    moves: Sequence[tuple[int, int]] = MOVES,
    gain: float = 1.0,
) -> tuple[float, float]:
    """Walk downhill on two sorted grids. A move that does not raise lambda must win by `gain`.

    The walk begins in the middle, or as near as it can to `start`.
    """
    places = itertools.product(range(len(factors)), range(len(lambdas)))
    grid = {(i, j): (factors[i], lambdas[j]) for i, j in places}
    here, order = (len(factors) // 2, len(lambdas) // 2), list(moves)
    if start:
        here = _nearest(factors, start.factor), _nearest(lambdas, start.weight)
    if math.isinf(error_at(*grid[here])):  # no slope to follow
        return min([grid[here], *grid.values()], key=lambda point: error_at(*point))
    while True:
        for move in order:
            there = here[0] + move[0], here[1] + move[1]
            needed = gain if move[1] <= 0 else 1.0
            if there in grid and needed * error_at(*grid[there]) < error_at(*grid[here]):
                here, order = there, [move, *(other for other in moves if other != move)]
                break
        else:
            return grid[here]


def _nearest(grid: Sequence[float], value: float) -> int:
    apart = [abs(math.log(max(own, 1e-300) / max(value, 1e-300))) for own in grid]
    return apart.index(min(apart))


class Search:
    """Walks over lambda and a noise factor, and keeps each trial and the best images.

    Once `is_over` says so, a walk makes no trial but its first. A `stride` thins out `SHARES`.
    """

    def __init__(
        self,
        images: Validation,
        methods: Callable[[float], Sequence[Method]],
        is_over: Callable[[], bool] = lambda: False,
        stride: int = 1,
    ) -> None:
        self.images, self.methods, self.best_x = images, lru_cache(3)(methods), images.start
        self.is_over, self.shares = is_over, SHARES[::stride]
        self.trials: dict[tuple[float, float], BestStop] = {}  # by noise factor and lambda
        self._tried: dict[Point, tuple[float, float]] = {}

    @property
    def best(self) -> Point:
        return min(self._tried, key=lambda point: self.trials[self._tried[point]].error)

    @property
    def error(self) -> float:
        return min((found.error for found in self.trials.values()), default=math.inf)

    @cached_property
    def _contrast(self) -> float:
        return contrast(self.images.truth)

    def error_at(self, point: Point, is_share: bool = True) -> float:
        if point not in self._tried:
            factor, weight = point
            if is_share:
                curvature = max(method.lipschitz for method in self.methods(factor))
                weight = _rounded(weight * curvature * self._contrast)
            found, x = self.images.trial(self.methods(factor), weight, self.error)
            self.best_x = x if found.error < self.error else self.best_x
            self.trials[factor, weight], self._tried[point] = found, (factor, weight)
            noise = "" if factor in (1, UNWEIGHTED) else f", noise factor {factor:g}"
            log.info("lambda %g%s: error %.4f at step %d", weight, noise, found.error, found.steps)
        return self.trials[self._tried[point]].error

    def walk(
        self,
        lambdas: Sequence[float] | None,
        factors: Sequence[float],
        start: Point | None,
        moves: Sequence[tuple[int, int]] = MOVES,
    ) -> None:
        """With no `lambdas`, they are scaled to the method and to the images."""
        asked = itertools.count()

        def error_at(*place: float) -> float:
            if next(asked) and Point(*place) not in self._tried and self.is_over():
                return math.inf
            return self.error_at(Point(*place), not lambdas)

        gain = 1.0 if lambdas else CLOSE_ENOUGH  # or it would walk on for ever towards none
        descend_grid(error_at, factors, lambdas or self.shares, start, moves=moves, gain=gain)

    def _is_promising(self, point: Point, lambdas: Sequence[float] | None) -> bool:
        to_beat = self.error
        return self.error_at(point, not lambdas) <= PROMISING * to_beat

    def chosen(self, lambdas: Sequence[float] | None, factors: Sequence[float] = (1.0,)) -> Chosen:
        """The end of a walk from the middle."""
        self.walk(lambdas, factors, None)
        return self.result(lambdas, factors)

    def chosen_for_aem(self, lambdas: Sequence[float] | None) -> Chosen:
        """For any sigma: from the noise's own, up to one that leaves only the mean error."""
        middle = (grid := lambdas or self.shares)[len(grid) // 2]
        self.walk(lambdas, NOISE_FACTORS, Point(1.0, middle))
        if self._is_promising(flat := Point(UNWEIGHTED, self.best.weight), lambdas):
            self.walk(lambdas, [UNWEIGHTED], flat)
        return self.result(lambdas, (NOISE_FACTORS[0], math.inf))

    def walk_with_weighting(self, lambdas: Sequence[float] | None, weight: float | None) -> None:
        """From one lambda, with and without weights on the residual, where either is promising."""
        grid = lambdas or self.shares
        weight = grid[_nearest(grid, weight) if weight else len(grid) // 2]
        points = [Point(UNWEIGHTED, weight), Point(LEFTOVER_FACTORS[4], weight)]
        plain, weighted = (self.error_at(point, not lambdas) for point in points)
        if weighted < plain / NOTICEABLE:
            points.reverse()
        self.walk_from(points[0], lambdas)
        if NOTICEABLE < max(plain, weighted) / (min(plain, weighted) or 1) <= PROMISING:
            self.walk_from(points[1], lambdas)

    def walk_from(self, start: Point, lambdas: Sequence[float] | None = None) -> None:
        """With weights on the residual only if `start` has them."""
        factors = [UNWEIGHTED] if start.factor == UNWEIGHTED else LEFTOVER_FACTORS
        self.walk(lambdas, factors, start, MOVES if lambdas else MOVES[:4])

    def result(self, lambdas: Sequence[float] | None, factors: Sequence[float] = ()) -> Chosen:
        """The best trial so far."""
        point = self.best
        best = self.trials[self._tried[point]]
        limits = {
            "λ": is_at_an_end(point.weight, lambdas or self.shares),
            "σ": is_at_an_end(point.factor, factors),
            "steps": best.steps > STILL_FALLING * self.images.steps,
        }
        return Chosen(
            weight=self._tried[point][1],
            steps=best.steps,
            noise_factor=point.factor,
            diverged=math.isinf(best.error),
            at_limit=tuple(name for name, reached in limits.items() if reached),
            doubts=(RUNS_AWAY,) if best.runs_away and math.isfinite(best.error) else (),
        )
