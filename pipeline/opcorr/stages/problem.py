"""Opening a run's operators and methods from a task's inputs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from opcorr.config.registry import FITTED, Recipe
from opcorr.config.settings import Solver
from opcorr.corrections.assembly import Parts, assemble
from opcorr.errors import InputError, Unavailable
from opcorr.io.schemas import Calibration, MediaFacts, Tuning
from opcorr.io.stores import Arrays, Store
from opcorr.io.tensor_files import as_tensors, under
from opcorr.operators.base import Operator
from opcorr.operators.calling import UserOperator, has_adjoint
from opcorr.operators.fitted import fit_kernel
from opcorr.operators.matrix import MatrixOnceRepaid, MatrixOperator, matrix_megabytes
from opcorr.operators.measures import Counted, check_gradient, operator_norm, slope_norm
from opcorr.operators.pairs import build_pair
from opcorr.operators.remembered import Remembered
from opcorr.operators.spaces import Space, probe
from opcorr.solvers.bounded import first_images, within
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear, Method
from opcorr.stages.learned import cheap_norm, learned_arrays, maps_of, network_settings
from opcorr.stages.task import Task


class Problem:
    """The operators of a run, on the task's device."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.device = task.open_device()
        self.store, self.facts = task.store("operators"), task.found("operators", Calibration)
        self.tuning = task.found("tuning", Tuning) if "tuning" in task.inputs else None
        self.domain = self.tuning.domain if self.tuning else None  # tuning itself sets it
        self.pair = build_pair(self.facts.settings, self.maps)
        if "unknowns" in task.inputs:
            self.pair = self.pair.calibrated(under("values", self.parts.tensors))
        self.approximate = self.pair.approximate.to(self.device)

    @cached_property
    def maps(self) -> dict[str, np.ndarray]:
        return maps_of(self.store)

    @cached_property
    def accurate(self) -> Counted:
        """The accurate operator in its quickest form, with its calls charged to the task."""
        operator = self.pair.accurate
        if "matrix" in self.store and self.media is None:
            entries = torch.from_numpy(self.store.read("matrix"))
            operator = MatrixOperator(entries, operator.image_space, operator.data_space)
        counted = Counted(operator.to(self.device))
        self.task.accurate_calls = lambda: counted.calls
        return counted

    @cached_property
    def accurate_norm(self) -> float:
        """Of its derivative, if it has no adjoint. Tuning measures that, at validation images."""
        if has_adjoint(self.accurate):
            return self.facts.accurate_norm
        if self.tuning:
            return self.tuning.slope or self.facts.accurate_norm
        x = self.tensor(self.task.store("data").read("image", 0, 1))
        check_gradient(self.accurate, x)
        faint = 0.1 * x + 0.9 * (self.domain.background if self.domain else 0.0)
        return slope_norm(self.accurate.forward, self.accurate.pull_back, torch.cat([x, faint]))

    def need_linear(self) -> None:
        if not self.facts.is_linear:
            raise Unavailable("the cheap operator is not linear")

    def need_adjoint(self) -> None:
        if not has_adjoint(self.accurate):
            self.accurate.operator.adjoint(probe(self.approximate.data_space, self.device))

    @cached_property
    def remembered(self) -> Remembered | None:
        """A user's function may be slow, so its answers outlast the job."""
        if not any(isinstance(part, UserOperator) for part in self.accurate.modules()):
            return None
        folder = self.task.spec.root / "calls" / self.store.record.get("calls", "pair")
        return Remembered(self.accurate.operator, folder)

    def call(self, images: Tensor, may_fail: bool = False) -> Tensor:
        """A x, or NaN where it `may_fail` and does. The task is charged for saved answers too."""
        if self.remembered is None:
            return self.accurate.forward(images)
        data = self.remembered(images, may_fail)
        self.accurate.calls += len(images)
        self.task.began -= self.remembered.saved_seconds
        self.remembered.saved_seconds = 0.0
        return data

    @property
    def accurate_method(self) -> Linear:
        return Linear(self.accurate, self.accurate_norm)

    def cheap(self, base: str) -> Operator:
        return self.pair.cheap(base).to(self.device)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    def within(self, space: Space, values: np.ndarray) -> Tensor:
        if np.iscomplexobj(values) and not space.is_complex:
            raise InputError("the set holds complex values, but the pair's are real here")
        return space.nearest(self.tensor(values))

    def descent(self, solver: Solver) -> Descent:
        return within(Descent.configured(solver, len(self.approximate.image_shape)), self.domain)

    @property
    def start_scale(self) -> float | None:
        return self.pair.start_scale if self.facts.is_linear else 0.0

    def start(self, y: Tensor, descent: Descent) -> Tensor:
        return first_images(descent, self.approximate, y, self.start_scale)

    @cached_property
    def parts(self) -> Parts:
        """Whatever the task's inputs have learned."""
        tensors, settings = as_tensors(learned_arrays(self.task)), network_settings(self.task)
        return Parts(
            tensors,
            cheap_norm(self.facts, self.tuning),
            settings.network,
            settings.precision,
            self.facts.is_linear,
        )

    def method(self, recipe: Recipe, noise_factor: float = 1.0) -> Method:
        if recipe.base == "matrix" or recipe.refined:
            self.need_adjoint()
        if recipe.is_accurate:
            return self.accurate_method
        if recipe.is_finished or recipe.base in FITTED:
            self.need_linear()
        parts = replace(self.parts, domain=self.domain)
        return assemble(recipe, self.cheap(recipe.base), parts, noise_factor)

    @cached_property
    def media(self) -> Store | None:
        return self.task.store("media") if "media" in self.task.inputs else None

    def media_in(self, store: Store, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Which medium each of some items lies in."""
        if self.media is None:
            return np.zeros(len(range(len(store))[start:stop]), int)
        return store.read("medium", start, stop)

    def in_medium(self, index: int, all_at_once: bool = False) -> "Problem":
        """`all_at_once` says that every medium's matrix would have to fit in memory together."""
        return self if self.media is None else InMedium(self, self.media, index, all_at_once)

    def groups(
        self, media: np.ndarray, all_at_once: bool = False
    ) -> Iterator[tuple["Problem", slice]]:
        """Each run of items that share a medium."""
        for first, last in pairwise([0, *(np.flatnonzero(np.diff(media)) + 1), len(media)]):
            yield self.in_medium(int(media[first]), all_at_once), slice(first, last)

    def by_medium(self, media: np.ndarray, work: Callable[["Problem", slice], Arrays]) -> Arrays:
        """Work on each group, and join the results, which then know their media."""
        done = [work(*group) for group in self.groups(media)]
        arrays = {name: np.concatenate([part[name] for part in done]) for name in done[0]}
        return arrays if self.media is None else arrays | {"medium": media}


class InMedium(Problem):
    """The same, in one of the data set's media."""

    def __init__(self, run: Problem, media: Store, index: int, all_at_once: bool) -> None:
        assert run.pair.in_medium is not None
        self.run, self.task, self.device, self.facts = run, run.task, run.device, run.facts
        self.tuning, self.domain = run.tuning, run.domain
        self.pair = run.pair.in_medium(
            {name: media.read(name, index, index + 1)[0] for name in media.arrays}
        )
        self.approximate = self.pair.approximate.to(self.device)
        limit = self.task.found("media", MediaFacts).matrix_limit_mb
        self.matrix_limit_mb = limit / len(media) if all_at_once else limit

    @cached_property
    def accurate(self) -> Counted:
        operator = self.pair.accurate.to(self.device)
        if matrix_megabytes(operator) <= self.matrix_limit_mb:
            operator = MatrixOnceRepaid(operator, operator.data_shape[1])
        return Counted(operator, self.run.accurate)

    @cached_property
    def accurate_norm(self) -> float:
        """Where a pair has cheap operators that follow the medium, this costs no accurate call."""
        if not has_adjoint(self.accurate):
            return self.run.accurate_norm
        cheap = [operator_norm(self.cheap(base)) for base in self.pair.bases]
        return max(self.run.accurate_norm, *cheap) if cheap else operator_norm(self.accurate)

    @cached_property
    def parts(self) -> Parts:
        """A fitted kernel suits one medium, so it is fitted again."""
        parts = self.run.parts
        if "fitted" not in self.task.inputs:
            return parts
        kernel = torch.from_numpy(fit_kernel(self.accurate, *fit_settings(self.task)))
        return replace(parts, tensors={**parts.tensors, "fitted/kernel": kernel})


def fit_settings(task: Task) -> tuple[int, int]:
    """The columns and the windows of the task's fitted kernel."""
    settings = task.store("fitted").record["settings"]
    return settings["columns"], settings.get("windows", 1)
