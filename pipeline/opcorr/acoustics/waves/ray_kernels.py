"""The CPU loop that averages a volume's slowness along straight rays."""

import math

import numba
import numpy as np

from opcorr.acoustics.waves.compiling import entry, inner


@inner(inline="always", fastmath=True)
def _trilinear(field: np.ndarray, plane: float, row: float, column: float) -> float:
    """The field has a spare last index along each axis, and continues beyond its edges."""
    plane = min(max(plane, 0.0), field.shape[0] - 2.0)
    row = min(max(row, 0.0), field.shape[1] - 2.0)
    column = min(max(column, 0.0), field.shape[2] - 2.0)
    i, j, k, total = int(plane), int(row), int(column), 0.0
    for near, share in ((i, i + 1 - plane), (i + 1, plane - i)):
        upper = field[near, j, k] * (k + 1 - column) + field[near, j, k + 1] * (column - k)
        lower = field[near, j + 1, k] * (k + 1 - column) + field[near, j + 1, k + 1] * (column - k)
        total += share * (upper * (j + 1 - row) + lower * (row - j))
    return total


@inner(fastmath=True)
def _from_one(field: np.ndarray, place: np.ndarray, stride: int, out: np.ndarray) -> None:
    for i, j, k in np.ndindex(out.shape):
        down, aside, across = i * stride - place[0], j * stride - place[1], k * stride - place[2]
        count = int(math.sqrt(down**2 + aside**2 + across**2) / max(1.0, stride / 2)) + 1
        total = 0.0
        for step in range(count):
            share = (step + 0.5) / count
            total += _trilinear(
                field, place[0] + share * down, place[1] + share * aside, place[2] + share * across
            )
        out[i, j, k] = total / count


@entry(parallel=True)
def mean_along_rays(field: np.ndarray, places: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Fill `out` [detector, *node], with a node at every `stride`-th voxel."""
    for index in numba.prange(len(out)):
        _from_one(field, places[np.int64(index)], stride, out[np.int64(index)])
