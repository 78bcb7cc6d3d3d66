"""Learned maps and convolutions on both sides of Ã: B x = sum over k of Y_k Ã X_k x.

X_k is a map and then a convolution, and Y_k a convolution and then a map. X frees the gradient from
the range of Ã*, which is what the paper needs a second network for.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional as fn

from opcorr.operators.base import Operator
from opcorr.operators.matrix import along_axes
from opcorr.operators.spaces import Space

RADIUS = 4  # of a convolution's own taps
WIDE_BLURS = (2.0, 5.0, 12.0)  # sigmas, in pixels, of the Gaussians that reach further
# A map is a sum over grids of these many nodes an axis. The gains set how quickly each learns.
LEVELS = {4: 1.0, 12: 0.5, 10**9: 0.1}
KERNEL_GAIN = 0.2


@cache
def _upsampling(nodes: int, size: int) -> Tensor:
    """[size, nodes], cubic."""
    eye = torch.eye(nodes, dtype=torch.float32)[None, :, None]
    return fn.interpolate(eye, (1, size), mode="bicubic", align_corners=True)[0, :, 0].T


class Filters(NamedTuple):
    """One side's maps and convolutions, for batches [item, branch, *shape]."""

    maps: Tensor
    spectra: Tensor
    padded: tuple[int, ...]

    def _unfolded(self, batch: Tensor) -> Tensor:
        return batch.reshape(*batch.shape[:2], *self.maps.shape[1:])

    def convolved(self, batch: Tensor, transposed: bool = False) -> Tensor:
        axes = tuple(range(2, batch.ndim))
        there, back = (torch.fft.fftn, torch.fft.ifftn)
        if not self.maps.is_complex():
            there, back = torch.fft.rfftn, torch.fft.irfftn
        spectra = self.spectra.conj() if transposed else self.spectra
        product = there(batch, self.padded, axes) * spectra
        return back(product, self.padded, axes)[:, :, *map(slice, batch.shape[2:])]

    def spread(self, batch: Tensor, transposed: bool = False) -> Tensor:
        maps = self.maps.conj() if transposed else self.maps
        return self.convolved(self._unfolded(batch) * maps, transposed).flatten(batch.ndim - 1)

    def gathered(self, batch: Tensor, transposed: bool = False) -> Tensor:
        maps = self.maps.conj() if transposed else self.maps
        return (self.convolved(self._unfolded(batch), transposed) * maps).flatten(batch.ndim - 1)


class Side(nn.Module):
    """The weights behind `Filters`. A complex weight is two real ones, along axis 1.

    One side's convolutions wrap around, and the other's do not, so either kind of edge is learned.
    """

    def __init__(self, space: Space, branches: int, wraps: bool) -> None:
        super().__init__()
        self.space, lead = space, (branches, 1 + space.is_complex)
        self.radii = [min(RADIUS, (size - 1) // 2) for size in space.unfolded]
        sides = zip(space.unfolded, self.radii, strict=True)
        roomy = tuple(next_fast_len(size + radius, True) for size, radius in sides)
        self.padded = space.unfolded if wraps else roomy
        grids = [[min(nodes, size) for size in space.unfolded] for nodes in LEVELS]
        self.levels = nn.ParameterList(torch.zeros(*lead, *grid) for grid in grids)
        self.taps = nn.Parameter(torch.zeros(*lead, *(2 * radius + 1 for radius in self.radii)))
        self.wide = nn.Parameter(torch.zeros(*lead, len(WIDE_BLURS)))
        self.float()

    def _numbers(self, parts: Tensor) -> Tensor:
        return torch.complex(parts[:, 0], parts[:, 1]) if self.space.is_complex else parts[:, 0]

    def filters(self) -> Filters:
        shape, device = self.space.unfolded, self.taps.device
        *coarse, fine = (gain * v for gain, v in zip(LEVELS.values(), self.levels, strict=True))
        smooth = (along_axes(v, list(map(_upsampling, v.shape[2:], shape))) for v in coarse)
        maps = sum(smooth, fine)
        cycles = [torch.fft.fftfreq(size).to(self.taps) for size in self.padded]
        if not self.space.is_complex:
            cycles[-1] = cycles[-1][: self.padded[-1] // 2 + 1]
        waves = [
            torch.exp(-2j * math.pi * torch.outer(f, torch.arange(-r, r + 1, device=device)))
            for f, r in zip(cycles, self.radii, strict=True)
        ]
        taps = self._numbers(self.taps).to(torch.complex64) * KERNEL_GAIN
        squares = torch.stack(torch.meshgrid(*cycles, indexing="ij")).square().sum(0)
        blurs = torch.stack([torch.exp(-2 * (math.pi * s) ** 2 * squares) for s in WIDE_BLURS])
        wide = self._numbers(self.wide) * KERNEL_GAIN
        spectra = 1 + along_axes(taps, waves) + torch.tensordot(wide, blurs.to(wide), 1)
        return Filters(self._numbers(maps), spectra, self.padded)


def each_branch(apply: Callable[[Tensor], Tensor], branches: Tensor) -> Tensor:
    return apply(branches.flatten(0, 1)).unflatten(0, branches.shape[:2])


class Branches(Operator):
    def __init__(self, base: Operator, before: Filters, after: Filters) -> None:
        super().__init__(base.image_space, base.data_space)
        self.base, self.before, self.after = base, before, after

    def forward(self, x: Tensor) -> Tensor:
        there = each_branch(self.base.forward, self.before.spread(x[:, None]))
        return self.after.gathered(there).sum(1)

    def adjoint(self, y: Tensor) -> Tensor:
        back = each_branch(self.base.adjoint, self.after.spread(y[:, None], transposed=True))
        return self.before.gathered(back, transposed=True).sum(1)
