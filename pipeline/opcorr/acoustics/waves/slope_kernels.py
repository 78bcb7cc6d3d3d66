"""The CPU loop that differentiates `Delays` by its table of mean slowness."""

import numba
import numpy as np
from numpy import float32, int32, uint32, uint64

from opcorr.acoustics.waves.compiling import entry, inner
from opcorr.acoustics.waves.delay_kernels import TILE, Rays, fill


@inner()
def _one_detector(
    image: np.ndarray, slopes: np.ndarray, rays: Rays, detector: int, out: np.ndarray
) -> None:
    """Pixels are first added to whole lines of the table's rows, which is vectorised."""
    (rows, columns), stride = image.shape, rays[2]
    level, left = rays[0][detector, 1], rays[0][detector, 2]
    height = max(4, TILE // columns)
    bins, weights = np.empty((height, columns), uint32), np.empty((height, columns), float32)
    lines, looked_up = np.zeros((len(out), columns), float32), np.empty(columns, float32)
    for top in range(0, rows, height):
        count = min(height, rows - top)
        fill(rays, detector, top, bins[:count], weights[:count], 0)
        for row in range(top, top + count):
            own, weight, values = bins[row - top], weights[row - top], image[row]
            for column in range(columns):
                looked_up[column] = slopes[own[column]]
            down, share = float32(row) - level, float32(row % stride / stride)
            upper, lower = lines[row // stride], lines[row // stride + 1]
            for column in range(columns):
                across = float32(int32(column)) - left
                distance = np.sqrt(across * across + down * down)
                pull = looked_up[column] * values[column] * weight[column] * distance
                upper[column] += pull - share * pull
                lower[column] += share * pull
    for column in range(columns):
        cell, share = uint64(column // stride), float32(column % stride / stride)
        for line in range(len(lines)):
            out[line, cell] += (float32(1) - share) * lines[line, column]
            out[line, cell + uint64(1)] += share * lines[line, column]


@entry(parallel=True)
def table_gradient(image: np.ndarray, slopes: np.ndarray, rays: Rays, out: np.ndarray) -> None:
    """Add each pixel's value x distance x `slopes` [detector, bin] to the table's nodes near it."""
    for index in numba.prange(len(out)):
        detector = np.int64(index)
        _one_detector(image, slopes[detector], rays, detector, out[detector])
