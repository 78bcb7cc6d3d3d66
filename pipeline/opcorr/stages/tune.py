"""Choose a method's lambda, stopping step and any other free value on the validation split."""

import logging
import math
from functools import cache, lru_cache

import numpy as np
import torch
from torch import Tensor

from opcorr.config.registry import METHODS
from opcorr.config.settings import Solver
from opcorr.evaluation.metrics import relative_error
from opcorr.evaluation.trust import validation_ranges
from opcorr.evaluation.tuning import BestStop, Validation, descend_grid, is_at_an_end
from opcorr.io.schemas import Chosen, MethodSettings, Tuning, ValidationRanges
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Method
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task
from opcorr.stages.tuned import finished

log = logging.getLogger(__name__)

SWAMPED = 100
STILL_FALLING = 0.9  # a stop this close to the limit was set by it
COLUMNS = ("noise_factor", "lambda", "rel_l2", "steps")
Media = list[tuple[Problem, slice]]  # each with its images


def _finish_lambda(
    settings: MethodSettings, media: Media, methods: list[Method], images: Validation, x: Tensor
) -> float:
    @cache
    def error_at(_: float, weight: float) -> float:
        ends = [
            finished(settings, method, here.accurate_method, x[items], images.y[items], weight)
            for (here, items), method in zip(media, methods, strict=True)
        ]
        error = float(relative_error(torch.cat(ends), images.truth).mean())
        log.info("lambda %g of the accurate calls: error %.4f", weight, error)
        return error

    return descend_grid(error_at, [1], sorted(settings.solver.lambdas))[1]


def _familiar(
    chosen: Chosen, media: Media, methods: list[Method], images: Validation, x: Tensor
) -> ValidationRanges:
    each = [
        validation_ranges(
            images.descent, method, here.accurate, images.y[own], images.start[own], x[own], chosen
        )
        for (here, own), method in zip(media, methods, strict=True)
    ]
    return ValidationRanges(
        residual=max(ranges["residual"] for ranges in each),
        alignment=min(ranges["alignment"] for ranges in each),
        peak=float(np.median([ranges["peak"] for ranges in each])),
    )


def _doubt_the_grid(lambdas: list[float], descent: Descent, norm: float) -> None:
    if lambdas[0] * descent.regulariser.lipschitz > SWAMPED * norm**2:
        log.warning(
            "warning: even the least of solver.lambdas swamps an operator of norm %.3g; scale them "
            "with its square",
            norm,
        )


def run(task: Task) -> None:
    problem, data, solver = Problem(task), task.store("data"), task.config.solver
    recipe, descent = METHODS[task.wildcards.method], problem.descent(solver)
    y, truth = (problem.tensor(data.read(name)) for name in ("data", "image"))
    media = list(problem.groups(problem.media_in(data), all_at_once=True))
    start = torch.cat([here.start(y[items], descent) for here, items in media])
    images = Validation(descent, y, start, truth, solver.steps, [items for _, items in media])
    lambdas = sorted(solver.lambdas)
    factors = sorted(task.config.aem.noise_factors) if recipe.aem else [1.0]
    methods = lru_cache(3)(lambda factor: [here.method(recipe, factor) for here, _ in media])
    trials: dict[tuple[float, float], BestStop] = {}
    best_x = images.start

    def error_at(factor: float, weight: float) -> float:
        nonlocal best_x
        if (factor, weight) not in trials:
            to_beat = min((found.error for found in trials.values()), default=math.inf)
            found, x = images.trial(methods(factor), weight, to_beat)
            trials[factor, weight], best_x = found, x if found.error < to_beat else best_x
            noise = f", noise factor {factor:g}" if recipe.aem else ""
            log.info("lambda %g%s: error %.4f at step %d", weight, noise, found.error, found.steps)
        return trials[factor, weight].error

    factor, weight = descend_grid(error_at, factors, lambdas)
    best = trials[factor, weight]
    _doubt_the_grid(lambdas, descent, problem.facts.accurate_norm)
    settings = MethodSettings(
        recipe=recipe,
        solver=Solver(**vars(solver)),
        steps=solver.steps,
        finish_steps=solver.finish_steps if recipe.accurate_finish else 0,
        accurate_calls=solver.accurate_calls if recipe.refined else 0,
    )
    finishes, found = recipe.is_finished, (methods(factor), images, best_x)
    finish_weight = _finish_lambda(settings, media, *found) if finishes else 0.0
    limits = {
        "λ": is_at_an_end(weight, lambdas),
        "σ": is_at_an_end(factor, factors),
        "steps": best.steps > STILL_FALLING * solver.steps,
        "the accurate steps' λ": finishes and is_at_an_end(finish_weight, lambdas),
    }
    chosen = Chosen(
        weight=weight,
        steps=best.steps,
        noise_factor=factor,
        finish_lambda=finish_weight,
        diverged=math.isinf(best.error),
        at_limit=tuple(name for name, reached in limits.items() if reached),
    )
    findings = Tuning(settings=settings, chosen=chosen, familiar=_familiar(chosen, media, *found))
    table = np.array([(*key, found.error, found.steps) for key, found in trials.items()])
    with task.writing_store(dict.fromkeys(COLUMNS, ("trial",)), findings) as store:
        store.append(dict(zip(COLUMNS, table.T, strict=True)))
