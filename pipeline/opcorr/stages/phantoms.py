"""One split of an image set."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.acoustics.files.vocabulary import image_rank
from opcorr.config.fields import IMAGE_AXES, Shape
from opcorr.config.pairs import image_shape
from opcorr.config.registry import GENERATORS, resolve
from opcorr.io.pictures import read_images
from opcorr.io.stacks import read_stack
from opcorr.phantoms.tiles import cut_tiles
from opcorr.runtime import progress
from opcorr.stages.sources import blocks, split_items
from opcorr.stages.task import Task

log = logging.getLogger(__name__)

MAX_NAMED = 5


def _listed(paths: set[Path]) -> str:
    names = ", ".join(path.name for path in sorted(paths)[:MAX_NAMED])
    return f"{len(paths)} file(s) ({names}{', ...' if len(paths) > MAX_NAMED else ''})"


def _tiles(task: Task, shape: Shape) -> Iterator[np.ndarray]:
    dataset, inverted, clipped = task.dataset, set[Path](), set[Path]()
    axes = max(2, len(shape))
    how: dict[str, Any] = {key: getattr(dataset, key) for key in ("variable", "invert", "volumes")}

    def read(path: Path) -> np.ndarray:
        images = read_images(path, **how, rank=image_rank, on_invert=inverted.add, axes=axes)
        if images.min() < 0:
            clipped.add(path)
        return images.reshape(-1, *images.shape[-axes:])

    cut = partial(cut_tiles, shape=shape, shrink=dataset.shrink, min_mean=dataset.min_mean)
    yield from split_items(task, read, cut)
    if inverted and dataset.invert == "auto":
        log.warning(
            f"warning: {_listed(inverted)} look dark on light, and are inverted. Set invert: true "
            "or false to treat all alike."
        )
    elif inverted:
        log.info("note: %s are inverted, as invert: true asks", _listed(inverted))
    if clipped:
        log.warning(
            f"warning: {_listed(clipped)} have negative values, which are clipped to zero. To keep "
            "them, set kind: arrays and solver.constraint: none."
        )


def _images(task: Task, shape: Shape) -> Iterator[np.ndarray]:
    dataset, split = task.dataset, task.wildcards.split
    if dataset.kind in GENERATORS:
        draw = resolve(GENERATORS[dataset.kind])
        indices = progress(range(getattr(dataset, split)), "phantoms")
        return (draw(shape, task.rng(split, index)) for index in indices)
    if dataset.kind == "images":
        return _tiles(task, shape)
    read = partial(read_stack, shape=shape, variable=dataset.variable)
    return split_items(task, read, lambda image: image[None])


def run(task: Task) -> None:
    shape = image_shape(task.config)
    if task.wildcards.split == "train" and task.dataset.turn:
        # On a square, so that the turned image fits a grid that is not.
        squares = _images(task, (*shape[:-2], *[max(shape[-2:])] * 2))
        turned = (view for image in squares for view in (image, np.rot90(image, axes=(-2, -1))))
        images: Iterator[np.ndarray] = filter(np.any, (view[*map(slice, shape)] for view in turned))
    else:
        images = _images(task, shape)
    with task.writing_store({"image": ("batch", *IMAGE_AXES[len(shape)])}) as store:
        store.extend({"image": block} for block in blocks(images))
