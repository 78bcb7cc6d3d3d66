"""Streaming one split of a set of users' files."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from opcorr.config.references import set_files
from opcorr.errors import InputError
from opcorr.phantoms.tiles import split_sources
from opcorr.stages.task import Task

BLOCK = 64


def blocks(items: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    remaining = iter(items)
    while block := list(islice(remaining, BLOCK)):
        yield np.array(block, np.float32)


def split_items(
    task: Task,
    pictures: bool,
    read: Callable[[Path], np.ndarray],
    cut: Callable[[np.ndarray], np.ndarray],
) -> Iterator[np.ndarray]:
    """Up to `count` items, spread over the split's sources.

    A source is a file, or, with fewer than three files, one slice of the stack that `read` gives.
    `cut` turns a slice into any number of items.
    """
    dataset, job, contents = task.dataset, task.wildcards, task.orders.files
    split, wanted = job.split, getattr(dataset, job.split)
    copies = set(contents.copies if contents else ())
    files = [f for i, f in enumerate(set_files(str(dataset.path), pictures)) if i not in copies]
    sources: list[Path | np.ndarray] = list(files)
    if len(files) < 3:
        sources = list({item.tobytes(): item[None] for f in files for item in read(f)}.values())
    try:
        mine = split_sources(sources, split, job.seed)
    except InputError as error:
        raise InputError(f"data.sets.{job.dataset}.path: {error}") from error
    rng, made = task.rng(split, "order"), 0
    for index, source in enumerate(mine):
        if made == wanted:
            break
        items = np.concatenate(
            [cut(item) for item in (read(source) if isinstance(source, Path) else source)]
        )
        share = -((made - wanted) // (len(mine) - index))
        chosen = items[rng.permutation(len(items))[:share]]
        made += len(chosen)
        yield from chosen
    if made < 1 + (split == "train"):
        hint = "; lower shrink or min_mean, or check invert" if pictures else ""
        raise InputError(
            f"data.sets.{job.dataset}: the {split} split has {made} usable item(s){hint}"
        )
