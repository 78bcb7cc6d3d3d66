"""The statistics of a method's model error over the training images."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from opcorr.config.registry import METHODS
from opcorr.corrections.aem import error_statistics, noise_sigma_of
from opcorr.operators.spaces import as_real, peaks
from opcorr.stages.problem import Problem
from opcorr.stages.sources import BLOCK
from opcorr.stages.task import Task

DIMENSIONS: dict[str, tuple[str, ...]] = {
    "basis": ("component", "datum"),
    "variance": ("component",),
    "floor": ("scalar",),
    "sigma": ("scalar",),
}


def run(task: Task) -> None:
    problem, data = Problem(task), task.store("data")
    recipe, media = replace(METHODS[task.wildcards.method], aem=False), problem.media_in(data)
    method_in = lru_cache(maxsize=1)(lambda here: here.method(recipe))

    def errors() -> Iterator[Tensor]:
        for index, block in enumerate(data.blocks("image", "clean")):
            clean, image = problem.tensor(block["clean"]), problem.tensor(block["image"])
            groups = problem.groups(media[index * BLOCK : (index + 1) * BLOCK])
            predicted = [method_in(here).predict(image[own]) for here, own in groups]
            yield as_real(clean - torch.cat(predicted))

    with torch.no_grad():
        statistics = error_statistics(errors, task.config.aem.rank)
    space = problem.approximate.data_space
    tops = torch.cat([peaks(torch.from_numpy(block["data"])) for block in data.blocks("data")])
    sigma = noise_sigma_of(space.nearest(tops), task.config.data.noise).numpy()
    axes = (*space.axes, "part") if space.is_complex else space.axes
    with task.writing_store(DIMENSIONS | {"mean": axes}) as store:
        store.append(
            {name: value.cpu().numpy() for name, value in statistics.items()} | {"sigma": sigma}
        )
