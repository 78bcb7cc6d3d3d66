"""Streaming one split of a set of users' files."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from opcorr.config.references import set_files
from opcorr.errors import InputError, naming
from opcorr.phantoms.tiles import split_sources
from opcorr.stages.task import Task

BLOCK = 64


def blocks(items: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    remaining, dtype = iter(items), None
    while block := list(islice(remaining, BLOCK)):
        own = np.complex64 if any(map(np.iscomplexobj, block)) else np.float32
        if not np.can_cast(own, dtype := dtype or own):
            raise InputError(
                "the set's first files are real, and later ones complex; save all alike"
            )
        yield np.array(block, dtype)


def distinct_files(task: Task, pattern: str, kind: str = "") -> list[Path]:
    copies = set(task.spec.files.copies if task.spec.files else ())
    return [file for index, file in enumerate(set_files(pattern, kind)) if index not in copies]


def split_items(
    task: Task,
    read: Callable[[Path], np.ndarray],
    cut: Callable[[np.ndarray], np.ndarray],
) -> Iterator[np.ndarray]:
    """Up to the split's number of items, spread over the split's sources.

    A source is a file, or, with fewer than three files, one slice of the stack that `read` gives.
    `cut` turns a slice into any number of items.
    """
    dataset, job = task.dataset, task.wildcards
    split, wanted = job.split, getattr(dataset, job.split)
    files = distinct_files(task, str(dataset.path), dataset.kind)
    sources: list[Path | np.ndarray] = list(files)
    if len(files) < 3:
        sources = list({item.tobytes(): item[None] for f in files for item in read(f)}.values())
    with naming(f"data.sets.{job.dataset}.path"):
        mine = split_sources(sources, split, job.seed)
    rng, made = task.rng(split, "order"), 0
    for index, source in enumerate(mine):
        if made == wanted:
            break
        stack = read(source) if isinstance(source, Path) else source
        items = np.concatenate(list(map(cut, stack))) if len(stack) else stack
        share = -((made - wanted) // (len(mine) - index))
        chosen = items[rng.permutation(len(items))[:share]]
        made += len(chosen)
        yield from chosen
    if made < 1 + (split == "train"):
        hint = (
            "; set a lower shrink or min_mean, or check invert" if dataset.kind == "images" else ""
        )
        raise InputError(
            f"data.sets.{job.dataset}: the {split} split has {made} usable item(s){hint}"
        )
