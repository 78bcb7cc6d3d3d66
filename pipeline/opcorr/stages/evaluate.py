"""Reconstruct the test split with the tuned values, follow the iterations, and time them."""

import math
import time
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opcorr.config.registry import Recipe
from opcorr.corrections.base import Linear
from opcorr.evaluation.diagnostics import diagnose
from opcorr.evaluation.metrics import psnr, relative_error, ssim
from opcorr.io.stores import DATA, IMAGES, Arrays
from opcorr.operators.matrix import MatrixOperator, as_matrix, matrix_megabytes
from opcorr.stages.problem import Problem, descent_of
from opcorr.stages.task import Task

BLOCK = 16
CURVE_POINTS = 24
CURVES = ["error", "alignment", "forward_error", "adjoint_error", "data_term"]
CURVES += ["variational_alignment", "alignment_bound"]
DIMENSIONS = (
    {"reconstruction": IMAGES, "start_gradient": IMAGES, "start_prediction": DATA}
    | dict.fromkeys(("rel_l2", "psnr", "ssim", "diverged_at", "seconds"), ("batch",))
    | dict.fromkeys(CURVES, ("batch", "step"))
)


class Evaluation:
    def __init__(self, task: Task) -> None:
        self.task, self.problem, self.data = task, Problem(task), task.store("data")
        self.tuning, self.chosen = (task.records["tuning"][key] for key in ("settings", "chosen"))
        self.recipe, self.descent = Recipe(**self.tuning["recipe"]), descent_of(self.tuning)
        self.method = self.problem.method(self.recipe, self.chosen["noise_factor"])
        last, stop = self.tuning["steps"], self.chosen["steps"]
        spread = [*np.geomspace(1, last, CURVE_POINTS), *np.linspace(0, stop, CURVE_POINTS)]
        self.curve_steps = sorted({round(step) for step in spread})

    def finish(self, accurate: Linear, x: Tensor, y: Tensor) -> Tensor:
        if not self.tuning["finish_steps"]:
            return x
        return self.descent.solve(
            accurate, y, x, self.chosen["finish_lambda"], self.tuning["finish_steps"]
        ).x

    def seconds_per_image(self) -> float:
        """Of a whole reconstruction. The accurate operator runs as configured, not as a matrix."""
        problem = self.problem
        operator = problem.pair.accurate.to(problem.device)
        if self.recipe.base == "matrix":
            stored = problem.accurate.operator
            operator = stored if isinstance(stored, MatrixOperator) else as_matrix(operator)
        accurate = Linear(operator, problem.facts["accurate_norm"])
        method = accurate if self.recipe.is_accurate else self.method
        y = problem.tensor(self.data.read("data", 0, self.task.settings["timed_images"]))
        self.descent.solve(method, y, problem.start(y), self.chosen["lambda"], 1)  # warm up
        began = time.perf_counter()
        x = self.descent.solve(
            method, y, problem.start(y), self.chosen["lambda"], self.chosen["steps"]
        ).x
        self.finish(accurate, x, y).cpu()
        return (time.perf_counter() - began) / len(y)

    @torch.no_grad()
    def block(self, index: int) -> Arrays:
        problem, weight = self.problem, self.chosen["lambda"]
        y, truth = (
            problem.tensor(self.data.read(name, index * BLOCK, (index + 1) * BLOCK))
            for name in ("data", "image")
        )
        start, accurate = problem.start(y), problem.accurate_method
        curves: dict[str, list[Tensor]] = defaultdict(list)
        diverged_at = torch.full((len(y),), math.inf, device=y.device)
        for state in self.descent.iterate(self.method, y, start, weight, self.tuning["steps"]):
            diverged_at[state.diverged & diverged_at.isinf()] = state.step
            if state.step == self.chosen["steps"]:
                x = self.finish(accurate, state.x, y)
            if state.step in self.curve_steps:
                penalty = weight * self.descent.regulariser.gradient(state.x)
                values = diagnose(self.method, accurate, state.x, y, penalty)
                for name, value in (values | {"error": relative_error(state.x, truth)}).items():
                    curves[name].append(torch.where(state.diverged, math.nan, value))
        tensors = {name: torch.stack(values, 1) for name, values in curves.items()} | {
            "reconstruction": x,
            "rel_l2": relative_error(x, truth),
            "diverged_at": diverged_at,
            "start_prediction": self.method.predict(start),
            "start_gradient": self.method.gradient(start, y),
        }
        arrays = {name: values.cpu().numpy() for name, values in tensors.items()}
        images = (arrays["reconstruction"], truth.cpu().numpy())
        seconds = np.full(len(y), self.seconds_per_image() if index == 0 else math.nan)
        return arrays | {"psnr": psnr(*images), "ssim": ssim(*images), "seconds": seconds}

    def findings(self) -> dict[str, Any]:
        costs = self.task.records["tuning"]["costs"]
        # Without training, a method still pays for tuning; but so does the accurate one.
        paid = [
            cost
            for name, cost in costs.items()
            if self.recipe.learns or (self.recipe.base == "matrix" and name == "operators.zarr")
        ]
        steps = self.chosen["steps"] if self.recipe.is_accurate else 0
        stored = sum(tensor.nbytes for tensor in self.problem.parts.tensors.values()) / 2**20
        return {
            "chosen": self.chosen,
            "curve_steps": self.curve_steps,
            "solver": self.tuning["solver"]["kind"],
            "truth": self.data.record["truth"],
            "accurate_calls_per_image": 2 * (steps + self.tuning["finish_steps"]),
            "training_seconds": sum(seconds for seconds, _ in paid),
            "accurate_calls_training": sum(calls for _, calls in paid),
            "stored_mb": matrix_megabytes(self.problem.approximate)
            if self.recipe.base == "matrix"
            else stored,
        }


def run(task: Task) -> None:
    evaluation = Evaluation(task)
    count = math.ceil(len(evaluation.data) / BLOCK)
    task.write_blocks(count, evaluation.block, DIMENSIONS, evaluation.findings())
