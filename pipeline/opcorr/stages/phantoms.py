"""One split of an image set."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.acoustics.files.vocabulary import image_rank
from opcorr.config.fields import IMAGE_AXES, Shape, sides
from opcorr.config.pairs import image_shape
from opcorr.config.registry import GENERATORS, resolve
from opcorr.errors import naming
from opcorr.io.entries import check_size
from opcorr.io.pictures import FROM_HOUNSFIELD, read_images
from opcorr.io.spacing import resized, shape_at, stated_spacing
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


def _to_scale(task: Task, path: Path, images: np.ndarray, axes: int) -> np.ndarray:
    """With square pixels if the file states their size: the run's own, unless `shrink` is set."""
    if (spacing := stated_spacing(path, axes)) is None:
        return images
    has_size = task.config.operators.pair == "photoacoustic" and task.dataset.shrink is None
    pixel = task.config.geometry.dx if has_size else spacing.min()
    shape = shape_at(images.shape, spacing, pixel)
    with naming(f"at pixels of {1e3 * pixel:g} mm (`shrink: 1` keeps the file's own)"):
        check_size(path, shape)
    if shape != images.shape:
        log.info("%s becomes %s pixels of %g mm", path.name, sides(shape), 1e3 * pixel)
    return resized(images, shape)


def _tiles(task: Task, shape: Shape) -> Iterator[np.ndarray]:
    dataset, inverted, clipped, from_ct = task.dataset, set[Path](), set[Path](), set[Path]()
    axes = max(2, len(shape))
    how: dict[str, Any] = {key: getattr(dataset, key) for key in ("variable", "invert", "volumes")}
    how |= {"on_invert": inverted.add, "on_ct": from_ct.add}

    def read(path: Path) -> np.ndarray:
        images = read_images(path, **how, rank=image_rank, axes=axes)
        if images.min() < 0:
            clipped.add(path)
        images = _to_scale(task, path, images, axes)
        return images.reshape(-1, *images.shape[-axes:])

    cut = partial(cut_tiles, shape=shape, shrink=dataset.shrink or 1, min_mean=dataset.min_mean)
    yield from split_items(task, read, cut)
    if inverted and dataset.invert == "auto":
        log.warning(
            f"warning: {_listed(inverted)} look dark on light, and are inverted. Set invert: true "
            "or false to treat all alike."
        )
    elif inverted:
        log.info("note: %s are inverted, as invert: true asks", _listed(inverted))
    if from_ct:
        log.warning("warning: each of %s seems to be %s.", _listed(from_ct), FROM_HOUNSFIELD)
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
