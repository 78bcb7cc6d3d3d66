"""Reconstruct the test split with the tuned values, and follow the iterations."""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from opcorr.errors import Unavailable
from opcorr.evaluation.metrics import psnr, relative_error, ssim
from opcorr.evaluation.trust import diagnose
from opcorr.io.schemas import Aided, Evaluation, Row, Simulation, SurrogateTraining
from opcorr.io.stores import Arrays, Store
from opcorr.operators.calling import has_adjoint
from opcorr.operators.fitted import fitted_columns
from opcorr.operators.matrix import matrix_megabytes
from opcorr.runtime import Progress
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


def _followed(
    tuned: Tuned, here: Problem, y: Tensor, truth: Tensor, steps: list[int], diagnosed: bool
) -> dict[str, Tensor]:
    """The reconstructions, and the curves at `steps`, which may go on past the stop."""
    method, descent, weight = tuned.method(here), tuned.descent, tuned.chosen.weight
    start, accurate = here.start(y, descent), here.accurate_method
    curves: dict[str, list[Tensor]] = defaultdict(list)
    diverged_at = torch.full((len(y),), math.inf, device=y.device)
    last = max([tuned.chosen.steps, *steps])
    progress = Progress(last + 1, f"solving {len(y)} image(s):")
    for state in descent.iterate(method, y, start, weight, last):
        progress.advance()
        diverged_at[state.diverged & diverged_at.isinf()] = state.step
        if state.step <= tuned.chosen.steps:
            curves["error_by_step"].append(relative_error(state.x, truth))
        if state.step == tuned.chosen.steps:
            x = tuned.finish(method, accurate, state.x, y)
        if state.step in steps:
            penalty = weight * descent.penalty_gradient(state.x)
            values = diagnose(method, accurate, state.x, y, penalty) if diagnosed else {}
            if not has_adjoint(here.accurate):  # the bound holds for a linear A
                values.pop("alignment_bound", None)
            for name, value in (values | {"error": relative_error(state.x, truth)}).items():
                curves[name].append(torch.where(state.diverged, math.nan, value))
    return {name: torch.stack(values, 1) for name, values in curves.items()} | {
        "reconstruction": x,
        "rel_l2": relative_error(x, truth),
        "diverged_at": diverged_at,
        "of_truth": method.predict(truth),
        "start_prediction": method.predict(start),
        "start_gradient": method.gradient(start, y),
    }


def _accurate_calls(task: Task, tuned: Tuned) -> int:
    """For one image, with those that set up its medium, if it has one of its own."""
    settings, operator = tuned.settings, tuned.problem.approximate
    steps = tuned.chosen.steps * settings.recipe.is_accurate + settings.finish_steps
    calls = 2 * steps + calls_used(settings.accurate_calls)
    if "media" in task.inputs and "fitted" in task.inputs:
        depth, lateral = operator.image_shape
        calls += depth * len(fitted_columns(lateral, *fit_settings(task)))
    return calls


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
    if recipe.from_calls and recipe.is_cheap and not recipe.aem:  # it needs no check of A's adjoint
        calls = task.found("model", SurrogateTraining).calls
    stored = sum(tensor.nbytes for tensor in problem.parts.tensors.values()) / 2**20
    return Evaluation(
        settings=Row(**dict(task.wildcards)),
        chosen=tuned.chosen,
        aids=task.found("model", Aided).aids if recipe.family else (),
        curve_steps=sorted({round(step) for step in spread}),
        followed_images=task.config.evaluation.followed_images,
        solver=settings.solver.kind,
        truth=task.found("data", Simulation).truth,
        accurate_calls_per_image=_accurate_calls(task, tuned),
        accurate_calls_training=calls,
        no_diagnostics=_no_diagnostics(problem, task.store("data")),
        training_seconds=sum(cost.seconds for cost in paid),
        stored_mb=matrix_megabytes(problem.approximate) if recipe.base == "matrix" else stored,
    )


def run(task: Task) -> None:
    tuned, data = Tuned(task), task.store("data")
    findings, followed = _findings(task, tuned), task.config.evaluation.followed_images
    edges = [0]
    while edges[-1] < len(data):
        edges.append(edges[-1] + (FOLLOWED_BLOCK if edges[-1] < followed else BLOCK))

    @torch.no_grad()
    def block(index: int) -> Arrays:
        first, last = edges[index : index + 2]
        ys, truths, clean = (data.read(name, first, last) for name in ("data", "image", "clean"))

        def scored(here: Problem, items: slice) -> Arrays:
            y, truth = ys[items], truths[items]
            steps = findings.curve_steps if first + items.start < followed else []
            tensors = _followed(
                tuned, here, here.tensor(y), here.tensor(truth), steps, not findings.no_diagnostics
            )
            exact = here.tensor(clean[items])
            tensors["test_forward_error"] = relative_error(tensors.pop("of_truth"), exact)
            blank = np.full((len(y), len(findings.curve_steps)), np.nan, np.float32)
            arrays = dict.fromkeys(CURVES, blank) | {k: v.cpu().numpy() for k, v in tensors.items()}
            x = arrays["reconstruction"]
            return arrays | {"psnr": psnr(x, truth), "ssim": ssim(x, truth)}

        return tuned.problem.by_medium(tuned.problem.media_in(data, first, last), scored)

    axes = dimensions(tuned.problem.approximate)
    own = dict.fromkeys(("reconstruction", "start_gradient"), axes["image"])
    own["start_prediction"] = axes["data"]
    task.write_blocks(len(edges) - 1, block, DIMENSIONS | own, findings)
