"""Accurate, noisy and approximate data for one split of phantoms."""

import math

import numpy as np
import torch
from torch import Tensor

from opcorr.config.registry import resolve
from opcorr.io.schemas import Simulation
from opcorr.io.stores import Arrays
from opcorr.operators.calling import has_adjoint
from opcorr.operators.measures import Counted
from opcorr.operators.spaces import with_noise
from opcorr.solvers.descent import Descent
from opcorr.solvers.regularisers import CONSTRAINTS
from opcorr.stages.problem import Problem
from opcorr.stages.sources import BLOCK
from opcorr.stages.task import Task
from opcorr.training import samples


def split_arrays(
    problem: Problem, image: Tensor, clean: Tensor, y: Tensor
) -> dict[str, np.ndarray]:
    """A block of a data store. The training split also holds round 0's iterates: the starts."""
    if problem.task.wildcards.split != "train":
        cheap = problem.approximate.forward(image)
        tensors = {"image": image, "clean": clean, "data": y, "approximate": cheap}
        return {name: values.cpu().numpy() for name, values in tensors.items()}
    usable = torch.ones(len(y), 1, dtype=torch.bool)
    arrays = {"image": image.cpu().numpy(), "clean": samples.rounded(clean).cpu().numpy()}
    if not has_adjoint(problem.accurate):  # no network can be trained, so nothing is labelled
        return arrays | {"data": y.cpu().numpy()}
    start = problem.start(y, Descent(constraint=CONSTRAINTS[problem.task.config.solver.constraint]))
    return arrays | samples.labelled(problem.accurate, y, start[:, None], usable, True)


def run(task: Task) -> None:
    if "phantoms" not in task.inputs:
        # By name, so that a set of phantoms does not count the readers among its code.
        resolve("opcorr.stages.measurements:run")(task)
        return
    problem, phantoms = Problem(task), task.store("phantoms")
    is_held_out = task.wildcards.split != "train"
    finer, noise = task.config.data.finer, task.config.data.noise
    media = np.arange(len(phantoms)) * len(problem.media or [0]) // len(phantoms)

    def block(index: int) -> Arrays:
        first, last = index * BLOCK, (index + 1) * BLOCK
        stored = phantoms.read("image", first, last)
        images = problem.within(problem.approximate.image_space, stored)
        rng = task.rng(task.wildcards.split, "noise", index)

        def simulated(here: Problem, items: slice) -> Arrays:
            if finer > 1 and here.pair.finer:
                operator = here.pair.finer(finer).to(here.device)
                clean = Counted(operator, problem.accurate)(images[items])
            elif here is problem and (is_held_out or not has_adjoint(here.accurate)):
                clean = problem.call(images[items])
            else:
                clean = here.accurate.forward(images[items])
            return split_arrays(here, images[items], clean, with_noise(clean, noise, rng))

        return problem.by_medium(media[first:last], simulated)

    count, axes = math.ceil(len(phantoms) / BLOCK), samples.dimensions(problem.approximate)
    task.write_blocks(count, block, axes, Simulation(truth="phantom"))
