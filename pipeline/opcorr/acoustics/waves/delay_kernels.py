"""The CPU loops of `Delays`, which say what the arrays mean.

A few rows of pixels first get their slots and weights in a vectorised pass. A slot is a travel time
rounded to 1/SPLIT of a bin, so the pass that follows needs one addition a pair. Slots are stored
as [fraction, bin], which lets the linear weights between bins be vectorised too.

A volume comes with its planes one below the other, and an image is a volume of one plane.
"""

from typing import Any

import numba
import numpy as np
from numpy import float32, int32, uint32, uint64

from opcorr.acoustics.waves.compiling import entry, inner

SPLIT_BITS = 3
SPLIT = 1 << SPLIT_BITS
TOGETHER = 4  # detectors that share one pass over the pixels
TILE = 4096  # pixels whose slots are filled at once

Rays = tuple[Any, ...]  # places, table, stride, scale, offset, bins, directivity, rows a plane


# No fastmath: forward and adjoint must round each travel time to the same slot.
_inner = inner()


@inner(inline="always")
def _refine(nodes: np.ndarray, stride: int, out: np.ndarray) -> None:
    later = nodes[1:]
    for cell in range(len(later)):
        node, rise = nodes[cell], later[cell] - nodes[cell]
        for step in range(stride):
            out[uint64(cell * stride + step)] = node + float32(step / stride) * rise


