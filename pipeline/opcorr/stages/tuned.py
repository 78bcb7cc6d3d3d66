"""A method with the values that tuning chose for it."""

from torch import Tensor

from opcorr.io.schemas import MethodSettings, Tuning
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


class Tuned:
    def __init__(self, task: Task) -> None:
        tuning = task.found("tuning", Tuning)
        self.problem, self.settings, self.chosen = Problem(task), tuning.settings, tuning.chosen
        self.descent = self.problem.descent(self.settings.solver)

    def method(self, here: Problem) -> Method:
        return here.method(self.settings.recipe, self.chosen.noise_factor)

    def finish(self, method: Method, accurate: Linear, x: Tensor, y: Tensor) -> Tensor:
        return finished(self.settings, method, accurate, x, y, self.chosen.finish_lambda)
