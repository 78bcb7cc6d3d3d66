"""A recurrent convolution that carries the long waves through any medium, echoes included.

With q = p / sqrt(density), the wave equation is q'' = c^2 (L - V) q for the Laplacian L. Here L is
a short stencil, which is right only for long waves. Lengths are in pixels, and times in pixels at
the medium's mean speed.

Leapfrog steps of size h give Chebyshev polynomials of that operator. One matrix combines them into
gain(omega) cos(omega t), so the steps can be as long as stability allows, with no error in time.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as fn

from opcorr.acoustics.waves import lattice_kernels
from opcorr.acoustics.waves.travel_time import Gain
from opcorr.gpu.compiler import has_kernels
from opcorr.operators.base import Operator, built_in

TAIL = 6  # the time by which a gain lengthens a pulse
SLACK = 3  # pixels beyond the reach of sound
OUTRUN = 1.3  # short waves cross more pixels a step than sound does
BESIDE = 0.4  # the margin on either side, as a share of the distance that sound travels
HISTORY = 2**26  # values of past fields that a GPU keeps at once; a CPU keeps one image's


class Coefficients(NamedTuple):
    """Maps [depth, lateral], which continue beyond the image, and the stencil of one axis."""

    speed: Tensor
    density: Tensor
    source: Tensor  # a factor on the image
    stencil: Tensor  # the weights at distances 1, 2, ...


def _neighbours(stencil: Tensor, size: int) -> Tensor:
    """The stencil as a banded matrix, without its centre."""
    points = torch.arange(size, device=stencil.device)
    distance = (points[:, None] - points).abs().clamp(max=len(stencil) + 1)
    return fn.pad(stencil, (1, 1))[distance]


def _continued(maps: Tensor, margins: tuple[int, ...]) -> Tensor:
    """Padded with their edges. On a GPU, the gradient of torch's own padding does not repeat."""
    for axis, before, after in zip((-1, -2), margins[::2], margins[1::2], strict=True):
        first, last = (maps.narrow(axis, edge, 1) for edge in (0, -1))
        parts = first.repeat_interleave(before, axis), maps, last.repeat_interleave(after, axis)
        maps = torch.cat(parts, axis)
    return maps


def _largest_symbol(stencil: np.ndarray) -> float:
    """Of -L, over both axes."""
    turns = np.outer(np.linspace(0, np.pi, 129), np.arange(len(stencil)) + 1)
    return float(4 * ((1 - np.cos(turns)) @ stencil).max())


def _to_samples(times: np.ndarray, step: float, steps: int, gain: Gain) -> np.ndarray:
    """[time, step]. From a field at rest, step n gives the polynomial U_n of the second kind."""
    from scipy.fft import dct

    nodes = 2 * steps + 64
    omega = 2 / step * np.sin((np.arange(nodes) + 0.5) * np.pi / (2 * nodes))
    first_kind = dct(gain(omega) * np.cos(np.outer(times, omega)))[:, :steps] / nodes
    return np.asarray(first_kind - np.pad(first_kind[:, 2:], ((0, 0), (0, 2)))) / 2


