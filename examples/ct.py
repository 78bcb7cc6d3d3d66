"""Parallel-beam CT: a beam of finite width (accurate) against line integrals (approximate)."""

import numpy as np
from scipy import sparse


def _projector(shape: tuple[int, int], angles: int, bins: int, width: float) -> sparse.csr_array:
    """Each pixel spreads over the detector as a triangle, which widens with distance from it."""
    rows, columns = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
    size = max(shape)
    views = []
    for angle in np.linspace(0, np.pi, angles, endpoint=False):
        across = columns * np.cos(angle) + rows * np.sin(angle) + (bins - 1) / 2
        along = rows * np.cos(angle) - columns * np.sin(angle)
        half_width = 1 + width * (0.75 + along / size)
        weights = np.clip(1 - np.abs(np.arange(bins)[:, None] - across) / half_width, 0, None)
        views.append(sparse.csr_array(weights / half_width))
    # A norm near 1 keeps the default lambdas in range.
    return sparse.vstack(views, format="csr") / np.sqrt(angles * size)


def wide_beam(shape: tuple[int, int], angles: int, bins: int) -> sparse.csr_array:
    return _projector(shape, angles, bins, width=2.5)


def line_integrals(shape: tuple[int, int], angles: int, bins: int) -> sparse.csr_array:
    return _projector(shape, angles, bins, width=0.0)
