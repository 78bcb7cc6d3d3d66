"""Laterally shift-invariant operators, applied as one small matrix a lateral frequency."""

import numpy as np
import torch
from torch import Tensor, nn

from opcorr.operators.base import Operator, built_in


def lateral_wavenumbers(period: int) -> np.ndarray:
    """The non-negative wavenumbers of a periodic axis, in radians a pixel."""
    return 2 * np.pi * np.fft.rfftfreq(period)


def lateral_basis(lateral: int, period: int) -> Tensor:
    """A DFT as a matrix: the real and the imaginary row of each wavenumber in turn."""
    phase = np.outer(lateral_wavenumbers(period), np.arange(lateral))
    rows = np.stack([np.cos(phase), -np.sin(phase)], axis=1).reshape(-1, lateral)
    return torch.tensor(rows, dtype=torch.float32)


def filter_blocks(
    signal: Tensor, basis: Tensor, real: Tensor, imaginary: Tensor | None = None, sign: int = 1
) -> Tensor:
    """Multiply each lateral frequency of `signal` by real + sign i imaginary, [k, rows in, out].

    As a matrix product the DFT pads and crops for free, and needs no transposed copy.
    """
    batch, rows, lateral = signal.shape
    spectrum = (basis @ signal.reshape(-1, lateral).T).view(-1, 2 * batch, rows)
    product = spectrum @ real
    if imaginary is not None:
        of_real, of_imaginary = (spectrum @ imaginary).chunk(2, dim=1)
        product = product.add(torch.cat([-of_imaginary, of_real], 1), alpha=sign)
    return (product.view(len(basis), -1).T @ basis).view(batch, -1, lateral)


class BlockOperator(Operator):
    """y^(k, t) = sum over d of blocks[k, t, d] x^(k, d), with ^ a lateral DFT of length `period`.

    Real blocks, which a mirror-symmetric kernel gives, cost half as much as complex ones.
    """

    def __init__(self, blocks: np.ndarray, lateral: int, period: int) -> None:
        frequencies, samples, depth = blocks.shape
        super().__init__((depth, lateral), (samples, lateral))
        self.is_invertible_in_blocks = period == lateral and not np.iscomplexobj(blocks)
        # Every frequency but zero and Nyquist stands for its negative too.
        weight = np.where(2 * np.arange(frequencies) % period == 0, 1, 2) / period
        self._weight = weight.astype(np.float32)[:, None, None]
        scaled = torch.from_numpy(blocks * self._weight)
        self.basis = nn.Buffer(lateral_basis(lateral, period), persistent=False)
        self.real = nn.Buffer(scaled.real.float().contiguous(), persistent=False)
        imaginary = scaled.imag.float().contiguous() if scaled.is_complex() else None
        self.imaginary = None if imaginary is None else nn.Buffer(imaginary, persistent=False)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        imaginary = None if self.imaginary is None else self.imaginary.mT
        return filter_blocks(x, self.basis, self.real.mT, imaginary)

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        return filter_blocks(y, self.basis, self.real, self.imaginary, sign=-1)

    def inverse_and_null_projector(self, damping: float) -> tuple[Operator, Operator]:
        """An operator whose adjoint is the pseudo-inverse, and the projector on the null space.

        Both fade out at singular values of `damping` times the largest. This needs real blocks
        and no padding.
        """
        blocks = self.real.cpu().double().numpy() / self._weight
        squares, vectors = np.linalg.eigh(blocks.swapaxes(1, 2) @ blocks)
        floor, lateral = damping**2 * squares.max(), self.image_shape[1]
        resolvent = vectors / (squares + floor)[:, None] @ vectors.swapaxes(1, 2)
        return (
            BlockOperator((blocks @ resolvent).astype(np.float32), lateral, lateral),
            BlockOperator((floor * resolvent).astype(np.float32), lateral, lateral),
        )


def shares_columns(operator: Operator) -> bool:
    """Whether it maps real 2D images to real data with as many columns, as blocks do."""
    spaces = (operator.image_space, operator.data_space)
    is_plain = all(len(space.shape) == 2 and not space.is_complex for space in spaces)
    return is_plain and operator.image_shape[1] == operator.data_shape[1]
