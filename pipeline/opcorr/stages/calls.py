"""Spend one round's share of the surrogate's budget on forward calls."""

import math

import torch
from torch import Tensor

from opcorr.config.registry import FAMILIES
from opcorr.io.schemas import Behaviour
from opcorr.io.stores import Arrays, Store
from opcorr.io.tensor_files import under
from opcorr.solvers.regularisers import CONSTRAINTS
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task
from opcorr.training.calls import Calls, first_inputs, held_out_count, later_inputs, round_share
from opcorr.training.samples import dimensions

GROUP = 8  # calls in one chunk of the store


def read_calls(problem: Problem, store: Store, stop: int | None = None) -> Calls:
    images, data = (problem.tensor(store.read(name, 0, stop)) for name in ("image", "clean"))
    if "is_probe" not in store:
        return Calls.of(images, data)
    return Calls(images, data, problem.tensor(store.read("is_probe")))


def _share(task: Task) -> int:
    budget = task.config.training.accurate_calls
    spent = task.found("linearity", Behaviour).calls
    left = budget - spent - held_out_count(budget, len(task.store("validation")))
    return round_share(left, task.wildcards.round, task.spec.later_rounds)


def _inputs(task: Task, problem: Problem, count: int) -> tuple[Tensor, Tensor]:
    """The images to call A on, and which of them are probes."""
    job = task.wildcards
    constraint, rng = CONSTRAINTS[task.config.solver.constraint], task.rng("calls", job.round)
    if not job.round:
        images = task.store("images").read("image", 0, count)
        x = problem.within(problem.approximate.image_space, images)
        is_linear = bool(task.found("linearity", Behaviour).is_linear)
        return first_inputs(x, count, is_linear, constraint, rng)
    first, horizon = read_calls(problem, task.store("calls")), task.config.training.horizons[-1]
    cheap = problem.cheap(FAMILIES[job.family].base)
    tensors, x = under("surrogate", problem.parts.tensors), first.images[:0]
    if count:
        x = later_inputs(cheap, tensors, first, constraint, count, horizon, rng)
    return x, torch.zeros(len(x), dtype=torch.bool)


def run(task: Task) -> None:
    problem, count = Problem(task), _share(task)
    axes = dimensions(problem.approximate) | {"is_probe": ("batch",)}
    if task.dataset.kind == "pairs":  # they were made beforehand
        x, given, is_probe = read_calls(problem, task.store("images"), count)
    else:
        x, is_probe = _inputs(task, problem, count)
        if problem.remembered is not None:  # probes show best whether saved answers are stale
            groups, job = math.ceil(len(x) / GROUP), task.wildcards
            first, last = (GROUP * (n * groups // job.shards) for n in (job.shard, job.shard + 1))
            problem.remembered.sources(x[first:last])

    def block(index: int) -> Arrays:
        items = slice(index * GROUP, (index + 1) * GROUP)
        data = given[items] if task.dataset.kind == "pairs" else problem.call(x[items])
        tensors = {"image": x[items], "clean": data, "is_probe": is_probe[items]}
        return {name: values.numpy(force=True) for name, values in tensors.items()}

    task.write_blocks(math.ceil(len(x) / GROUP), block, axes)
