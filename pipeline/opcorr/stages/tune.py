"""Choose a method's lambda, stopping step and any other free value on the validation split."""

import logging
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from opcorr.calibration.solver import tuned_on_left_out
from opcorr.calibration.valleys import GROUP
from opcorr.config.registry import METHODS, Recipe
from opcorr.config.settings import Solver
from opcorr.errors import Unavailable
from opcorr.evaluation.metrics import relative_error
from opcorr.evaluation.trust import merged_ranges, validation_ranges
from opcorr.evaluation.tuning import (
    Search,
    Validation,
    descend_grid,
    is_at_an_end,
    lambdas_around,
)
from opcorr.io.schemas import (
    Chosen,
    FoundUnknowns,
    MethodSettings,
    Simulation,
    SurrogateTraining,
    Tuning,
    ValidationRanges,
)
from opcorr.operators.calling import has_adjoint
from opcorr.solvers.bounded import domain_around
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Method
from opcorr.solvers.regularisers import CONSTRAINTS
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task
from opcorr.stages.tuned import finished

log = logging.getLogger(__name__)

SWAMPED = 100
RULED_OUT = "the true images have values that solver.constraint rules out"
COLUMNS = ("noise_factor", "lambda", "rel_l2", "steps")
Media = list[tuple[Problem, slice]]  # each with its images


def _finish_lambda(
    settings: MethodSettings,
    media: Media,
    methods: Sequence[Method],
    images: Validation,
    x: Tensor,
    lambdas: list[float],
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

    return descend_grid(error_at, [1], lambdas)[1]


def _familiar(
    chosen: Chosen,
    media: Media,
    methods: Sequence[Method],
    images: Validation,
    x: Tensor,
    clean: Tensor,
    may_call: bool,
) -> ValidationRanges:
    each = [
        validation_ranges(
            images.descent,
            method,
            here.accurate if may_call else None,
            images.y[own],
            images.start[own],
            x[own],
            chosen,
            clean[own],
        )
        for (here, own), method in zip(media, methods, strict=True)
    ]
    return merged_ranges(each)


def _doubt_the_grid(lambdas: list[float], descent: Descent, norm: float) -> None:
    if lambdas[0] * descent.regulariser.lipschitz > SWAMPED * norm**2:
        log.warning(
            f"warning: even the least of solver.lambdas swamps an operator of norm {norm:.3g}; "
            "scale them with its square"
        )


def _on_left_out(task: Task, problem: Problem) -> Tuning:
    """For measurements with no accurate operator, and so with no images to compare with."""
    recipe, constraint = METHODS[task.wildcards.method], task.config.solver.constraint
    if recipe not in (METHODS["uncorrected"], METHODS["calibrated"]):
        raise Unavailable("there is no accurate operator")
    y = problem.tensor(task.store("data").read("data", 0, GROUP))
    return tuned_on_left_out(problem.approximate, y, recipe, constraint)


def _has_domain(problem: Problem, recipe: Recipe) -> bool:
    """Whether the method, or the accurate operator that it calls, holds only for some values."""
    if recipe.from_calls:
        return "surrogate/background" in problem.parts.tensors or not problem.facts.is_linear
    is_limited = problem.facts.settings.bounds and not has_adjoint(problem.accurate)
    return bool(is_limited) or not problem.facts.is_linear


def _chosen(search: Search, problem: Problem, recipe: Recipe) -> Chosen:
    config = problem.task.config
    lambdas = config.solver.lambdas and sorted(config.solver.lambdas)
    if recipe.aem and (factors := config.aem.noise_factors):
        return search.chosen(lambdas, sorted(factors))
    if recipe.aem:
        return search.chosen_for_aem(lambdas)
    if "surrogate/leftover/basis" not in problem.parts.tensors:
        return search.chosen(lambdas)
    search.walk_with_weighting(lambdas, None)
    return search.result(lambdas)


def _on_images(task: Task, problem: Problem) -> tuple[Tuning, np.ndarray]:
    """Also returns a row for each trial."""
    data, solver, recipe = task.store("data"), task.config.solver, METHODS[task.wildcards.method]
    fit = task.found("model", SurrogateTraining) if recipe.from_calls else None
    count = fit.held_out if fit else None  # its budget pays for no more
    y, truth, clean = (problem.tensor(data.read(n, 0, count)) for n in ("data", "image", "clean"))
    if _has_domain(problem, recipe):
        problem.domain = domain_around(truth, problem.facts.settings.bounds, solver.constraint)
    descent = problem.descent(solver)
    media = list(problem.groups(problem.media_in(data, 0, count), all_at_once=True))
    start = torch.cat([here.start(y[items], descent) for here, items in media])
    images = Validation(descent, y, start, truth, solver.steps, [items for _, items in media])
    slope = None if recipe.is_cheap or has_adjoint(problem.accurate) else problem.accurate_norm
    search = Search(images, lambda factor: [here.method(recipe, factor) for here, _ in media])
    chosen = _chosen(search, problem, recipe)
    if solver.lambdas:
        _doubt_the_grid(sorted(solver.lambdas), descent, problem.facts.accurate_norm)
    settings = MethodSettings(
        recipe=recipe,
        solver=Solver(**vars(solver)),
        steps=solver.steps,
        finish_steps=solver.finish_steps if recipe.accurate_finish else 0,
        accurate_calls=solver.accurate_calls if recipe.refined else 0,
    )
    found = (media, search.methods(chosen.noise_factor), images, search.best_x)
    if recipe.is_finished:
        lambdas = sorted(solver.lambdas or lambdas_around(problem.accurate_norm**2, truth))
        weight = _finish_lambda(settings, *found, lambdas)
        limit = ["the accurate steps' λ"] if is_at_an_end(weight, lambdas) else []
        chosen = chosen.model_copy(
            update={"finish_lambda": weight, "at_limit": (*chosen.at_limit, *limit)}
        )
    tuning = Tuning(
        settings=settings,
        chosen=chosen if recipe.learns else chosen.model_copy(update={"doubts": ()}),
        familiar=_familiar(
            chosen, *found, clean, may_call=not fit and has_adjoint(problem.accurate)
        ),
        slope=slope,
        domain=problem.domain,
    )
    is_ruled_out = not torch.equal(CONSTRAINTS[solver.constraint].project(truth), truth)
    ruled_out = RULED_OUT if is_ruled_out and solver.constraint != "none" else None
    tuning = (tuning.with_errors(fit.errors) if fit else tuning).with_doubts(ruled_out)
    rows = [(*key, stop.error, stop.steps) for key, stop in search.trials.items()]
    return tuning, np.array(rows)


def run(task: Task) -> None:
    if task.found("data", Simulation).has_images:
        tuning, table = _on_images(task, Problem(task))
    else:
        tuning = _on_left_out(task, Problem(task))
        table = np.array([(1.0, tuning.chosen.weight, np.nan, tuning.chosen.steps)])
    if "unknowns" in task.inputs:
        tuning = tuning.with_doubts(*task.found("unknowns", FoundUnknowns).doubts)
    with task.writing_store(dict.fromkeys(COLUMNS, ("trial",)), tuning) as store:
        store.append(dict(zip(COLUMNS, table.T, strict=True)))