@_inner
def _slowness(table: np.ndarray, top: int, stride: int, out: np.ndarray) -> None:
    """Interpolate a detector's table at the pixels `out` [row, column], from the row `top` on."""
    rows, columns = out.shape
    if stride == 1:
        for row in range(rows):
            for column in range(columns):
                out[row, column] = table[top + row, column]
        return
    first = top // stride
    lines = np.empty(((top + rows - 1) // stride - first + 2, table.shape[1] * stride), float32)
    for line in range(len(lines)):
        if stride == 2:  # only a constant stride is vectorised
            _refine(table[first + line], 2, lines[line])
        else:
            _refine(table[first + line], stride, lines[line])
    for row in range(rows):
        line, share = (top + row) // stride - first, float32((top + row) % stride / stride)
        upper, lower, values = lines[line], lines[line + 1], out[row]
        for column in range(columns):
            values[column] = upper[column] + share * (lower[column] - upper[column])


@_inner
def _slowness_in_plane(
    table: np.ndarray, plane: int, top: int, stride: int, out: np.ndarray
) -> None:
    nodes, share = table[plane // stride], float32(plane % stride / stride)
    if share:
        near, far = nodes.reshape(-1), table[plane // stride + 1].reshape(-1)
        nodes = np.empty_like(nodes)
        between = nodes.reshape(-1)
        for node in range(len(between)):
            between[node] = near[node] + share * (far[node] - near[node])
    _slowness(nodes, top, stride, out)


@inner(inline="always")
def _slot(delay: float32, scale: float32, offset: float32, last: float32, width: int32) -> int32:
    """Its bin, plus `width` times its fraction."""
    slot = int32(min(max(delay * scale + offset, float32(0)), last))
    return int32(int32(slot & (SPLIT - 1)) * width + int32(slot >> SPLIT_BITS))


@inner(inline="always")
def _directivity(ahead: float32, distance: float32, power: int) -> float32:
    cosine = max(ahead, float32(0)) / (distance + float32(1e-6))
    square = cosine * cosine
    fourth = square * square
    weight = cosine if power & 1 else float32(1)
    weight *= square if power & 2 else float32(1)
    weight *= fourth if power & 4 else float32(1)
    return weight * (fourth * fourth if power & 8 else float32(1))


@_inner
def _fill_in_plane(
    rays: Rays,
    detector: int,
    plane: int,
    top: int,
    slots: np.ndarray,
    weights: np.ndarray,
    spacing: int,
) -> None:
    places, table, stride, scale, offset, bins, power, _ = rays
    place, is_volume = places[detector], table.shape[1] > 1
    out, level, left, aside = float32(plane) - place[0], place[1], place[2], place[5]
    last, width = float32((bins - 1) * SPLIT - 1), int32(spacing)
    if stride:
        _slowness_in_plane(table[detector], plane, top, stride, weights)
    for row in range(len(slots)):
        down = float32(top + row) - level
        beside, ahead = down * down + out * out, down * place[4] + out * place[3]
        for column in range(slots.shape[1]):
            across = float32(int32(column)) - left
            distance = np.sqrt(across * across + beside)
            delay, weight = distance, float32(1)
            if stride:
                slowness = weights[row, column]
                delay = distance * slowness
                weight = slowness if is_volume else np.sqrt(slowness)
            if power:
                weight *= _directivity(ahead + across * aside, distance, power)
            slots[row, column] = _slot(delay, scale, offset, last, width)
            if stride or power:
                weights[row, column] = weight


@_inner
def fill(
    rays: Rays, detector: int, top: int, slots: np.ndarray, weights: np.ndarray, spacing: int
) -> None:
    """The slots and the weights of one detector, for the pixels [row, column] from row `top` on.

    A slot is its bin, plus `spacing` times its fraction.
    """
    done = 0
    while done < len(slots):
        plane, row = divmod(top + done, rays[7])
        end = min(len(slots), done + rays[7] - row)
        _fill_in_plane(rays, detector, plane, row, slots[done:end], weights[done:end], spacing)
        done = end


@_inner
def _fill_points(
    rays: Rays,
    detector: int,
    points: np.ndarray,
    first: int,
    slots: np.ndarray,
    weights: np.ndarray,
) -> None:
    """As `fill`, for some pixels [(plane, row, column), pixel] in a uniform medium."""
    places, _, _, scale, offset, bins, power, _ = rays
    front, level, left, outwards, downwards, aside = places[detector]
    planes, rows, columns = points[0, first:], points[1, first:], points[2, first:]
    last = float32((bins - 1) * SPLIT - 1)
    for pixel in range(min(len(slots), len(planes))):
        out, down, across = planes[pixel] - front, rows[pixel] - level, columns[pixel] - left
        distance = np.sqrt(across * across + (down * down + out * out))
        slots[pixel] = _slot(distance, scale, offset, last, int32(bins))
        if power:
            ahead = down * downwards + out * outwards + across * aside
            weights[pixel] = _directivity(ahead, distance, power)


@_inner
def _add_to_slots(
    x: np.ndarray, slots: np.ndarray, weights: np.ndarray, weighted: bool, sums: np.ndarray
) -> None:
    s0, s1, s2, s3 = slots[0], slots[1], slots[2], slots[3]
    w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
    a0, a1, a2, a3 = sums[0], sums[1], sums[2], sums[3]
    if weighted:
        for pixel in range(len(x)):
            value = x[pixel]
            a0[s0[pixel]] += value * w0[pixel]
            a1[s1[pixel]] += value * w1[pixel]
            a2[s2[pixel]] += value * w2[pixel]
            a3[s3[pixel]] += value * w3[pixel]
    else:
        for pixel in range(len(x)):
            value = x[pixel]
            a0[s0[pixel]] += value
            a1[s1[pixel]] += value
            a2[s2[pixel]] += value
            a3[s3[pixel]] += value


@_inner
def _add_to_pixels(
    x: np.ndarray, slots: np.ndarray, weights: np.ndarray, weighted: bool, values: np.ndarray
) -> None:
    s0, s1, s2, s3 = slots[0], slots[1], slots[2], slots[3]
    w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
    a0, a1, a2, a3 = values[0], values[1], values[2], values[3]
    if weighted:
        for pixel in range(len(x)):
            half = a0[s0[pixel]] * w0[pixel] + a1[s1[pixel]] * w1[pixel]
            x[pixel] += half + (a2[s2[pixel]] * w2[pixel] + a3[s3[pixel]] * w3[pixel])
    else:
        for pixel in range(len(x)):
            x[pixel] += (a0[s0[pixel]] + a1[s1[pixel]]) + (a2[s2[pixel]] + a3[s3[pixel]])


@_inner
def _slots_to_bins(slots: np.ndarray, bins: np.ndarray) -> None:
    later = bins[1:]
    for fraction in range(SPLIT):
        part, share = slots[fraction * len(bins) :], float32(fraction / SPLIT)
        for index in range(len(later)):
            bins[index] += (float32(1) - share) * part[index]
        for index in range(len(later)):
            later[index] += share * part[index]


@_inner
def _bins_to_slots(bins: np.ndarray, slots: np.ndarray) -> None:
    later = bins[1:]
    for fraction in range(SPLIT):
        part, share = slots[fraction * len(bins) :], float32(fraction / SPLIT)
        for index in range(len(later)):
            part[index] = (float32(1) - share) * bins[index] + share * later[index]


@_inner
def _sweep_part(
    image: np.ndarray, binned: np.ndarray, rays: Rays, part: np.int64, parts: int, forward: bool
) -> None:
    (rows, columns), (detectors, bins) = image.shape, binned.shape
    height, flat, weighted = max(4, TILE // columns), image.reshape(-1), rays[2] > 0 or rays[6] > 0
    slots = np.empty((TOGETHER, height * columns), uint32)
    weights = np.empty((TOGETHER, height * columns), float32)
    for first in range(part * TOGETHER, detectors, parts * TOGETHER):
        by_slot = np.zeros((TOGETHER, SPLIT * bins), float32)
        lanes = min(TOGETHER, detectors - first)
        for lane in range(0 if forward else lanes):
            _bins_to_slots(binned[first + lane], by_slot[lane])
        for top in range(0, rows, height):
            size = min(height, rows - top) * columns
            for lane in range(TOGETHER):
                own_slots = slots[lane, :size].reshape(-1, columns)
                own_weights = weights[lane, :size].reshape(-1, columns)
                fill(rays, first + min(lane, lanes - 1), top, own_slots, own_weights, bins)
            pixels = flat[top * columns : top * columns + size]
            if forward:
                _add_to_slots(pixels, slots, weights, weighted, by_slot)
            else:
                _add_to_pixels(pixels, slots, weights, weighted, by_slot)
        for lane in range(lanes if forward else 0):
            _slots_to_bins(by_slot[lane], binned[first + lane])


@entry(parallel=True)
def sweep(images: np.ndarray, binned: np.ndarray, rays: Rays, parts: int, forward: bool) -> None:
    """Add an image [copy, row, column] to `binned` [detector, bin], or the reverse.

    The detectors are split into `parts`. In reverse, each part needs a copy of its own to add to.
    Numba's threads are torch's OpenMP threads; a pool of our own would compete with those.
    """
    for index in numba.prange(parts):
        part = np.int64(index)
        _sweep_part(images[0 if forward else part], binned, rays, part, parts, forward)


@_inner
def _spread_four(
    values: np.ndarray, points: np.ndarray, binned: np.ndarray, rays: Rays, first: Any
) -> None:
    slots, weights = np.empty((TOGETHER, TILE), uint32), np.empty((TOGETHER, TILE), float32)
    by_slot = np.zeros((TOGETHER, SPLIT * binned.shape[1]), float32)
    lanes = min(TOGETHER, len(binned) - first)
    for start in range(0, len(values), TILE):
        for lane in range(TOGETHER):
            detector = first + min(lane, lanes - 1)
            _fill_points(rays, detector, points, start, slots[lane], weights[lane])
        _add_to_slots(values[start : start + TILE], slots, weights, rays[6] > 0, by_slot)
    for lane in range(lanes):
        _slots_to_bins(by_slot[lane], binned[first + lane])


@entry(parallel=True)
def spread_points(values: np.ndarray, points: np.ndarray, binned: np.ndarray, rays: Rays) -> None:
    """The forward `sweep` of only the pixels that are not zero, in a uniform medium."""
    for group in numba.prange((len(binned) + TOGETHER - 1) // TOGETHER):
        _spread_four(values, points, binned, rays, np.int64(group) * TOGETHER)
