"""Reconstruct the test split with the tuned values, and follow the iterations."""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from opcorr.config.findings import Aided, Evaluation, Row, Simulation
from opcorr.evaluation.diagnostics import diagnose
from opcorr.evaluation.metrics import psnr, relative_error, ssim
from opcorr.io.stores import DATA, IMAGES, Arrays
from opcorr.operators.matrix import matrix_megabytes
from opcorr.stages.task import Lineage, Task
from opcorr.stages.tuned import Tuned

FOLLOWED_BLOCK, BLOCK = 16, 48
CURVE_POINTS = 24
CURVES = ["error", "alignment", "forward_error", "adjoint_error", "data_term"]
CURVES += ["variational_alignment", "alignment_bound"]
DIMENSIONS = (
    {"reconstruction": IMAGES, "start_gradient": IMAGES, "start_prediction": DATA}
    | dict.fromkeys(("rel_l2", "psnr", "ssim", "diverged_at"), ("batch",))
    | dict.fromkeys(CURVES, ("batch", "step"))
)


def _followed(tuned: Tuned, y: Tensor, truth: Tensor, steps: list[int]) -> dict[str, Tensor]:
    """The reconstructions, and the curves at `steps`, which may go on past the stop."""
    method, descent, weight = tuned.method, tuned.descent, tuned.chosen.weight
    start, accurate = tuned.problem.start(y), tuned.problem.accurate_method
    curves: dict[str, list[Tensor]] = defaultdict(list)
    diverged_at = torch.full((len(y),), math.inf, device=y.device)
    for state in descent.iterate(method, y, start, weight, max([tuned.chosen.steps, *steps])):
        diverged_at[state.diverged & diverged_at.isinf()] = state.step
        if state.step == tuned.chosen.steps:
            x = tuned.finish(accurate, state.x, y)
        if state.step in steps:
            penalty = weight * descent.regulariser.gradient(state.x)
            values = diagnose(method, accurate, state.x, y, penalty)
            for name, value in (values | {"error": relative_error(state.x, truth)}).items():
                curves[name].append(torch.where(state.diverged, math.nan, value))
    return {name: torch.stack(values, 1) for name, values in curves.items()} | {
        "reconstruction": x,
        "rel_l2": relative_error(x, truth),
        "diverged_at": diverged_at,
        "start_prediction": method.predict(start),
        "start_gradient": method.gradient(start, y),
    }


def _findings(task: Task, tuned: Tuned) -> Evaluation:
    settings, recipe, problem = tuned.settings, tuned.settings.recipe, tuned.problem
    # No figure shows a transfer's curves, so they need not go on past the stop.
    transfer = task.wildcards.trained_on != task.wildcards.dataset
    spread = np.append(
        np.geomspace(1, max(tuned.chosen.steps, 1) if transfer else settings.steps, CURVE_POINTS),
        np.linspace(0, tuned.chosen.steps, CURVE_POINTS),
    )
    # Without training, a method still pays for tuning; but so does the accurate one.
    paid = [
        cost
        for name, cost in task.found("tuning", Lineage).costs.items()
        if recipe.learns or (recipe.base == "matrix" and name == "operators.zarr")
    ]
    steps = tuned.chosen.steps if recipe.is_accurate else 0
    stored = sum(tensor.nbytes for tensor in problem.parts.tensors.values()) / 2**20
    return Evaluation(
        settings=Row(**dict(task.wildcards)),
        chosen=tuned.chosen,
        aids=task.found("model", Aided).aids if recipe.family else (),
        curve_steps=sorted({round(step) for step in spread}),
        followed_images=task.config.evaluation.followed_images,
        solver=settings.solver.kind,
        truth=task.found("data", Simulation).truth,
        accurate_calls_per_image=2 * (steps + settings.finish_steps),
        accurate_calls_training=sum(cost.accurate_calls for cost in paid),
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
        y, truth = (data.read(name, *edges[index : index + 2]) for name in ("data", "image"))
        steps = findings.curve_steps if edges[index] < followed else []
        tensors = _followed(tuned, tuned.problem.tensor(y), tuned.problem.tensor(truth), steps)
        blank = np.full((len(y), len(findings.curve_steps)), np.nan, np.float32)
        arrays = dict.fromkeys(CURVES, blank) | {k: v.cpu().numpy() for k, v in tensors.items()}
        x = arrays["reconstruction"]
        return arrays | {"psnr": psnr(x, truth), "ssim": ssim(x, truth)}

    task.write_blocks(len(edges) - 1, block, DIMENSIONS, findings)
