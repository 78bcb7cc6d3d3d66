"""Accurate, noisy and approximate data for one split of phantoms."""

import math

import numpy as np
import torch
from torch import Tensor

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
    tensors = {"image": image, "clean": clean, "data": y}
    tensors["approximate"] = problem.approximate.forward(image)
    arrays = {name: values.cpu().numpy() for name, values in tensors.items()}
    if problem.task.settings["split"] == "train":
        usable = torch.ones(len(y), 1, dtype=torch.bool)
        arrays |= samples.labelled(problem.accurate, y, problem.start(y)[:, None], usable, True)
    return arrays


def run(task: Task) -> None:
    problem, phantoms = Problem(task), task.store("phantoms")

    def block(index: int) -> Arrays:
        image = problem.tensor(phantoms.read("image", index * BLOCK, (index + 1) * BLOCK))
        clean = problem.accurate.forward(image)
        rng = task.rng(task.settings["split"], "noise", index)
        return split_arrays(problem, image, clean, with_noise(clean, task.settings["noise"], rng))

    task.write_blocks(math.ceil(len(phantoms) / BLOCK), block, DIMENSIONS, {"truth": "phantom"})
