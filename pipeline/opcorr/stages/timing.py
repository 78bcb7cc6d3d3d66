"""Time a reconstruction."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from opcorr.operators.matrix import MatrixOperator, as_matrix
from opcorr.solvers.method import Linear, Method
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task
from opcorr.stages.tuned import Tuned

TIMED_STEPS = 5  # all steps cost the same, so these stand for the rest
# The quickest repeat counts. They span a while, as other users of a host slow it in bursts.
REPEATS, ENOUGH_SECONDS = 100, 1.0
Result = TypeVar("Result")


def _timed(work: Callable[[], Result], repeats: int) -> tuple[float, Result]:
    taken: list[float] = []
    while len(taken) < repeats and sum(taken) < ENOUGH_SECONDS:
        began = time.perf_counter()
        result = work()
        taken.append(time.perf_counter() - began)
    return min(taken), result


def _set_up(tuned: Tuned, medium: int, norm: float) -> tuple[Problem, Method, Linear]:
    """The accurate operator runs as configured, and not as the matrix that other stages may use."""
    here, recipe = tuned.problem.in_medium(medium), tuned.settings.recipe
    operator = here.pair.accurate.to(here.device)
    if recipe.base == "matrix":
        stored = here.accurate.operator
        operator = stored if isinstance(stored, MatrixOperator) else as_matrix(operator)
    accurate = Linear(operator, norm)
    return here, accurate if recipe.is_accurate else tuned.method(here), accurate


def run(task: Task) -> None:
    tuned, data = Tuned(task), task.store("data")
    problem, chosen, descent = tuned.problem, tuned.chosen, tuned.descent
    media = problem.media_in(data, 0, task.config.evaluation.timed_images)
    first, items = next(problem.groups(media))
    y = problem.tensor(data.read("data", items.start, items.stop))
    # One medium is set up once for all images, as part of training.
    repeats, norm = 1 if problem.media is None else 3, first.accurate_norm
    setup, (here, method, accurate) = _timed(lambda: _set_up(tuned, media[0], norm), repeats)
    setup *= problem.media is not None

    start, steps = here.start(y, tuned.descent), min(chosen.steps, TIMED_STEPS)
    solve = partial(tuned.descent.solve, method, y, start, chosen.weight)
    solve(1)  # warm up
    step = _timed(lambda: solve(steps).x.cpu(), REPEATS)[0] / max(steps, 1) / len(y)
    ends, _ = _timed(lambda: tuned.finish(method, accurate, here.start(y, descent), y).cpu(), 3)
    ends /= len(y)
    seconds = {
        "seconds": setup + step * chosen.steps * (not tuned.prior) + ends,
        "setup": setup,
        "step": step,
    }
    with task.writing_store(dict.fromkeys(seconds, ("scalar",))) as store:
        store.append({name: np.array([value]) for name, value in seconds.items()})
