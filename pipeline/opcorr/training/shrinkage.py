"""A plane's kernel with less noise, where A is not quite shift-invariant.

What varies along the plane acts as noise on a fitted kernel. Fits to two halves of the calls show
how much there is at each offset, time and depth, and a Wiener gain takes it out.
"""

import numpy as np
import torch
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter
from torch import Tensor

from opcorr.operators.fitted import least_squares_plane_kernel

NEIGHBOURHOOD = 1.2  # the sigma, in entries of the kernel, over which powers are averaged


def _by_offset(blocks: Tensor, side: int) -> np.ndarray:
    """From [pair of wavenumbers, time, depth] to [offset, offset, time, depth]."""
    rows, columns = np.triu_indices(side)
    square = np.empty((side, side, *blocks.shape[1:]), np.float32)
    square[rows, columns] = square[columns, rows] = blocks.cpu().numpy()
    return np.asarray(idctn(square, 1, axes=(0, 1)))


def denoised_plane_kernel(images: Tensor, data: Tensor, steps: int) -> Tensor:
    side = max(images.shape[2:]) + 1
    whole, even, odd = (
        _by_offset(least_squares_plane_kernel(images[calls], data[calls], steps), side)
        for calls in (slice(None), slice(0, None, 2), slice(1, None, 2))
    )
    signal = gaussian_filter(even * odd, NEIGHBOURHOOD).clip(min=0)
    noise = gaussian_filter((even - odd) ** 2, NEIGHBOURHOOD) / 4
    kept = whole * signal / (signal + noise).clip(min=np.finfo(np.float32).tiny)
    return torch.from_numpy(dctn(kept, 1, axes=(0, 1))[np.triu_indices(side)]).to(images)
