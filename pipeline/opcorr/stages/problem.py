"""Opening a run's operators and methods from a task's inputs."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from opcorr.api.pairs import build_pair
from opcorr.config.findings import Calibration
from opcorr.config.registry import Recipe
from opcorr.corrections.assembly import Parts, assemble
from opcorr.corrections.base import Linear, Method
from opcorr.io.tensor_files import as_tensors
from opcorr.operators.base import Counted
from opcorr.operators.matrix import MatrixOperator
from opcorr.solvers.descent import start_image
from opcorr.stages.learned import learned_arrays, maps_of, network_settings
from opcorr.stages.task import Task


class Problem:
    """The operators of a run, on the task's device."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.device = task.open_device()
        self.store, self.facts = task.store("operators"), task.found("operators", Calibration)
        self.maps = maps_of(self.store)
        self.pair = build_pair(self.facts.settings, self.maps)
        self.approximate = self.pair.approximate.to(self.device)

    @cached_property
    def accurate(self) -> Counted:
        """The accurate operator in its quickest form, with its calls charged to the task."""
        operator = self.pair.accurate
        if "matrix" in self.store:
            entries = torch.from_numpy(self.store.read("matrix"))
            operator = MatrixOperator(entries, operator.image_shape, operator.data_shape)
        counted = Counted(operator.to(self.device))
        self.task.accurate_calls = lambda: counted.calls
        return counted

    @property
    def accurate_method(self) -> Linear:
        return Linear(self.accurate, self.facts.accurate_norm)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    def start(self, y: Tensor) -> Tensor:
        return start_image(self.approximate, y, self.pair.start_scale)

    @cached_property
    def parts(self) -> Parts:
        """Whatever the task's inputs have learned."""
        tensors, settings = as_tensors(learned_arrays(self.task)), network_settings(self.task)
        return Parts(tensors, self.facts.accurate_norm, settings.network, settings.precision)

    def method(self, recipe: Recipe, noise_factor: float = 1.0) -> Method:
        if recipe.is_accurate:
            return self.accurate_method
        return assemble(recipe, self.approximate, self.parts, noise_factor)
