"""The CPU loops of `Delays`, which say what the arrays mean.

Each row of pixels first gets its slots and weights in a vectorised pass. A slot is a travel time
rounded to 1/SPLIT of a bin, so the pass that follows needs one addition a pair. Slots are stored
as [fraction, bin], which lets the linear weights between bins be vectorised too.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy import float32, int32, uint32

SPLIT_BITS = 3
SPLIT = 1 << SPLIT_BITS
TOGETHER = 4  # detectors that share one pass over a row


def _compiled(parallel: bool = False) -> Callable[[Callable[..., Any]], Any]:
    # No fastmath: forward and adjoint must round each travel time to the same slot.
    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(function, cache=True, error_model="numpy", parallel=parallel)
        except RuntimeError:  # no folder to cache in
            return numba.njit(function, error_model="numpy", parallel=parallel)

    return decorate


@_compiled()
def _slowness_row(table: np.ndarray, row: int, stride: int, out: np.ndarray) -> None:
    above, down = row // stride, float32(row % stride / stride)
    upper, lower = table[above], table[min(above + 1, len(table) - 1)]
    if stride == 1:
        for column in range(len(out)):
            out[column] = upper[column]
        return
    right = upper[0] + down * (lower[0] - upper[0])
    for cell in range(-(-len(out) // stride)):
        left, right = right, upper[cell + 1] + down * (lower[cell + 1] - upper[cell + 1])
        slope = (right - left) / float32(stride)
        for step in range(min(stride, len(out) - cell * stride)):
            out[cell * stride + step] = left + float32(step) * slope


@_compiled()
def _fill_row(
    rays: tuple[Any, ...], detector: int, row: int, slots: np.ndarray, weights: np.ndarray
) -> None:
    places, table, stride, scale, offset, bins, power = rays
    down, left = float32(row) - places[detector, 0], places[detector, 1]
    ahead, aside = down * places[detector, 2], places[detector, 3]
    last, width = float32((bins - 1) * SPLIT - 1), int32(bins)
    if stride:
        _slowness_row(table[detector], row, stride, weights)
    for column in range(len(slots)):
        across = float32(int32(column)) - left
        distance = np.sqrt(across * across + down * down)
        delay, weight = distance, float32(1)
        if stride:
            delay, weight = distance * weights[column], np.sqrt(weights[column])
        if power:
            cosine = max(ahead + across * aside, float32(0)) / (distance + float32(1e-6))
            square = cosine * cosine
            weight *= cosine if power & 1 else float32(1)
            weight *= square if power & 2 else float32(1)
            fourth = square * square
            weight *= fourth if power & 4 else float32(1)
            weight *= fourth * fourth if power & 8 else float32(1)
        slot = int32(min(max(delay * scale + offset, float32(0)), last))
        slots[column] = int32(int32(slot & (SPLIT - 1)) * width) + int32(slot >> SPLIT_BITS)
        weights[column] = weight


@_compiled()
def _fill_rows(
    rays: tuple[Any, ...], first: int, row: int, slots: np.ndarray, weights: np.ndarray
) -> None:
    for lane in range(TOGETHER):
        _fill_row(rays, min(first + lane, len(rays[0]) - 1), row, slots[lane], weights[lane])


@_compiled()
def _spread_group(x: np.ndarray, rays: tuple[Any, ...], first: int, out: np.ndarray) -> None:
    batch, rows, columns = x.shape
    bins = out.shape[2]
    slots, weights = np.empty((TOGETHER, columns), uint32), np.empty((TOGETHER, columns), float32)
    sums = np.zeros((batch, TOGETHER, SPLIT * bins), float32)
    s0, s1, s2, s3 = slots[0], slots[1], slots[2], slots[3]
    w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
    for row in range(rows):
        _fill_rows(rays, first, row, slots, weights)
        for item in range(batch):
            pixels = x[item, row]
            a0, a1, a2, a3 = sums[item, 0], sums[item, 1], sums[item, 2], sums[item, 3]
            for column in range(columns):
                value = pixels[column]
                a0[s0[column]] += value * w0[column]
                a1[s1[column]] += value * w1[column]
                a2[s2[column]] += value * w2[column]
                a3[s3[column]] += value * w3[column]
    for item in range(batch):
        for lane in range(min(TOGETHER, out.shape[1] - first)):
            earlier, later = out[item, first + lane], out[item, first + lane, 1:]
            for fraction in range(SPLIT):
                part, share = sums[item, lane, fraction * bins :], float32(fraction / SPLIT)
                for index in range(bins - 1):
                    earlier[index] += (float32(1) - share) * part[index]
                for index in range(bins - 1):
                    later[index] += share * part[index]


@_compiled()
def _gather_group(y: np.ndarray, rays: tuple[Any, ...], first: int, out: np.ndarray) -> None:
    batch, rows, columns = out.shape
    bins = y.shape[2]
    slots, weights = np.empty((TOGETHER, columns), uint32), np.empty((TOGETHER, columns), float32)
    values = np.zeros((batch, TOGETHER, SPLIT * bins), float32)
    for item in range(batch):
        for lane in range(min(TOGETHER, y.shape[1] - first)):
            earlier, later = y[item, first + lane], y[item, first + lane, 1:]
            for fraction in range(SPLIT):
                part, share = values[item, lane, fraction * bins :], float32(fraction / SPLIT)
                for index in range(bins - 1):
                    part[index] = (float32(1) - share) * earlier[index] + share * later[index]
    s0, s1, s2, s3 = slots[0], slots[1], slots[2], slots[3]
    w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
    for row in range(rows):
        _fill_rows(rays, first, row, slots, weights)
        for item in range(batch):
            pixels = out[item, row]
            a0, a1, a2, a3 = values[item, 0], values[item, 1], values[item, 2], values[item, 3]
            for column in range(columns):
                pixels[column] += (a0[s0[column]] * w0[column] + a1[s1[column]] * w1[column]) + (
                    a2[s2[column]] * w2[column] + a3[s3[column]] * w3[column]
                )


@_compiled(parallel=True)
def spread(x: np.ndarray, rays: tuple[Any, ...], out: np.ndarray) -> None:
    """Add images [batch, row, column] to `out` [batch, detector, bin]."""
    for group in numba.prange(-(-out.shape[1] // TOGETHER)):
        _spread_group(x, rays, np.int64(group) * TOGETHER, out)


@_compiled(parallel=True)
def gather(y: np.ndarray, rays: tuple[Any, ...], out: np.ndarray) -> None:
    """The transpose of `spread`. Each thread adds to its own part of `out` [part, batch, ...]."""
    for part in numba.prange(len(out)):
        for first in range(np.int64(part) * TOGETHER, y.shape[1], len(out) * TOGETHER):
            _gather_group(y, rays, first, out[part])
