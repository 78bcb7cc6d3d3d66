"""Opening a run's operators and methods from a task's inputs."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opcorr.api.pairs import build_pair
from opcorr.config.registry import Recipe
from opcorr.config.settings import Network, Solver
from opcorr.corrections.assembly import Parts, assemble
from opcorr.corrections.base import Linear, Method
from opcorr.io.tensor_files import load_tensors, nest, under
from opcorr.operators.base import Counted
from opcorr.operators.matrix import MatrixOperator
from opcorr.solvers.descent import Descent, start_image
from opcorr.stages.task import Task


def descent_of(settings: Mapping[str, Any]) -> Descent:
    return Descent.configured(Solver(**settings["solver"]))


class Problem:
    """The operators of a run, on the task's device."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.device = task.open_device()
        self.store = task.store("operators")
        self.facts = self.store.record
        self.maps = {name: self.store.read(name) for name in self.store.arrays if name != "matrix"}
        self.pair = build_pair(self.facts["settings"], self.maps)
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
        return Linear(self.accurate, self.facts["accurate_norm"])

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    def start(self, y: Tensor) -> Tensor:
        return start_image(self.approximate, y, self.pair.start_scale)

    @cached_property
    def parts(self) -> Parts:
        """Whatever the task's inputs have learned."""
        tensors: dict[str, Tensor] = {}
        network = self.task.records.get("model", {}).get("settings", self.task.settings)
        if "model" in self.task.inputs:
            tensors |= nest("weights", under("weights", load_tensors(self.task.inputs["model"])[0]))
        for name in {"fitted", "aem"} & set(self.task.inputs):
            store = self.task.store(name)
            tensors |= nest(name, {key: torch.from_numpy(store.read(key)) for key in store.arrays})
        return Parts(
            tensors,
            self.facts["accurate_norm"],
            Network(**network.get("network", {})),
            network.get("precision", "auto"),
        )

    def method(self, recipe: Recipe, noise_factor: float = 1.0) -> Method:
        if recipe.is_accurate:
            return self.accurate_method
        return assemble(recipe, self.approximate, self.parts, noise_factor)
