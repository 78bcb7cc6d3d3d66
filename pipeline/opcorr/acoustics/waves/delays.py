"""Sorting pixels by their travel time to each detector, with no stored matrix."""

import math
from copy import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.geometry.limits import volume_problem
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.waves import delay_kernels, stack_kernels
from opcorr.acoustics.waves.compiling import thread_count
from opcorr.acoustics.waves.delay_kernels import SPLIT
from opcorr.acoustics.waves.rays import coarse_mean_slowness, mean_slowness
from opcorr.acoustics.waves.stack_kernels import STACK
from opcorr.errors import InputError
from opcorr.gpu.compiler import has_kernels
from opcorr.operators.base import Operator, built_in
from opcorr.operators.spaces import Space

if TYPE_CHECKING:
    from opcorr.acoustics.waves import triton_delays

WORTH_STACKING = 3  # images; a stack takes as long however few it holds
SPARSE = 0.5  # a volume that fills less than this share is spread voxel by voxel


def _stacked(batch: Tensor) -> np.ndarray:
    """With the batch as the last axis, filled up with zeros."""
    stack = batch.new_zeros(*batch.shape[1:], STACK)
    stack[..., : len(batch)] = batch.movedim(0, -1)
    return stack.numpy()


class Delays(Operator):
    """Adds each pixel to the two bins around its travel time, giving [batch, detector, bin].

    The adjoint is delay-and-sum. Times are in pixels at the medium's mean speed, along straight
    rays. A pair is weighted by the cosine of its angle of incidence to the power `directivity`,
    and in a varying medium by sqrt(mean slowness x density ratio) / speed^(3/2). In a volume, the
    mean slowness comes without the root.
    """

    places: Tensor  # [detector, (plane, row, column, and the same of the way that it faces)]
    table: Tensor
    pixel_gain: Tensor
    detector_gain: Tensor

    def __init__(
        self,
        grid: Grid,
        detectors: Detectors,
        medium: Medium,
        bins_a_pixel: float,
        directivity: int = 0,
        *,
        coarse: bool = False,  # whether a map's finest detail may be smoothed away
        leeway: float = 0.0,  # the share by which the bins reach beyond the travel times
    ) -> None:
        if problem := volume_problem(grid.shape, len(detectors)):
            raise InputError(f"{problem}; use larger pixels or a smaller view")
        speed, density = medium.maps(grid.shape)
        indices = grid.indices(detectors.positions)
        facing = detectors.facing(grid.view.centre)[:, ::-1] if directivity else 0 * indices
        in_volume = np.pad([indices, facing], [(0, 0), (0, 0), (3 - len(grid.shape), 0)])
        places = torch.tensor(np.hstack(list(in_volume)), dtype=torch.float32)
        table, stride = torch.ones(1, *[1] * len(grid.shape), dtype=torch.float32), 0
        if np.ptp(speed):
            slowness = torch.tensor(medium.speed / speed, dtype=torch.float32)
            table, stride = (coarse_mean_slowness if coarse else mean_slowness)(
                slowness, torch.from_numpy(indices).float()
            )
        nearest, farthest = grid.distances(detectors.positions)
        first = math.floor(nearest.min() * float(table.min()) * (1 - leeway) * bins_a_pixel)
        last = math.ceil(farthest.max() * float(table.max()) * (1 + leeway) * bins_a_pixel)
        bins = last - first + 2
        super().__init__(grid.shape, (len(detectors), bins))
        self.times = (first + np.arange(bins)) / bins_a_pixel
        self.stride, self.directivity = stride, directivity
        self.scale, self.offset = float(bins_a_pixel * SPLIT), 0.5 - first * SPLIT
        beneath = tuple(indices.round().astype(int).clip(0, np.array(grid.shape) - 1).T)
        gains = {
            "pixel_gain": (medium.speed / speed) ** 1.5 / np.sqrt(density / density.mean()),
            "detector_gain": np.sqrt(density[beneath] / density.mean())[:, None],
        }
        for name, value in {"places": places, "table": table, **gains}.items():
            self.register_buffer(
                name, torch.as_tensor(value).float().contiguous(), persistent=False
            )

    def _with(self, **buffers: Tensor) -> Self:
        twin = copy(self)
        twin._buffers = self._buffers | buffers
        return twin

    def of_detectors(self, chosen: Tensor) -> Self:
        """A copy for those that are true, with the same bins."""
        names = ["places", "detector_gain", *["table"] * bool(self.stride)]
        twin = self._with(**{name: self.get_buffer(name)[chosen] for name in names})
        twin.data_shape = len(twin.places), self.data_shape[1]
        twin.data_space = Space(twin.data_shape)
        return twin

    @property
    def uses_gpu(self) -> bool:
        return has_kernels(self.device) and self.anchor.dtype == torch.float32

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        x = x * self.pixel_gain
        binned = self._on_gpu().spread(x) if self.uses_gpu else self._spread_on_cpu(x)
        return binned.mul_(self.detector_gain)

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        y = y * self.detector_gain
        images = self._on_gpu().gather(y) if self.uses_gpu else self._gather_on_cpu(y)
        return images.mul_(self.pixel_gain)

    def _on_gpu(self) -> "triton_delays.Rays":
        from opcorr.acoustics.waves.triton_delays import Rays

        slots = self.scale, self.offset, self.data_shape[1]
        return Rays(
            self.places, self.table, self.stride, *slots, self.directivity, self.image_shape
        )

    def _rays(self) -> tuple[Any, ...]:
        table = self.table.view(len(self.table), -1, *self.table.shape[-2:]).numpy(force=True)
        slots = np.float32(self.scale), np.float32(self.offset), self.data_shape[1]
        places, rows = self.places.numpy(force=True), self.image_shape[-2]
        return (places, table, self.stride, *slots, self.directivity, rows)

    def _spread_one(self, x: Tensor, out: np.ndarray) -> None:
        if x.ndim == 3 and not self.stride and x.count_nonzero() < SPARSE * x.numel():
            points = x.nonzero().T
            values, places = x[*points].numpy(), points.float().contiguous().numpy()
            delay_kernels.spread_points(values, places, out, self._rays())
        else:
            rows = x.contiguous().view(1, -1, x.shape[-1]).numpy()
            delay_kernels.sweep(rows, out, self._rays(), thread_count(), True)

    def _spread(self, x: Tensor) -> Tensor:
        if len(x) < WORTH_STACKING:
            binned = x.new_zeros(len(x), *self.data_shape)
            for image, out in zip(x, binned.numpy(), strict=True):
                self._spread_one(image, out)
            return binned
        binned = x.new_zeros(*self.data_shape, STACK)
        rows = _stacked(x.flatten(1, -2))[None]
        stack_kernels.sweep(rows, binned.numpy(), self._rays(), thread_count(), True)
        return binned.movedim(-1, 0)[: len(x)]

    def _gather(self, y: Tensor) -> Tensor:
        threads, rows = thread_count(), (math.prod(self.image_shape[:-1]), self.image_shape[-1])
        if len(y) < WORTH_STACKING:
            parts = y.new_zeros(len(y), threads, *rows)
            for out, binned in zip(parts.numpy(), y.contiguous().numpy(), strict=True):
                delay_kernels.sweep(out, binned, self._rays(), threads, False)
            return parts.sum(1)
        parts = y.new_zeros(threads, *rows, STACK)
        stack_kernels.sweep(parts.numpy(), _stacked(y), self._rays(), threads, False)
        return parts.sum(0).movedim(-1, 0)[: len(y)]

    def _spread_on_cpu(self, x: Tensor) -> Tensor:
        return torch.cat(list(map(self._spread, x.cpu().split(STACK)))).contiguous().to(x.device)

    def _gather_on_cpu(self, y: Tensor) -> Tensor:
        images = torch.cat(list(map(self._gather, y.cpu().split(STACK))))
        return images.contiguous().view(-1, *self.image_shape).to(y.device)
