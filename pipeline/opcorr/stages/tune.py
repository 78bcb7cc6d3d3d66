"""Choose a method's lambda, stopping step and any other free value on the validation split."""

import logging
import math
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from torch import Tensor

from opcorr.config.registry import Recipe
from opcorr.corrections.base import Method
from opcorr.evaluation.metrics import relative_error
from opcorr.evaluation.trust import familiar_ranges
from opcorr.evaluation.tuning import Trial, descend_grid, trial
from opcorr.stages.problem import Problem, descent_of
from opcorr.stages.task import Task

log = logging.getLogger(__name__)

SWAMPED = 100
COLUMNS = ("noise_factor", "lambda", "rel_l2", "steps")


def _finish_lambda(problem: Problem, y: Tensor, x: Tensor, truth: Tensor) -> float:
    settings = problem.task.settings

    @cache
    def error_at(weight: float) -> float:
        last = descent_of(settings).solve(
            problem.accurate_method, y, x, weight, settings["finish_steps"]
        )
        return float(relative_error(last.x, truth).mean())

    return descend_grid(error_at, settings["lambdas"])


def run(task: Task) -> None:
    settings, problem, data = task.settings, Problem(task), task.store("data")
    y, truth = (problem.tensor(data.read(name)) for name in ("data", "image"))
    start, descent = problem.start(y), descent_of(settings)
    trials: dict[tuple[float, float], Trial] = {}
    best_lambda: dict[float, float] = {}

    @lru_cache(maxsize=1)
    def method(factor: float) -> Method:
        return problem.method(Recipe(**settings["recipe"]), factor)

    def error_at(factor: float, weight: float) -> float:
        if (factor, weight) not in trials:
            found = trial(descent, method(factor), y, start, truth, weight, settings["steps"])
            noise = f", noise factor {factor:g}" * settings["recipe"]["aem"]
            log.info("lambda %g%s: error %.4f at step %d", weight, noise, found.error, found.steps)
            trials[factor, weight] = found
        return trials[factor, weight].error

    def error_at_best_lambda(factor: float) -> float:
        if factor not in best_lambda:
            last = next(reversed(best_lambda.values()), None)
            best_lambda[factor] = descend_grid(partial(error_at, factor), settings["lambdas"], last)
        return error_at(factor, best_lambda[factor])

    factor = descend_grid(error_at_best_lambda, settings["noise_factors"])
    weight = best_lambda[factor]
    best = trials[factor, weight]
    chosen: dict[str, Any] = {"lambda": weight, "steps": best.steps, "noise_factor": factor}
    chosen["diverged"] = math.isinf(best.error)
    curvature = min(settings["lambdas"]) * descent.regulariser.lipschitz
    if curvature > SWAMPED * problem.facts["accurate_norm"] ** 2:
        log.warning(
            "warning: even the least of solver.lambdas swamps an operator of norm %.3g; scale them "
            "with its square",
            problem.facts["accurate_norm"],
        )
    elif len(settings["lambdas"]) > 2 and weight in (
        settings["lambdas"][0],
        settings["lambdas"][-1],
    ):
        log.info("the best lambda, %g, lies at the end of solver.lambdas", weight)
    x = descent.solve(method(factor), y, start, weight, best.steps).x
    if settings["finish_steps"]:
        chosen["finish_lambda"] = _finish_lambda(problem, y, x, truth)
    familiar = familiar_ranges(descent, method(factor), problem.accurate, y, start, x, chosen)
    table = np.array([(*key, found.error, found.steps) for key, found in trials.items()])
    with task.writing_store(
        dict.fromkeys(COLUMNS, ("trial",)), {"chosen": chosen, "familiar": familiar}
    ) as store:
        store.append(dict(zip(COLUMNS, table.T, strict=True)))
