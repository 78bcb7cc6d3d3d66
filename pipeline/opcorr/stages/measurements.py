"""One split of a set whose data are given: measurements alone, or pairs with their images."""

from itertools import islice
from pathlib import Path

import numpy as np
import torch

from opcorr.config.loading import checked_options
from opcorr.config.options import ReconstructOptions
from opcorr.config.pairs import pair_kind
from opcorr.config.registry import resolve
from opcorr.errors import InputError
from opcorr.io.schemas import Simulation
from opcorr.io.stacks import read_stack
from opcorr.operators.spaces import in_double, in_single, peaks, per_item, scales, with_noise
from opcorr.solvers.descent import Descent
from opcorr.solvers.regularisers import CONSTRAINTS, PseudoHuber
from opcorr.stages.problem import Problem
from opcorr.stages.simulate import split_arrays
from opcorr.stages.sources import BLOCK, blocks, split_items
from opcorr.stages.task import Task
from opcorr.training.samples import dimensions

REFERENCE_STEPS = 300


def _read(path: Path, problem: Problem) -> np.ndarray:
    """The frames of a file that have a signal, each with a peak of 1."""
    keys, facts = ("variable", "axes", "dt", "t0"), problem.facts
    stated = checked_options(
        ReconstructOptions, {key: getattr(problem.task.dataset, key) or None for key in keys}
    )
    read = resolve(pair_kind(facts.settings.pair).measurements)
    data = in_double(torch.from_numpy(read(path, stated, facts, problem.maps)))
    return in_single(data / scales(data))[peaks(data).flatten() > 0].numpy()


def _pairs(task: Task) -> None:
    problem, rng = Problem(task), task.rng(task.wildcards.split, "noise")
    spaces = {"image": problem.approximate.image_space, "data": problem.approximate.data_space}

    def read(path: Path) -> np.ndarray:
        arrays = [
            problem.within(space, read_stack(path, space.shape, name)).numpy(force=True)
            for name, space in spaces.items()
        ]
        if len(arrays[0]) != len(arrays[1]):
            raise InputError(f"{path} has {len(arrays[0])} image(s), but data of {len(arrays[1])}")
        fields = [(name, v.dtype, v.shape[1:]) for name, v in zip(spaces, arrays, strict=True)]
        return np.rec.fromarrays(arrays, fields).view(np.ndarray)

    items = (
        split_items(task, read, lambda pair: pair[None]) if task.wildcards.shard == 0 else iter(())
    )
    with task.writing_store(dimensions(problem.approximate), Simulation(truth="phantom")) as store:
        while block := list(islice(items, BLOCK)):
            image, y = (problem.tensor(np.array([pair[name] for pair in block])) for name in spaces)
            y = y / problem.facts.data_unit
            noisy = with_noise(y, task.config.data.noise, rng)
            store.append(split_arrays(problem, image, y, noisy))
            problem.accurate.calls += len(block)  # somebody made them


def run(task: Task) -> None:
    if task.dataset.kind == "pairs":
        _pairs(task)
        return
    problem, constraint = Problem(task), CONSTRAINTS[task.config.solver.constraint]
    axes = len(problem.approximate.image_shape)
    descent = Descent(PseudoHuber(axes=axes), constraint=constraint)
    frames = split_items(task, lambda path: _read(path, problem), lambda frame: frame[None])
    # The count is unknown until the files are read, so the first shard takes them all.
    mine = islice(blocks(frames), None if task.wildcards.shard == 0 else 0)
    is_alone = problem.facts.settings.lacks_accurate
    findings = Simulation(truth="left-out samples" if is_alone else "accurate reconstruction")
    with task.writing_store(dimensions(problem.approximate), findings) as store:
        for block in mine:
            y = problem.within(problem.approximate.data_space, block)
            y = y / per_item(peaks(problem.start(y, descent)), y).clamp(min=1e-12)
            image = problem.start(y, descent)
            if task.wildcards.split != "train" and not is_alone:
                accurate, weight = problem.accurate_method, task.dataset.reference_lambda
                image = descent.solve(accurate, y, image, weight, REFERENCE_STEPS).x
            clean = y if is_alone else problem.accurate.forward(image)
            store.append(split_arrays(problem, image, clean, y))
