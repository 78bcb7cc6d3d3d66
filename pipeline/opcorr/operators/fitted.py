"""A laterally shift-invariant operator, fitted to calls of the accurate one."""

import numpy as np
import torch

from opcorr.operators.base import Operator
from opcorr.operators.blocks import BlockOperator


def fit_kernel(accurate: Operator, columns: int) -> np.ndarray:
    """kernel[offset, t, d]: the mean response, `offset` columns away, to an impulse at depth d.

    The impulses stand in evenly spaced columns. The outer two alone show every offset, which
    fixes a shift-invariant operator exactly; all of them give the least-squares fit to A's matrix.
    """
    depth, lateral = accurate.image_shape
    kernel = np.zeros((2 * lateral, accurate.data_shape[0], depth), np.float32)
    seen = np.zeros(2 * lateral, np.float32)
    for column in np.linspace(0, lateral - 1, min(columns, lateral)).round().astype(int):
        impulses = torch.zeros(depth, depth, lateral, device=accurate.device)
        impulses[:, :, column] = torch.eye(depth)
        offsets = np.arange(lateral) - column
        kernel[offsets] += accurate.forward(impulses).permute(2, 1, 0).cpu().numpy()
        seen[offsets] += 1
    return kernel / seen.clip(min=1)[:, None, None]


def kernel_operator(kernel: np.ndarray) -> BlockOperator:
    """The lateral convolution with a kernel from `fit_kernel`."""
    blocks = np.fft.rfft(kernel, axis=0)
    symmetric = np.linalg.norm(blocks.imag) <= 1e-5 * np.linalg.norm(blocks.real)
    return BlockOperator(blocks.real if symmetric else blocks, len(kernel) // 2, len(kernel))
