"""Spend one round's share of the surrogate's budget on forward calls."""

import math

import torch
from torch import Tensor

from opcorr.config.registry import FAMILIES
from opcorr.errors import InputError
from opcorr.io.schemas import Behaviour
from opcorr.io.stores import Arrays, Store
from opcorr.io.tensor_files import under
from opcorr.operators.bounds import Bounds
from opcorr.solvers.bounded import domain_around
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task
from opcorr.training.calls import Calls, held_out_count
from opcorr.training.rounds import Fitted, SurrogateRounds
from opcorr.training.samples import dimensions
from opcorr.training.validating import Validator, solver_for

GROUP = 8  # calls in one chunk of the store


def read_calls(problem: Problem, store: Store, stop: int | None = None) -> Calls:
    images, data = (problem.tensor(store.read(name, 0, stop)) for name in ("image", "clean"))
    if "is_probe" not in store:
        return Calls.of(images, data)
    return Calls(images, data, problem.tensor(store.read("is_probe")))


def images_to_call(problem: Problem, count: int) -> Tensor:
    """Of the first training images, those that are not empty."""
    stored = problem.task.store("images").read("image", 0, count)
    images = problem.within(problem.approximate.image_space, stored)
    if not (is_filled := images.flatten(1).any(1)).any():
        raise InputError(f"the first {len(images)} training images are all zero")
    return images[is_filled]


def rounds_of(problem: Problem, bounds: Bounds) -> SurrogateRounds:
    """The first validation images are held out, and judge each round."""
    task, validation = problem.task, problem.task.store("validation")
    count = held_out_count(task.config.training.accurate_calls, len(validation))
    held_out = read_calls(problem, validation, count)
    validator = Validator(
        problem.cheap(FAMILIES[task.wildcards.family].base),
        held_out,
        solver_for(held_out.images, task.config.solver.constraint),
        domain_around(
            held_out.images, problem.facts.settings.bounds, task.config.solver.constraint
        ),
        task.config.data.noise,
        task.wildcards.seed,
    )
    return SurrogateRounds(validator, task.found("linearity", Behaviour), bounds, task.rng)


def _inputs(
    problem: Problem, rounds: SurrogateRounds, images: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The images to call A on, and which of them are probes."""
    task = problem.task
    if not (number := task.wildcards.round):
        return rounds.first_inputs(images, count)
    first, horizon = read_calls(problem, task.store("calls")), task.config.training.horizons[-1]
    last = Fitted(under("surrogate", problem.parts.tensors))
    x = rounds.later_inputs(number, last, first, images, count, horizon)
    return x, torch.zeros(len(x), dtype=torch.bool)


def run(task: Task) -> None:
    problem, budget = Problem(task), task.config.training.accurate_calls
    images = images_to_call(problem, budget)
    rounds = rounds_of(problem, Bounds(*problem.facts.settings.bounds or Bounds.of(images)))
    count = rounds.share(
        budget - len(rounds.validator.held_out.images), task.wildcards.round, task.spec.later_rounds
    )
    axes = dimensions(problem.approximate) | {"is_probe": ("batch",)}
    if task.dataset.kind == "pairs":  # they were made beforehand
        x, given, is_probe = read_calls(problem, task.store("images"), count)
    else:
        x, is_probe = _inputs(problem, rounds, images, count)
        if problem.remembered is not None:  # probes show best whether saved answers are stale
            groups, job = math.ceil(len(x) / GROUP), task.wildcards
            first, last = (GROUP * (n * groups // job.shards) for n in (job.shard, job.shard + 1))
            problem.remembered.sources(x[first:last])

    def block(index: int) -> Arrays:
        items = slice(index * GROUP, (index + 1) * GROUP)
        data = (
            given[items] if task.dataset.kind == "pairs" else problem.call(x[items], may_fail=True)
        )
        tensors = {"image": x[items], "clean": data, "is_probe": is_probe[items]}
        return {name: values.numpy(force=True) for name, values in tensors.items()}

    task.write_blocks(math.ceil(len(x) / GROUP), block, axes)
