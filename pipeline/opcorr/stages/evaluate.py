"""Reconstruct the test split with the tuned values, and follow the iterations."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from opcorr.calibration import left_out
from opcorr.config.registry import PRIOR_STAGES, Recipe
from opcorr.errors import Unavailable
from opcorr.evaluation.metrics import psnr, relative_error, ssim
from opcorr.evaluation.trust import diagnose
from opcorr.io.schemas import Aided, Evaluation, PriorRound, Row, Simulation, SurrogateTraining
from opcorr.io.stores import Arrays, Store
from opcorr.operators.calling import has_adjoint
from opcorr.operators.fitted import fitted_columns
from opcorr.operators.matrix import matrix_megabytes
from opcorr.runtime import Progress
from opcorr.solvers.method import Masked, Method
from opcorr.solvers.refinement import calls_used
from opcorr.stages.problem import Problem, fit_settings
from opcorr.stages.task import Lineage, Task
from opcorr.stages.tuned import Tuned
from opcorr.training.samples import dimensions

FOLLOWED_BLOCK, BLOCK = 16, 48
CURVES = ["error", "alignment", "forward_error", "adjoint_error", "data_term"]
CURVES += ["variational_alignment", "alignment_bound"]
SCORES = ("rel_l2", "psnr", "ssim", "diverged_at", "medium", "test_forward_error")
DIMENSIONS: dict[str, tuple[str, ...]] = dict.fromkeys(SCORES, ("batch",))
DIMENSIONS |= dict.fromkeys(CURVES, ("batch", "step")) | {"error_by_step": ("batch", "every_step")}


def _no_diagnostics(problem: Problem, data: Store) -> str:
    """Why the method's gradient cannot be compared with A's, if it cannot."""
    try:
        if not has_adjoint(problem.accurate):
            x, y = (problem.tensor(data.read(name, 0, 1)) for name in ("image", "data"))
            problem.accurate.pull_back(x, y)
    except Unavailable as lack:
        return str(lack)
    return ""


def _leaving_out(method: Method, y: Tensor) -> tuple[Method, Tensor, Callable[[Tensor], Tensor]]:
    """The method and the data on the kept samples, and the score of images on the others."""
    kept = left_out.kept_samples(y)
    masked = Masked(method, kept, method.lipschitz)
    return masked, y * kept, lambda x: left_out.scores(method.predict(x) - y, y, kept)


def _followed(
    tuned: Tuned, here: Problem, y: Tensor, truth: Tensor | None, steps: list[int], diagnosed: bool
) -> dict[str, Tensor]:
    """The reconstructions, and the curves at `steps`, which may go on past the stop.

    With no truth, some samples are left out, and the error is that of their prediction.
    """
    method, descent, weight = tuned.method(here), tuned.descent, tuned.chosen.weight
    if truth is None:
        method, y, error_of = _leaving_out(method, y)
    else:
        error_of = partial(relative_error, truth=truth)
    start, accurate = here.start(y, descent), here.accurate_method
    curves: dict[str, list[Tensor]] = defaultdict(list)
    diverged_at = torch.full((len(y),), math.inf, device=y.device)
    last = max([tuned.chosen.steps, *steps])
    progress = Progress(last + 1, f"solving {len(y)} image(s):")
    for state in descent.iterate(method, y, start, weight, last):
        progress.advance()
        diverged_at[state.diverged & diverged_at.isinf()] = state.step
        if state.step <= tuned.chosen.steps:
            curves["error_by_step"].append(error_of(state.x))
        if state.step == tuned.chosen.steps:
            x = tuned.finish(method, accurate, state.x, y)
        if state.step in steps:
            penalty = weight * descent.penalty_gradient(state.x)
            values = diagnose(method.unweighted, accurate, state.x, y, penalty) if diagnosed else {}
            if not has_adjoint(here.accurate):  # the bound holds for a linear A
                values.pop("alignment_bound", None)
            for name, value in (values | {"error": error_of(state.x)}).items():
                curves[name].append(torch.where(state.diverged, math.nan, value))
    return {name: torch.stack(values, 1) for name, values in curves.items()} | {
        "reconstruction": x,
        "rel_l2": error_of(x),
        "diverged_at": diverged_at,
        "start_prediction": method.predict(start),
        "start_gradient": method.gradient(start, y),
    }


def _without_truth(tuned: Tuned, here: Problem, y: Tensor) -> dict[str, np.ndarray]:
    """The images to keep are from all samples, and no score that needs a truth applies."""
    start, chosen = here.start(y, tuned.descent), tuned.chosen
    x = tuned.descent.solve(tuned.method(here), y, start, chosen.weight, chosen.steps).x
    blank = np.full(len(y), np.nan, np.float32)
    scores = dict.fromkeys(("psnr", "ssim", "test_forward_error"), blank)
    return {"reconstruction": x.cpu().numpy(), **scores}


def _accurate_calls(task: Task, tuned: Tuned) -> int:
    """For one image, with those that set up its medium, if it has one of its own."""
    settings, operator = tuned.settings, tuned.problem.approximate
    steps = tuned.chosen.steps * settings.recipe.is_accurate + settings.finish_steps
    if tuned.prior and settings.recipe.is_accurate:
        steps += PRIOR_STAGES * (tuned.prior.facts.steps + 1)
    calls = 2 * steps + calls_used(settings.accurate_calls)
    if "media" in task.inputs and "fitted" in task.inputs:
        depth, lateral = operator.image_shape
        calls += depth * len(fitted_columns(lateral, *fit_settings(task)))
    return calls


def _priors_calls(task: Task, recipe: Recipe) -> int:
    """Beyond those of its method, which may have learned from the same pairs."""
    if recipe.is_accurate:
        costs = task.found("prior", Lineage).costs
        return sum(cost.accurate_calls for name, cost in costs.items() if "/priors/" in name)
    return 0 if recipe.family or recipe.aem else task.found("prior", PriorRound).pairs


def _findings(task: Task, tuned: Tuned) -> Evaluation:
    settings, recipe, problem = tuned.settings, tuned.settings.recipe, tuned.problem
    # No figure shows a transfer's curves, so they need not go on past the stop.
    transfer = task.wildcards.trained_on != task.wildcards.dataset
    points = task.config.evaluation.curve_points
    spread = np.append(
        np.geomspace(1, max(tuned.chosen.steps, 1) if transfer else settings.steps, points),
        np.linspace(0, tuned.chosen.steps, points),
    )
    # Without training, a method still pays for tuning; but so does the accurate one.
    once = recipe.base == "matrix" and problem.media is None
    paid = [
        cost
        for name, cost in task.found("tuning", Lineage).costs.items()
        if recipe.learns or (once and name == "operators.zarr")
    ]
    calls = sum(cost.accurate_calls for cost in paid)
    is_plain = recipe.is_cheap and not recipe.aem and recipe.base != "calibrated"
    if recipe.from_calls and is_plain:  # it needs no check of A's adjoint
        calls = task.found("model", SurrogateTraining).calls
    seconds, chosen = sum(cost.seconds for cost in paid), tuned.chosen
    if tuned.prior:
        costs = task.found("prior", Lineage).costs
        seconds += sum(cost.seconds for name, cost in costs.items() if "/priors/" in name)
        calls += _priors_calls(task, recipe)
        doubts = (*chosen.doubts, *filter(None, [tuned.prior.facts.doubt]))
        chosen = chosen.model_copy(update={"doubts": doubts})
    stored = sum(tensor.nbytes for tensor in problem.parts.tensors.values()) / 2**20
    return Evaluation(
        settings=Row(**dict(task.wildcards)),
        chosen=chosen,
        aids=task.found("model", Aided).aids if recipe.family else (),
        curve_steps=sorted({round(step) for step in spread}),
        followed_images=task.config.evaluation.followed_images,
        solver=settings.solver.kind,
        truth=task.found("data", Simulation).truth,
        accurate_calls_per_image=_accurate_calls(task, tuned),
        accurate_calls_training=calls,
        no_diagnostics=_no_diagnostics(problem, task.store("data")),
        training_seconds=seconds,
        stored_mb=matrix_megabytes(problem.approximate) if recipe.base == "matrix" else stored,
    )


def run(task: Task) -> None:
    tuned, data = Tuned(task), task.store("data")
    findings, followed = _findings(task, tuned), task.config.evaluation.followed_images
    has_images, edges = task.found("data", Simulation).has_images, [0]
    while edges[-1] < len(data):
        edges.append(edges[-1] + (FOLLOWED_BLOCK if edges[-1] < followed else BLOCK))

    @torch.no_grad()
    def block(index: int) -> Arrays:
        first, last = edges[index : index + 2]
        ys, truths, clean = (data.read(name, first, last) for name in ("data", "image", "clean"))

        def scored(here: Problem, items: slice) -> Arrays:
            y, truth = here.tensor(ys[items]), here.tensor(truths[items]) if has_images else None
            steps = findings.curve_steps if first + items.start < followed else []
            tensors = _followed(tuned, here, y, truth, steps, not findings.no_diagnostics)
            arrays = {name: values.cpu().numpy() for name, values in tensors.items()}
            blank = np.full((len(y), len(findings.curve_steps)), np.nan, np.float32)
            arrays = dict.fromkeys(CURVES, blank) | arrays
            if truth is None:
                return arrays | _without_truth(tuned, here, y)
            missed = relative_error(tuned.method(here).predict(truth), here.tensor(clean[items]))
            pair = arrays["reconstruction"], truths[items]
            scores = {"psnr": psnr(*pair), "ssim": ssim(*pair)}
            return arrays | scores | {"test_forward_error": missed.cpu().numpy()}

        return tuned.problem.by_medium(tuned.problem.media_in(data, first, last), scored)

    axes = dimensions(tuned.problem.approximate)
    own = dict.fromkeys(("reconstruction", "start_gradient"), axes["image"])
    own["start_prediction"] = axes["data"]
    task.write_blocks(len(edges) - 1, block, DIMENSIONS | own, findings)
