"""Random training batches from stores too large to load."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from opcorr.io.stores import Store

WINDOW_VALUES = 6_600_000  # of each array: 100 batches of 16 at 64 x 64
MAX_WINDOW_STEPS = 100
OVERSAMPLE = 1.5  # read more than is used, so that a window mixes more runs
RECENCY = 0.6  # each round's share of a batch, relative to the round after it
FLOOR = 0.08  # keeps the first rounds from being forgotten

Samples = dict[str, np.ndarray]


def window_steps(store: Store, batch_size: int) -> int:
    """Optimiser steps between two reads, which is also the distance between checkpoints."""
    values = max(np.prod(store.arrays[name].shape[2:]) for name in ("iterate", "iterate_data"))
    return int(np.clip(WINDOW_VALUES // (values * batch_size), 1, MAX_WINDOW_STEPS))


@lru_cache(maxsize=256)
def _usable(store: Store) -> np.ndarray:
    return store.read("usable")


def _draw(
    store: Store, names: Sequence[str], count: int, rng: np.random.Generator
) -> list[Samples]:
    usable, size = _usable(store), store.arrays["usable"].chunks[0]
    starts, found = [], 0
    for start in rng.permutation(np.arange(0, len(usable), size)):
        if found < OVERSAMPLE * count:
            starts.append(int(start))
            found += int(usable[start : start + size].sum())
    picks = np.resize(rng.permutation(found), count)
    drawn, offset = [], 0
    for start in starts:
        runs, slots = np.nonzero(usable[start : start + size])
        mine = picks[(picks >= offset) & (picks < offset + len(runs))] - offset
        offset += len(runs)
        read = partial(store.read, start=start, stop=start + size)
        chunk = {name: read(name)[runs[mine], slots[mine]] for name in names}
        chunk |= {name: read(name)[runs[mine]] for name in ("data", "medium") if name in store}
        drawn.append(chunk)
    return drawn


def draw_window(
    rounds: Sequence[Store], names: Sequence[str], count: int, flips: bool, rng: np.random.Generator
) -> Samples:
    """`count` shuffled samples from all rounds so far, the recent ones more often."""
    shares = RECENCY ** np.arange(len(rounds))[::-1] + FLOOR
    shares *= [_usable(store).any() for store in rounds]
    counts = rng.multinomial(count, shares / shares.sum())
    drawn: list[Samples] = []
    for store, share in zip(rounds, counts, strict=True):
        drawn += _draw(store, names, share, rng) if share else []
    order, flipped = rng.permutation(count), flips & (rng.random(count) < 0.5)
    window = {}
    for name in list(drawn[0]):
        window[name] = np.concatenate([chunk.pop(name) for chunk in drawn])[order]
        if flips:
            window[name][flipped] = window[name][flipped, ..., ::-1]
    return window
