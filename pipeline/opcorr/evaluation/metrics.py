"""Scores of reconstructions, one an image."""

import numpy as np
from torch import Tensor

from opcorr.operators.base import inner, norms

TINY = 1e-30


def relative_error(estimate: Tensor, truth: Tensor) -> Tensor:
    return norms(estimate - truth) / norms(truth).clamp(min=TINY)


def best_scaled_error(estimate: Tensor, truth: Tensor) -> float:
    """The relative error of one estimate, after the scaling that makes it least."""
    return float((1 - cosine(estimate, truth).nan_to_num(0.0) ** 2).clamp(min=0).sqrt())


def cosine(a: Tensor, b: Tensor) -> Tensor:
    return inner(a, b) / (norms(a) * norms(b)).clamp(min=TINY)


def psnr(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """In dB, with each true image's maximum as the peak."""
    squared = np.square(estimate - truth, dtype=float).mean(axis=(1, 2))
    return np.asarray(10 * np.log10(truth.max(axis=(1, 2)) ** 2 / squared.clip(min=TINY)))


def ssim(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    from skimage.metrics import structural_similarity  # slow to import

    window = min(7, (min(truth.shape[1:]) - 1) // 2 * 2 + 1)
    return np.array(
        [
            structural_similarity(a, b, data_range=max(b.max(), TINY), win_size=window)
            for a, b in zip(estimate, truth, strict=True)
        ]
    )
