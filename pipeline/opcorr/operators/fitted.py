"""Cheap operators fitted to impulse responses of the accurate one."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from opcorr.operators.base import Operator
from opcorr.operators.blocks import BlockOperator
from opcorr.operators.plane_blocks import unwrapped_modes
from opcorr.operators.spaces import norms, per_item


def _window_weights(lateral: int, windows: int) -> np.ndarray:
    """Overlapping triangles [window, column] that add up to 1."""
    centres = np.linspace(0, lateral - 1, windows)
    return np.array([np.interp(np.arange(lateral), centres, row) for row in np.eye(windows)], "f4")


def fitted_columns(lateral: int, columns: int, windows: int) -> np.ndarray:
    """The columns whose impulses are fitted; each costs an accurate call a row."""
    count = min(max(columns, 2 * windows - 1), lateral)
    return np.asarray(np.linspace(0, lateral - 1, count).round().astype(int))


def fit_kernel(accurate: Operator, columns: int, windows: int = 1) -> np.ndarray:
    """kernel[offset, t, (window, d)]: the response to an impulse at depth d, `offset` away.

    It is the least-squares fit to impulses in evenly spaced columns. With one window, the outer
    two columns show every offset, and so fix a shift-invariant operator exactly.
    """
    depth, lateral = accurate.image_shape
    weights = _window_weights(lateral, min(windows, lateral))
    moments = np.zeros((2 * lateral, accurate.data_shape[0], len(weights), depth), np.float32)
    gram = np.zeros((2 * lateral, len(weights), len(weights)), np.float32)
    for column in fitted_columns(lateral, columns, windows):
        impulses = accurate.anchor.new_zeros(depth, depth, lateral)
        impulses[:, :, column] = torch.eye(depth, device=accurate.device)
        response = accurate.forward(impulses).permute(2, 1, 0).cpu().numpy()
        offsets, weight = np.arange(lateral) - column, weights[:, column]
        gram[offsets] += np.outer(weight, weight)
        for window in np.flatnonzero(weight):
            moments[offsets, :, window] += weight[window] * response
    kernel = np.linalg.pinv(gram, rcond=1e-3, hermitian=True)[:, None] @ moments
    return np.asarray(kernel.reshape(*kernel.shape[:2], -1))


class _Windows(Operator):
    """Stacks weighted copies of an image, so that one convolution has a kernel for each window."""

    def __init__(self, depth: int, lateral: int, windows: int) -> None:
        super().__init__((depth, lateral), (windows * depth, lateral))
        weights = torch.from_numpy(_window_weights(lateral, windows))
        self.weights = nn.Buffer(weights[:, None], persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return (x[:, None] * self.weights).flatten(1, 2)

    def adjoint(self, y: Tensor) -> Tensor:
        return (y.unflatten(1, (len(self.weights), -1)) * self.weights).sum(1)


def kernel_operator(kernel: np.ndarray, depth: int) -> Operator:
    """The operator of a kernel from `fit_kernel`, on images with `depth` rows."""
    blocks = np.fft.rfft(kernel, axis=0)
    symmetric = np.linalg.norm(blocks.imag) <= 1e-5 * np.linalg.norm(blocks.real)
    stacked = BlockOperator(blocks.real if symmetric else blocks, len(kernel) // 2, len(kernel))
    windows = kernel.shape[2] // depth
    return stacked if windows == 1 else stacked @ _Windows(depth, len(kernel) // 2, windows)


def _conjugate_gradients(
    normal: Callable[[Tensor], Tensor],
    residual: Tensor,
    gram: Tensor,
    dot: Callable[[Tensor, Tensor], Tensor],
    steps: int,
) -> Tensor:
    """For blocks [frequency, depth, time]. `gram` is what `normal` would be without the crop."""
    floor = 1e-4 * gram.diagonal(dim1=1, dim2=2).real.median()
    inverse = torch.linalg.inv(gram + floor * torch.eye(len(gram[0])).to(gram))
    blocks, direction = torch.zeros_like(residual), inverse @ residual
    size = dot(residual, direction)
    for _ in range(steps):
        change = normal(direction)
        share = size / dot(direction, change) * (size > 1e-20)
        blocks, residual = blocks + share * direction, residual - share * change
        guess = inverse @ residual
        size, before = dot(residual, guess), size
        direction = guess + size / before * direction
    return blocks


def least_squares_kernel(images: Tensor, data: Tensor, steps: int, is_symmetric: bool) -> Tensor:
    """A kernel as `fit_kernel` gives, from any images and their data, by conjugate gradients.

    Without the crop at the image's edges each frequency would be a small problem of its own, and
    those problems precondition this one.
    """
    lateral, sizes = images.shape[2], per_item(norms(images).clamp(min=1e-30), images)
    # [k, call, d]
    inputs = torch.fft.rfft(images / sizes, 2 * lateral).permute(2, 0, 1).contiguous()

    def kept(blocks: Tensor) -> Tensor:
        return blocks.real.to(blocks.dtype) if is_symmetric else blocks

    def back(values: Tensor) -> Tensor:
        return kept(inputs.mH @ torch.fft.rfft(values, 2 * lateral, dim=0))

    def dot(a: Tensor, b: Tensor) -> Tensor:
        """For each time. Every frequency but the outer two stands for its negative too."""
        products = (a.conj() * b).real.sum(1)
        return (2 * products.sum(0) - products[0] - products[-1]).clamp(min=1e-30)

    gram = kept(inputs.mH @ inputs)

    def normal(blocks: Tensor) -> Tensor:
        return back(torch.fft.irfft(inputs @ blocks, 2 * lateral, dim=0)[:lateral])

    blocks = _conjugate_gradients(normal, back((data / sizes).permute(2, 0, 1)), gram, dot, steps)
    return torch.fft.irfft(blocks, 2 * lateral, dim=0).mT.contiguous()


def least_squares_plane_kernel(images: Tensor, data: Tensor, steps: int) -> Tensor:
    """The same from volumes to a whole plane, as the blocks of `unwrapped_modes`."""
    modes = unwrapped_modes(images.shape[2:]).to(images.device)
    sizes = norms(images).clamp(min=1e-30)
    inputs = modes.analysed(images / per_item(sizes, images))

    def back(values: Tensor) -> Tensor:
        return inputs.mT @ modes.analysed(values)

    blocks = _conjugate_gradients(
        lambda blocks: back(modes.synthesised(inputs @ blocks)),
        back(data / per_item(sizes, data)),
        inputs.mT @ inputs,
        lambda a, b: (a * b).sum((0, 1)).clamp(min=1e-30),
        steps,
    )
    return blocks.mT.contiguous()
