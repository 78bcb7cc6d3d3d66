"""Accurate, noisy and approximate data for one split of phantoms."""

import math

import numpy as np
import torch
from torch import Tensor

from opcorr.config.findings import Simulation
from opcorr.config.registry import resolve
from opcorr.io.stores import DATA, IMAGES, Arrays
from opcorr.operators.base import with_noise
from opcorr.stages.problem import Problem
from opcorr.stages.sources import BLOCK
from opcorr.stages.task import Task
from opcorr.training import samples

DIMENSIONS = samples.DIMENSIONS | {"image": IMAGES, "clean": DATA, "approximate": DATA}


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
    return arrays | samples.labelled(problem.accurate, y, problem.start(y)[:, None], usable, True)


def run(task: Task) -> None:
    if "phantoms" not in task.inputs:
        # By name, so that a set of phantoms does not count the readers among its code.
        resolve("opcorr.stages.measurements:run")(task)
        return
    problem, phantoms = Problem(task), task.store("phantoms")

    def block(index: int) -> Arrays:
        image = problem.tensor(phantoms.read("image", index * BLOCK, (index + 1) * BLOCK))
        clean = problem.accurate.forward(image)
        rng = task.rng(task.wildcards.split, "noise", index)
        return split_arrays(problem, image, clean, with_noise(clean, task.config.data.noise, rng))

    count = math.ceil(len(phantoms) / BLOCK)
    task.write_blocks(count, block, DIMENSIONS, Simulation(truth="phantom"))
