"""The loops of `Lattice`, which says what the arrays mean."""

import numba
import numpy as np
from numpy import float32, uint64

from opcorr.acoustics.waves.compiling import entry, inner

Stencil = tuple[float32, ...]  # a tuple's length is known when compiling, so its loop unrolls
# Ahead of a wave the field decays into denormal numbers, which many processors are slow with.
SILENT = float32(1e-32)


@inner(fastmath=True)
def _step(
    older: np.ndarray,
    now: np.ndarray,
    maps: np.ndarray,
    stencil: Stencil,
    width: uint64,
    first: uint64,
    last: uint64,
) -> None:
    """On flattened rows, so that one long loop is vectorised. Unsigned indices never wrap."""
    keep, gain = maps[0], maps[1]
    for at in range(first, last):
        around = float32(0)
        for index in range(len(stencil)):
            aside = uint64(index + 1)
            below = aside * width
            pairs = (now[at - aside] + now[at + aside]) + (now[at - below] + now[at + below])
            around += stencil[index] * pairs
        value = keep[at] * now[at] + gain[at] * around - older[at]
        older[at] = float32(0) if abs(value) < SILENT else value


@inner()
def _march_one(
    field: np.ndarray,
    traces: np.ndarray,
    maps: np.ndarray,
    stencil: Stencil,
    spans: np.ndarray,
    place: tuple[int, int],
    forward: bool,
    history: np.ndarray,
) -> None:
    width, detector = place
    other = np.zeros_like(field)
    now, older = (field, other) if forward or len(spans) % 2 else (other, field)
    for step in range(len(spans)):
        if step:
            first, last = spans[step, 0], spans[step, 1]
            _step(older, now, maps, stencil, uint64(width), uint64(first), uint64(last))
            older[spans[max(step - 2, 0), 0] : first] = 0
            older[last : spans[max(step - 2, 0), 1]] = 0
            now, older = older, now
        for sensor in range(traces.shape[1]):
            if forward:
                traces[step, sensor] = now[detector + sensor]
            else:
                now[detector + sensor] += traces[step, sensor]
        for at in range(history.shape[1]):
            history[step, at] = now[at]


@entry(parallel=True)
def march(
    fields: np.ndarray,
    traces: np.ndarray,
    maps: np.ndarray,
    stencil: Stencil,
    spans: np.ndarray,
    place: tuple[int, int],
    forward: bool,
    history: np.ndarray,
) -> None:
    """Record `traces` [batch, step, sensor] from `fields` [batch, point], or emit them into those.

    `spans` holds the points that each step keeps. `place` is the length of a row, and the point of
    the first detector. `history` [batch, step, point] gets each field, unless it has no points.
    """
    for item in numba.prange(len(fields)):
        _march_one(fields[item], traces[item], maps, stencil, spans, place, forward, history[item])


@entry(parallel=True, fastmath=True)
def correlate(
    fields: np.ndarray, adjoints: np.ndarray, spans: np.ndarray, width: int, sums: np.ndarray
) -> None:
    """Add up each adjoint field times the neighbours of the field before it, by their distance.

    Both histories are [step, point], each in its own order of steps. `sums` is [distance, point].
    """
    for distance in numba.prange(len(sums)):
        aside, below, total = uint64(distance), uint64(distance * width), sums[distance]
        for step in range(1, len(spans)):
            now, adjoint = fields[step - 1], adjoints[len(spans) - 1 - step]
            for at in range(uint64(spans[step, 0]), uint64(spans[step, 1])):
                pairs = (now[at - aside] + now[at + aside]) + (now[at - below] + now[at + below])
                total[at] += adjoint[at] * pairs
