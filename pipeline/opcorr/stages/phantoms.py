"""One split of an image set."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from opcorr.acoustics.files.vocabulary import image_rank
from opcorr.config.registry import GENERATORS, resolve
from opcorr.io.pictures import read_images
from opcorr.io.stores import IMAGES
from opcorr.phantoms.tiles import cut_tiles
from opcorr.progress import progress
from opcorr.stages.sources import blocks, split_items
from opcorr.stages.task import Task


def _images(task: Task, shape: tuple[int, int]) -> Iterator[np.ndarray]:
    dataset, split = task.dataset, task.wildcards.split
    if dataset.kind in GENERATORS:
        draw = resolve(GENERATORS[dataset.kind])
        indices = progress(range(getattr(dataset, split)), "phantoms")
        return (draw(shape, task.rng(split, index)) for index in indices)

    def read(path: Path) -> np.ndarray:
        images = read_images(path, dataset.variable, dataset.invert, dataset.volumes, image_rank)
        return images.reshape(-1, *images.shape[-2:])

    return split_items(
        task, True, read, lambda image: cut_tiles(image, shape, dataset.shrink, dataset.min_mean)
    )


def run(task: Task) -> None:
    depth, lateral = task.config.geometry.depth, task.config.geometry.lateral
    if task.wildcards.split == "train" and task.dataset.turn:
        # On a square, so that the turned image fits a grid that is not.
        squares = _images(task, (max(depth, lateral),) * 2)
        crops = (view[:depth, :lateral] for image in squares for view in (image, np.rot90(image)))
        images: Iterator[np.ndarray] = (crop for crop in crops if crop.any())
    else:
        images = _images(task, (depth, lateral))
    with task.writing_store({"image": IMAGES}) as store:
        store.extend({"image": block} for block in blocks(images))