class Lattice(Operator):
    """Records on row 0. It has no absorbing layer: a step keeps the rows that can still be heard.

    One step is q <- keep q + gain (neighbours of q) - the q before. Multiplied by `gain`, the
    transposed recurrence has that same form, so the adjoint runs the same steps.
    """

    maps: Tensor
    stencil: Tensor
    source: Tensor
    receiver: Tensor
    to_samples: Tensor

    def __init__(self, medium: Coefficients, times: np.ndarray, gain: Gain) -> None:
        depth, lateral = medium.speed.shape
        super().__init__((depth, lateral), (len(times), lateral))
        radius, fastest = len(medium.stencil), float(medium.speed.detach().max())
        reach = fastest * (times.max() + TAIL)
        above, beside = math.ceil(reach / 2) + SLACK, math.ceil(BESIDE * reach) + SLACK
        below = max(0, math.ceil((reach - depth) / 2)) + SLACK
        left = beside + radius  # the columns of one radius stay at zero, and part the rows
        self.grid = (above + depth + below + 2 * radius, -(-(left + lateral + beside) // 8) * 8)
        self.rows = slice(above + radius, above + radius + depth)
        self.columns = slice(left, left + lateral)
        margins = (left, self.grid[1] - self.columns.stop, self.rows.start, below + radius)
        inside = torch.stack([medium.speed, medium.density.rsqrt()])
        speed, root = _continued(inside, margins)
        wider = _continued(root, (radius,) * 4)
        bands = [_neighbours(medium.stencil, size) for size in wider.shape]
        centre = (bands[0] @ wider + wider @ bands[1])[radius:-radius, radius:-radius] / root
        with torch.no_grad():
            potential = centre - 4 * medium.stencil.sum()
            largest = _largest_symbol(medium.stencil.detach().cpu().numpy())
            step = 1.99 / math.sqrt(float((speed**2 * (largest + potential)).max()))
        travelled = fastest * step * np.arange(math.ceil(reach / fastest / step) + 1)
        heard, spread = (reach - travelled).clip(min=0), OUTRUN * travelled
        top = np.minimum(np.ceil(np.minimum(heard, spread)) + SLACK, above)
        bottom = np.minimum(np.ceil(np.minimum(heard, depth + spread)) + SLACK, depth + below)
        self.spans = (self.rows.start + np.stack([-top, bottom], 1).astype(np.int64)) * self.grid[1]
        weight = (step * speed) ** 2
        live = torch.arange(self.grid[1], device=speed.device) >= radius
        heard_at_all = torch.arange(depth, device=speed.device)[:, None] < bottom[0]
        combine = _to_samples(times, step, len(travelled), gain)
        buffers = {
            "maps": torch.stack([2 - weight * centre, weight]) * live,
            "stencil": medium.stencil.clone(),
            "source": medium.source * root[self.rows, self.columns] * heard_at_all,
            "receiver": 1 / root[self.rows.start, self.columns],
            "to_samples": torch.from_numpy(combine).to(speed),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)
        self.to(speed.device)

    @property
    def uses_gpu(self) -> bool:
        return has_kernels(self.device)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        traces = _Steps.apply(self, True, x * self.source, self.maps, self.stencil)
        return self.to_samples @ traces * self.receiver

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        traces = self.to_samples.T @ (y * self.receiver)
        return _Steps.apply(self, False, traces, self.maps, self.stencil) * self.source

    def march(self, batch: Tensor, forward: bool, remember: bool = False) -> tuple[Tensor, Tensor]:
        """From images to traces [batch, step, sensor] or back; and perhaps each step's field."""
        device = self.device if self.uses_gpu else torch.device("cpu")
        maps, stencil, values = (t.detach().to(device) for t in (self.maps, self.stencil, batch))
        gain, fields = maps[1, self.rows, self.columns], values.new_zeros(len(values), *self.grid)
        spans = self.spans if forward else self.spans[::-1].copy()
        if forward:
            fields[:, self.rows, self.columns] = values
            traces = values.new_empty(len(values), len(spans), self.data_shape[1])
        else:
            traces = (values * gain[0]).flip(1).contiguous()
        history = values.new_empty(len(values), len(spans), maps[0].numel() * remember)
        tensors = fields.flatten(1), traces, maps.flatten(1)
        course = spans, (self.grid[1], self.rows.start * self.grid[1] + self.columns.start), forward
        if self.uses_gpu:
            from opcorr.acoustics.waves.triton_lattice import march

            march(*tensors, stencil, *course, history)
        else:
            arrays = (tensor.numpy() for tensor in tensors)
            lattice_kernels.march(*arrays, tuple(stencil.numpy()), *course, history.numpy())
        result = traces if forward else fields[:, self.rows, self.columns] / gain
        return result.to(batch.device), history

    def correlated(self, fields: Tensor, adjoints: Tensor) -> Tensor:
        """[distance, *grid]: one image's adjoint fields times the neighbours of its fields."""
        sums = fields.new_zeros(len(self.stencil) + 1, fields.shape[1])
        if self.uses_gpu:
            from opcorr.acoustics.waves.triton_lattice import correlate

            correlate(fields, adjoints, self.grid[1], sums)
        else:
            histories = fields.numpy(), adjoints.numpy()
            lattice_kernels.correlate(*histories, self.spans, self.grid[1], sums.numpy())
        return sums.view(-1, *self.grid).to(self.device)


class _Steps(torch.autograd.Function):
    """`Lattice.march`, differentiated by the adjoint-state method, which is far quicker."""

    @staticmethod
    def forward(ctx: Any, lattice: Lattice, forward: bool, batch: Tensor, *_: Tensor) -> Tensor:
        ctx.lattice, ctx.is_forward = lattice, forward
        ctx.save_for_backward(batch)
        return lattice.march(batch, forward)[0]

    @staticmethod
    def backward(ctx: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        lattice, (batch,), back = ctx.lattice, ctx.saved_tensors, []
        sums, gain = batch.new_zeros(len(lattice.stencil) + 1, *lattice.grid), lattice.maps[1]
        together = max(1, HISTORY * lattice.uses_gpu // (len(lattice.spans) * gain.numel()))
        for given, slope in zip(batch.split(together), slopes.split(together), strict=True):
            result, after = lattice.march(slope, not ctx.is_forward, remember=True)
            before = lattice.march(given, ctx.is_forward, remember=True)[1]
            fields, adjoints = (before, after) if ctx.is_forward else (after, before)
            sums += sum(map(lattice.correlated, fields, adjoints))
            back.append(result)
        maps = torch.stack([sums[0] / 4, (lattice.stencil[:, None, None] * sums[1:]).sum(0)])
        return None, None, torch.cat(back), maps / gain.where(gain > 0, 1), sums[1:].sum((1, 2))
