"""The statistics of a method's model error over the training images."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from opcorr.config.registry import METHODS
from opcorr.corrections.aem import error_statistics
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task

MIN_NOISE = 1e-3  # the covariance is singular, so even clean data need a sigma
DIMENSIONS = {
    "mean": ("time", "sensor"),
    "basis": ("component", "datum"),
    "variance": ("component",),
    "floor": ("scalar",),
    "sigma": ("scalar",),
}


def run(task: Task) -> None:
    problem, data = Problem(task), task.store("data")
    method = problem.method(replace(METHODS[task.wildcards.method], aem=False))

    def errors() -> Iterator[Tensor]:
        for block in data.blocks("image", "clean"):
            yield problem.tensor(block["clean"]) - method.predict(problem.tensor(block["image"]))

    with torch.no_grad():
        statistics = error_statistics(errors, task.config.aem.rank)
    peaks = np.concatenate(
        [np.abs(block["data"]).max(axis=(1, 2)) for block in data.blocks("data")]
    )
    sigma = max(task.config.data.noise, MIN_NOISE) * peaks.mean(keepdims=True)
    with task.writing_store(DIMENSIONS) as store:
        store.append(
            {name: value.cpu().numpy() for name, value in statistics.items()} | {"sigma": sigma}
        )
