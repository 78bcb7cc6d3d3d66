"""A method with the values that tuning chose for it."""

import torch
from torch import Tensor

from opcorr.corrections.model import Model
from opcorr.corrections.prior_stages import Stages
from opcorr.io.schemas import MethodSettings, PriorRound, Tuning
from opcorr.io.tensor_files import load_tensors
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear, Method
from opcorr.solvers.refinement import refine
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task


def finished(
    settings: MethodSettings, method: Method, accurate: Linear, x: Tensor, y: Tensor, weight: float
) -> Tensor:
    """After the accurate calls that end a *_then_accurate or a *_plus_accurate method."""
    descent = Descent.configured(settings.solver, x.ndim - 1)
    if calls := settings.accurate_calls:
        return refine(descent, accurate.operator, method.linear, y, x, weight, calls)
    return descent.solve(accurate, y, x, weight, settings.finish_steps).x


def stages_of(task: Task, device: torch.device) -> Stages:
    facts = task.found("prior", PriorRound).prior
    return Stages.stored(facts, load_tensors(task.path("prior"))[0], device)


class Tuned:
    def __init__(self, task: Task) -> None:
        tuning = task.found("tuning", Tuning)
        self.problem, self.settings, self.chosen = Problem(task), tuning.settings, tuning.chosen
        self.familiar = tuning.familiar
        self.descent = self.problem.descent(self.settings.solver)
        self.prior = stages_of(task, self.problem.device) if "prior" in task.inputs else None

    def method(self, here: Problem) -> Method:
        return here.method(self.settings.recipe, self.chosen.noise_factor)

    def model(self, method: Method) -> Model:
        """It takes the run's data in their own unit, as tuning did."""
        problem, chosen = self.problem, self.chosen
        solver = self.descent, chosen.weight, chosen.steps, problem.start_scale
        return Model(method, problem.approximate, None, *solver, familiar=self.familiar, unit=1.0)

    def finish(self, method: Method, accurate: Linear, x: Tensor, y: Tensor) -> Tensor:
        """The final images, from those at the stopping step. A prior begins anew."""
        if self.prior:
            return self.prior.solved(self.model(method), y, self.chosen.weight)[0].x
        return finished(self.settings, method, accurate, x, y, self.chosen.finish_lambda)
