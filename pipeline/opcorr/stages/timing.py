"""Time a reconstruction."""

import time
from collections.abc import Callable

import numpy as np
from torch import Tensor

from opcorr.corrections.base import Linear
from opcorr.operators.matrix import MatrixOperator, as_matrix
from opcorr.stages.task import Task
from opcorr.stages.tuned import Tuned

TIMED_STEPS = 5  # all steps cost the same, so these stand for the rest
# The quickest repeat counts. They span a while, as other users of a host slow it in bursts.
REPEATS, ENOUGH_SECONDS = 100, 1.0


def run(task: Task) -> None:
    tuned = Tuned(task)
    problem, recipe, chosen = tuned.problem, tuned.settings.recipe, tuned.chosen
    # The accurate operator runs as configured, and not as the matrix that other stages may use.
    operator = problem.pair.accurate.to(problem.device)
    if recipe.base == "matrix":
        stored = problem.accurate.operator
        operator = stored if isinstance(stored, MatrixOperator) else as_matrix(operator)
    accurate = Linear(operator, problem.facts.accurate_norm)
    method = accurate if recipe.is_accurate else tuned.method
    y = problem.tensor(task.store("data").read("data", 0, task.config.evaluation.timed_images))

    def seconds(work: Callable[[], Tensor], repeats: int) -> float:
        taken: list[float] = []
        while len(taken) < repeats and sum(taken) < ENOUGH_SECONDS:
            began = time.perf_counter()
            work().cpu()
            taken.append(time.perf_counter() - began)
        return min(taken)

    start, steps = problem.start(y), min(chosen.steps, TIMED_STEPS)
    tuned.descent.solve(method, y, start, chosen.weight, 1)  # warm up
    solving = seconds(
        lambda: tuned.descent.solve(method, y, start, chosen.weight, steps).x, REPEATS
    )
    ends = seconds(lambda: tuned.finish(accurate, problem.start(y), y), 3)
    whole = solving * chosen.steps / max(steps, 1) + ends
    with task.writing_store({"seconds": ("scalar",)}) as store:
        store.append({"seconds": np.array([whole / len(y)])})
