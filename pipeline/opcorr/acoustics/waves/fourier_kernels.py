"""The CPU loops of `FourierFilter`: FFTs of eight lines at once, which stay in the first cache.

There is only a forward transform. Reversing its input or output makes it the inverse, times n.
"""

import math
from typing import Any

import numpy as np

from opcorr.acoustics.waves.compiling import entry, inner
from opcorr.acoustics.waves.lanes import WIDTH, gather, load, scaled, scatter, store, turned

_inner = inner(_nrt=False)  # counting references to each slice would cost more than its use
SIN_THIRD = math.sin(2 * math.pi / 3)
COS_1, COS_2 = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
SIN_1, SIN_2 = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


@inner(inline="always")
def _butterflies(
    radix: int, x: np.ndarray, y: np.ndarray, turn: int, stride: int, apart: int, roots: Any
) -> None:
    """Those of one twiddle factor and its powers."""
    w1, w2, w3, w4 = roots
    out = stride * WIDTH
    for offset in range(0, out, WIDTH):
        at, to = turn * WIDTH + offset, radix * turn * WIDTH + offset
        a, b = load(x, at), load(x, at + apart)
        if radix == 2:
            store(y, to, a + b)
            store(y, to + out, (a - b) * w1)
        elif radix == 3:
            c = load(x, at + 2 * apart)
            even, odd = a - (b + c) * 0.5, turned(b - c) * SIN_THIRD
            store(y, to, a + (b + c))
            store(y, to + out, (even + odd) * w1)
            store(y, to + 2 * out, (even - odd) * w2)
        elif radix == 4:
            c, d = load(x, at + 2 * apart), load(x, at + 3 * apart)
            even, odd = a - c, turned(b - d)
            store(y, to, (a + c) + (b + d))
            store(y, to + out, (even + odd) * w1)
            store(y, to + 2 * out, ((a + c) - (b + d)) * w2)
            store(y, to + 3 * out, (even - odd) * w3)
        else:
            c, d, e = load(x, at + 2 * apart), load(x, at + 3 * apart), load(x, at + 4 * apart)
            outer, middle, wide, narrow = b + e, c + d, turned(b - e), turned(c - d)
            store(y, to, a + outer + middle)
            even, odd = a + outer * COS_1 + middle * COS_2, wide * SIN_1 + narrow * SIN_2
            store(y, to + out, (even + odd) * w1)
            store(y, to + 4 * out, (even - odd) * w4)
            even, odd = a + outer * COS_2 + middle * COS_1, wide * SIN_2 - narrow * SIN_1
            store(y, to + 2 * out, (even + odd) * w2)
            store(y, to + 3 * out, (even - odd) * w3)


@_inner
def _pass(radix: int, stride: int, roots: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """One pass of Stockham's FFT, from x into y."""
    count = len(roots) // radix
    _butterflies(radix, x, y, 0, stride, count * WIDTH, (1.0, 1.0, 1.0, 1.0))  # these compile away
    for turn in range(stride, count, stride):
        third, fourth = roots[min(3, radix) * turn], roots[min(4, radix) * turn]
        powers = roots[turn], roots[2 * turn], third, fourth
        _butterflies(radix, x, y, turn, stride, count * WIDTH, powers)


@_inner
def _fft(roots: np.ndarray, work: np.ndarray) -> int:
    """Transform `work[0]` [point, lane], with `work[1]` as scratch. Says which has the result."""
    stride, left, source = 1, len(roots), 0
    while left > 1:
        radix = 4 if left % 4 == 0 else 2 if left % 2 == 0 else 3 if left % 3 == 0 else 5
        _pass(radix, stride, roots, work[source], work[1 - source])
        stride, left, source = stride * radix, left // radix, 1 - source
    return source


@_inner
def _down(field: np.ndarray, out: np.ndarray, roots: np.ndarray, work: np.ndarray) -> None:
    """Transform each column."""
    rows, columns = field.shape
    for strip in range(0, columns, WIDTH):
        left = min(strip, columns - WIDTH)  # the last strip may overlap the one before
        for row in range(rows):
            store(work, row * WIDTH, load(field, row * columns + left))
        done = work[_fft(roots, work)]
        for row in range(rows):
            store(out, row * columns + left, load(done, row * WIDTH))


@_inner
def _across(
    fields: np.ndarray, symbols: np.ndarray, out: np.ndarray, roots: np.ndarray, work: np.ndarray
) -> None:
    """Transform each row, multiply by both symbols, and transform back."""
    rows, columns = fields.shape[1:]
    for strip in range(0, rows, WIDTH):
        top, spectrum = min(strip, rows - WIDTH), work[0, 0]
        for axis in range(2):
            if axis < len(fields):
                for column in range(columns):
                    lanes = gather(fields[axis], top * columns + column, columns)
                    store(work, column * WIDTH, lanes)
                spectrum = work[0, _fft(roots, work[0])]
            symbol, product, adds = symbols[axis], work[1, 0], axis >= len(out)
            for column in range(columns):
                value = load(spectrum, column * WIDTH) * load(symbol, column * rows + top)
                place = (columns - column) * WIDTH if column else 0
                store(product, place, value + load(product, place) if adds else value)
            if axis == 1 or len(out) == 2:
                done, lines = work[1, _fft(roots, work[1])], out[axis % len(out)]
                for column in range(columns):
                    scatter(lines, top * columns + column, columns, load(done, column * WIDTH))


@_inner
def _add_reversed(field: np.ndarray, keep: np.ndarray, gain: np.ndarray, out: np.ndarray) -> None:
    """out <- keep out + gain field, with the order of the field's rows reversed."""
    rows, columns = field.shape
    for row in range(rows):
        first, shift = row * columns, (rows - 2 * row) * columns if row else 0
        last = first + columns - WIDTH
        kept_last = scaled(load(out, last), load(keep, last))  # before the overlap changes it
        for at in range(first, last, WIDTH):
            kept = scaled(load(out, at), load(keep, at))
            store(out, at, kept + scaled(load(field, at + shift), load(gain, at)))
        store(out, last, kept_last + scaled(load(field, last + shift), load(gain, last)))


@entry(nogil=True)
def update(
    state: np.ndarray,
    keep: np.ndarray,
    gain: np.ndarray,
    fields: np.ndarray,
    symbols: np.ndarray,
    roots: tuple[np.ndarray, np.ndarray],
    summed: bool,
) -> None:
    """`symbols` is [axis, column, row], and `roots` has the roots of unity for both lengths."""
    rows, columns = fields.shape[2:]
    work = np.empty((2, 2, max(rows, columns), WIDTH), np.complex64)
    before = np.empty((2, rows, columns), np.complex64)
    after = np.empty((2 - summed, rows, columns), np.complex64)
    for item in range(fields.shape[1]):
        for axis in range(len(fields)):
            _down(fields[axis, item], before[axis], roots[0], work[0])
        _across(before[: len(fields)], symbols, after, roots[1], work)
        for axis in range(2):
            if axis < len(after):
                _down(after[axis], before[0], roots[0], work[0])
            _add_reversed(before[0], keep[axis], gain[axis], state[axis, item])
