"""Scores of reconstructions, one an image."""

import numpy as np
from torch import Tensor

from opcorr.operators.spaces import inner, norms

TINY = 1e-30


def relative_error(estimate: Tensor, truth: Tensor) -> Tensor:
    return norms(estimate - truth) / norms(truth).clamp(min=TINY)


def best_scaled_error(estimate: Tensor, truth: Tensor) -> float:
    """The relative error of one estimate, after the scaling that makes it least."""
    return float((1 - cosine(estimate, truth).nan_to_num(0.0) ** 2).clamp(min=0).sqrt())


def cosine(a: Tensor, b: Tensor) -> Tensor:
    return inner(a, b) / (norms(a) * norms(b)).clamp(min=TINY)


def _range(truth: np.ndarray) -> float:
    """From zero, or from the least value if that is negative."""
    values = np.abs(truth) if np.iscomplexobj(truth) else truth
    return max(float(np.ptp(np.append(values, 0))), TINY)


def psnr(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """In dB, with each true image's range as the peak."""
    squared = np.square(np.abs(estimate - truth), dtype=float).reshape(len(truth), -1).mean(axis=1)
    return np.asarray(10 * np.log10(np.square(list(map(_range, truth))) / squared.clip(min=TINY)))


def ssim(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Of the magnitudes, if they are complex. An axis too short for a window is averaged over."""
    from skimage.metrics import structural_similarity  # slow to import

    sides = [side for side in truth.shape[1:] if side >= 3]
    if not sides:
        return np.full(len(truth), np.nan)
    order = np.argsort(np.array(truth.shape[1:]) >= 3, kind="stable")
    window = min(7, (min(sides) - 1) // 2 * 2 + 1)

    def score(*images: np.ndarray) -> float:
        real = (np.abs(image) if np.iscomplexobj(image) else image for image in images)
        a, b = (image.transpose(order).reshape(-1, *sides) for image in real)
        return structural_similarity(a, b, data_range=_range(b), win_size=window, channel_axis=0)

    return np.array(list(map(score, estimate, truth)))
