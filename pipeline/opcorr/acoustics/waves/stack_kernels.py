"""The CPU loops of `Delays` for several images at once, which share each travel time.

The images lie side by side in memory, so one vector instruction serves them all.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numpy import float32, int32, uint32

from opcorr.acoustics.waves.compiling import entry, inner
from opcorr.acoustics.waves.delay_kernels import SPLIT, TILE, TOGETHER, Rays, fill
from opcorr.acoustics.waves.lanes import intrinsic

STACK = 8  # images
_BIN_BITS = 24  # of a slot; the fraction of a bin lies above them
_VECTOR = ir.VectorType(ir.FloatType(), STACK)
_FUSED = ("contract",)


def _address(call: tuple[Any, ...], place: int, index: Any) -> Any:
    """Of a flat index in the array that is an intrinsic's argument at `place`."""
    context, builder, signature, values = call
    array = context.make_array(signature.args[place])(context, builder, values[place])
    return builder.gep(array.data, [index])


def _vector(call: tuple[Any, ...], place: int, index: Any) -> Any:
    return call[1].bitcast(_address(call, place, index), _VECTOR.as_pointer())


def _taps(call: tuple[Any, ...]) -> Iterator[tuple[Any, Any]]:
    """For each detector and both bins around a pixel's travel time: its address and its weights."""
    builder, (*_, pixel, size) = call[1], call[3]
    zero = ir.VectorType(ir.IntType(32), STACK)(None)
    for lane in range(TOGETHER):
        at = builder.add(pixel, builder.mul(size, size.type(lane)))
        near = builder.zext(builder.load(_address(call, 2, at)), size.type)
        for place, offset in ((3, 0), (4, STACK)):
            number = builder.load(_address(call, place, at))
            weight = builder.insert_element(_VECTOR(None), number, size.type(0))
            address = _vector(call, 1, builder.add(near, size.type(offset)))
            yield address, builder.shuffle_vector(weight, weight, zero)


def _plus_product(builder: Any, total: Any, values: Any, weights: Any) -> Any:
    return builder.fadd(total, builder.fmul(values, weights, flags=_FUSED), flags=_FUSED)


def _emit(forward: bool, *call: Any) -> None:
    builder, pixel = call[1], call[3][-2]
    own = _vector(call, 0, builder.mul(pixel, pixel.type(STACK)))
    values = builder.load(own, align=4)
    for address, weights in _taps(call):
        binned = builder.load(address, align=4)
        if forward:
            builder.store(_plus_product(builder, binned, values, weights), address, align=4)
        else:
            values = _plus_product(builder, values, binned, weights)
    if not forward:
        builder.store(values, own, align=4)


def _exchange(forward: bool) -> Any:
    """Adds a pixel of a tile to its bins, or the reverse. `size` is that of a detector's tile."""

    @intrinsic
    def exchange(
        _: Any, tile: Any, binned: Any, places: Any, earlier: Any, later: Any, pixel: Any, size: Any
    ) -> Any:
        signature = types.void(tile, binned, places, earlier, later, types.intp, types.intp)
        return signature, partial(_emit, forward)

    return exchange


_add_to_bins, _add_to_pixel = _exchange(True), _exchange(False)


@inner()
def _split(
    slots: np.ndarray, weights: np.ndarray, later: np.ndarray, weighted: bool, first_bin: int
) -> None:
    """From slots to the places of their earlier bins, and the weights of that and the next."""
    for pixel in range(len(slots)):
        slot, weight = int32(slots[pixel]), weights[pixel] if weighted else float32(1)
        share = weight * float32(int32(slot >> _BIN_BITS)) * float32(1 / SPLIT)
        weights[pixel], later[pixel] = weight - share, share
        slots[pixel] = int32(int32(slot & ((1 << _BIN_BITS) - 1)) + int32(first_bin)) * int32(STACK)


@inner()
def _sweep_part(
    images: np.ndarray, binned: np.ndarray, rays: Rays, part: np.int64, parts: int, forward: bool
) -> None:
    rows, columns, _ = images.shape
    detectors, bins, _ = binned.shape
    height, weighted = max(2, TILE // 4 // columns), rays[2] > 0 or rays[6] > 0
    most = height * columns
    places = np.zeros((TOGETHER, most), uint32)
    earlier, later = np.empty(places.shape, float32), np.empty(places.shape, float32)
    for first in range(part * TOGETHER, detectors, parts * TOGETHER):
        lanes = min(TOGETHER, detectors - first)
        # Spare lanes add zero to a bin of this thread's own.
        places[lanes:], earlier[lanes:], later[lanes:] = first * bins * STACK, 0, 0
        for top in range(0, rows, height):
            size, tile = min(height, rows - top) * columns, images[top:]
            for lane in range(lanes):
                slots, weights = places[lane, :size], earlier[lane, :size]
                shaped = slots.reshape(-1, columns), weights.reshape(-1, columns)
                fill(rays, first + lane, top, shaped[0], shaped[1], 1 << _BIN_BITS)
                _split(slots, weights, later[lane, :size], weighted, (first + lane) * bins)
            for pixel in range(size if forward else 0):
                _add_to_bins(tile, binned, places, earlier, later, pixel, most)
            for pixel in range(0 if forward else size):
                _add_to_pixel(tile, binned, places, earlier, later, pixel, most)


@entry(parallel=True)
def sweep(images: np.ndarray, binned: np.ndarray, rays: Rays, parts: int, forward: bool) -> None:
    """As `delay_kernels.sweep`, for [copy, row, column, STACK] and [detector, bin, STACK]."""
    for index in numba.prange(parts):
        part = np.int64(index)
        _sweep_part(images[0 if forward else part], binned, rays, part, parts, forward)
