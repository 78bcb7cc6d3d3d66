"""A method with the values that tuning chose for it."""

from torch import Tensor

from opcorr.config.findings import Tuning
from opcorr.corrections.base import Linear
from opcorr.solvers.descent import Descent
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task


class Tuned:
    def __init__(self, task: Task) -> None:
        tuning = task.found("tuning", Tuning)
        self.problem, self.settings, self.chosen = Problem(task), tuning.settings, tuning.chosen
        self.descent = Descent.configured(self.settings.solver)
        self.method = self.problem.method(self.settings.recipe, self.chosen.noise_factor)

    def finish(self, accurate: Linear, x: Tensor, y: Tensor) -> Tensor:
        """The accurate steps that end a *_then_accurate method."""
        if not (steps := self.settings.finish_steps):
            return x
        return self.descent.solve(accurate, y, x, self.chosen.finish_lambda, steps).x
