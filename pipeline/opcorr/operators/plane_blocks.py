"""Operators that commute with shifts and reflections of a plane: one matrix a wavenumber."""

import numpy as np
import torch
from torch import Tensor, nn

from opcorr.config.fields import Shape
from opcorr.operators.base import Operator, built_in
from opcorr.operators.blocks import lateral_basis, lateral_wavenumbers
from opcorr.operators.spaces import Space


def _orthonormal_basis(size: int, period: int) -> Tensor:
    """Its transpose undoes it. Row 1, the sine of wavenumber 0, is all zeros."""
    counts = np.where(2 * np.arange(period // 2 + 1) % period == 0, 1, 2).repeat(2)
    return lateral_basis(size, period) * torch.from_numpy(np.sqrt(counts / period)).float()[:, None]


class PlaneModes(nn.Module):
    """The real Fourier modes of a plane that is padded to `periods`, grouped by wavenumber.

    A group holds the four products of a cosine or a sine along each axis. With equal periods it
    also holds the four with the axes swapped, which halves the groups. `widths` are the
    distances between the plane's points along each axis, in pixels.
    """

    def __init__(self, plane: Shape, periods: Shape, widths: tuple[float, ...] = (1, 1)) -> None:
        super().__init__()
        self.plane = plane
        down, across = (lateral_wavenumbers(n) / w for n, w in zip(periods, widths, strict=True))
        spectrum = np.arange(4 * len(down) * len(across)).reshape(len(down), 2, len(across), 2)
        modes = spectrum.swapaxes(1, 2).reshape(len(down), len(across), 4)
        rows, columns = np.indices(modes.shape[:2]).reshape(2, -1)
        members = modes[rows, columns]
        if np.array_equal(down, across):
            rows, columns = np.triu_indices(len(down))
            swapped = np.where((rows < columns)[:, None], modes[columns, rows], 1)  # 1 is zero
            members = np.hstack([modes[rows, columns], swapped])
        self.wavenumbers = np.hypot(down[rows], across[columns])  # in radians a pixel
        places = np.empty(modes.size, np.int64)
        places[members.ravel()] = np.arange(members.size)
        self.first = nn.Buffer(_orthonormal_basis(plane[0], periods[0]), persistent=False)
        self.second = nn.Buffer(_orthonormal_basis(plane[1], periods[1]), persistent=False)
        self.members = nn.Buffer(torch.from_numpy(members.ravel()), persistent=False)
        self.places = nn.Buffer(torch.from_numpy(places), persistent=False)

    def analysed(self, signal: Tensor) -> Tensor:
        """From [batch, row, *plane], with the plane flat or not, to [group, mode x batch, row]."""
        batch, rows = signal.shape[:2]
        half = self.first @ signal.reshape(batch * rows, -1).T.reshape(self.plane[0], -1)
        spectrum = self.second @ half.view(len(half), self.plane[1], -1)
        grouped = spectrum.view(-1, batch * rows).index_select(0, self.members)
        return grouped.view(len(self.wavenumbers), -1, rows)

    def synthesised(self, grouped: Tensor) -> Tensor:
        """The adjoint of `analysed`, and its inverse. The plane comes flat."""
        spectrum = grouped.reshape(len(self.members), -1).index_select(0, self.places)
        half = self.second.T @ spectrum.view(len(self.first), len(self.second), -1)
        signal = (self.first.T @ half.flatten(1)).view(-1, spectrum.shape[1])
        return signal.T.contiguous().view(-1, grouped.shape[2], len(signal))

    def filtered(self, signal: Tensor, blocks: Tensor) -> Tensor:
        """Multiply each group by its matrix [rows in, rows out]."""
        return self.synthesised(self.analysed(signal) @ blocks)


def unwrapped_modes(plane: Shape) -> PlaneModes:
    """Padded so far that any kernel within the plane is a product."""
    return PlaneModes(plane, (2 * max(plane),) * 2)


class PlaneBlocks(Operator):
    """From volumes to data on each point of a plane, by `blocks` [group, time, depth]."""

    def __init__(self, blocks: Tensor, modes: PlaneModes) -> None:
        _, samples, depth = blocks.shape
        data = Space((samples, modes.plane[0] * modes.plane[1]), plane=modes.plane)
        super().__init__((depth, *modes.plane), data)
        self.modes = modes
        self.blocks = nn.Buffer(blocks, persistent=False)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        return self.modes.filtered(x, self.blocks.mT)

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        return self.modes.filtered(y, self.blocks).view(-1, *self.image_shape)
