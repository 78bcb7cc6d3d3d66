"""Choose a method's lambda, stopping step and any other free value on the validation split."""

import logging
import math
from functools import cache, lru_cache, partial

import numpy as np
from torch import Tensor

from opcorr.config.findings import Chosen, MethodSettings, Tuning
from opcorr.config.registry import METHODS
from opcorr.config.settings import Solver
from opcorr.evaluation.metrics import relative_error
from opcorr.evaluation.trust import familiar_ranges
from opcorr.evaluation.tuning import Trial, Validation, descend_grid, is_at_an_end
from opcorr.solvers.descent import Descent
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task

log = logging.getLogger(__name__)

SWAMPED = 100
STILL_FALLING = 0.9  # a stop this close to the limit was set by it
COLUMNS = ("noise_factor", "lambda", "rel_l2", "steps")


def _finish_lambda(problem: Problem, images: Validation, x: Tensor, solver: Solver) -> float:
    @cache
    def error_at(_: float, weight: float) -> float:
        accurate, steps = problem.accurate_method, solver.finish_steps
        last = images.descent.solve(accurate, images.y, x, weight, steps)
        return float(relative_error(last.x, images.truth).mean())

    return descend_grid(error_at, [1], sorted(solver.lambdas))[1]


def _doubt_the_grid(lambdas: list[float], descent: Descent, norm: float) -> None:
    if lambdas[0] * descent.regulariser.lipschitz > SWAMPED * norm**2:
        log.warning(
            "warning: even the least of solver.lambdas swamps an operator of norm %.3g; scale them "
            "with its square",
            norm,
        )


def run(task: Task) -> None:
    problem, data, solver = Problem(task), task.store("data"), task.config.solver
    recipe, descent = METHODS[task.wildcards.method], Descent.configured(solver)
    y, truth = (problem.tensor(data.read(name)) for name in ("data", "image"))
    images = Validation(descent, y, problem.start(y), truth, solver.steps)
    lambdas = sorted(solver.lambdas)
    factors = sorted(task.config.aem.noise_factors) if recipe.aem else [1.0]
    method = lru_cache(maxsize=3)(partial(problem.method, recipe))
    trials: dict[tuple[float, float], Trial] = {}
    best_x = images.start

    def error_at(factor: float, weight: float) -> float:
        nonlocal best_x
        if (factor, weight) not in trials:
            to_beat = min((found.error for found in trials.values()), default=math.inf)
            found, x = images.trial(method(factor), weight, to_beat)
            trials[factor, weight], best_x = found, x if found.error < to_beat else best_x
            noise = f", noise factor {factor:g}" * recipe.aem
            log.info("lambda %g%s: error %.4f at step %d", weight, noise, found.error, found.steps)
        return trials[factor, weight].error

    factor, weight = descend_grid(error_at, factors, lambdas)
    best = trials[factor, weight]
    _doubt_the_grid(lambdas, descent, problem.facts.accurate_norm)
    finish_steps = solver.finish_steps if recipe.accurate_finish else 0
    finish_weight = _finish_lambda(problem, images, best_x, solver) if finish_steps else 0.0
    limits = {
        "λ": is_at_an_end(weight, lambdas),
        "σ": is_at_an_end(factor, factors),
        "steps": best.steps > STILL_FALLING * solver.steps,
        "the accurate steps' λ": finish_steps and is_at_an_end(finish_weight, lambdas),
    }
    chosen = Chosen(
        weight=weight,
        steps=best.steps,
        noise_factor=factor,
        finish_lambda=finish_weight,
        diverged=math.isinf(best.error),
        at_limit=tuple(name for name, reached in limits.items() if reached),
    )
    settings = MethodSettings(
        recipe=recipe, solver=Solver(**vars(solver)), steps=solver.steps, finish_steps=finish_steps
    )
    familiar = familiar_ranges(
        descent, method(factor), problem.accurate, y, images.start, best_x, chosen
    )
    findings = Tuning(settings=settings, chosen=chosen, familiar=familiar)
    table = np.array([(*key, found.error, found.steps) for key, found in trials.items()])
    with task.writing_store(dict.fromkeys(COLUMNS, ("trial",)), findings) as store:
        store.append(dict(zip(COLUMNS, table.T, strict=True)))
