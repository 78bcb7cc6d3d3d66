"""The mean slowness along the straight line from each detector to each pixel."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from opcorr.acoustics.waves.ray_kernels import mean_along_rays

MAX_ENTRIES = 2**23  # 32 MB
FAN_SAMPLES = 2**21  # taken at once
COARSE_NODES = 48  # at least, along the longer side


def _places(rows: Tensor, columns: Tensor, shape: tuple[int, ...]) -> Tensor:
    height, width = (max(1, size - 1) for size in shape)
    return torch.stack([columns * (2 / width) - 1, rows * (2 / height) - 1], -1)


def _sample(fields: Tensor, places: Tensor) -> Tensor:
    """Bilinear values of fields [n, row, column], which continue beyond their edges."""
    return grid_sample(fields[:, None], places, padding_mode="border", align_corners=True)[:, 0]


class Fans:
    """Sums a map along a fan of rays from each origin, and reads each point off between the rays.

    Origins and points [row, column] are complex: row + i column, in the map's pixels. The rays end
    `spacing` pixels apart.
    """

    def __init__(self, shape: tuple[int, ...], origins: Tensor, points: Tensor, spacing: float):
        offsets = points - origins[:, None, None]
        ahead = torch.exp(1j * (points.mean() - origins).angle())[:, None, None]
        distances, angles = offsets.abs(), (offsets * ahead.conj()).angle()
        first = angles.amin((1, 2), keepdim=True)
        span = (angles.amax((1, 2), keepdim=True) - first).clamp(min=1e-6)
        reach = math.ceil(distances.max()) + 1
        count = math.ceil(float(span.max()) * reach / spacing) + 2
        turns = first + span * torch.linspace(0, 1, count, dtype=torch.float32)[:, None]
        self.lengths = torch.arange(reach + 1)
        fans = origins[:, None, None] + ahead * torch.exp(1j * turns) * self.lengths
        self.along = _places(fans.real, fans.imag, shape)
        self.between = _places((angles - first) / span * (count - 1), distances, (count, reach + 1))

    def means(self, field: Tensor) -> Tensor:
        """[origin, row, column]. Autograd gives its adjoint."""
        along = _sample(field.expand(len(self.along), -1, -1), self.along)
        means = (along.cumsum(-1) - (along + along[..., :1]) / 2) / self.lengths.clamp(min=1)
        means[..., 0] = along[..., 0]
        return _sample(means, self.between)


def _counts(shape: tuple[int, ...], stride: int) -> list[int]:
    return [math.ceil(size / stride) + (stride > 1) for size in shape]


def nodes(shape: tuple[int, ...], stride: int) -> Tensor:
    """Every `stride`-th pixel, as row + i column, and enough more to interpolate all pixels."""
    rows, columns = (stride * torch.arange(n, dtype=torch.float32) for n in _counts(shape, stride))
    return torch.complex(*torch.meshgrid(rows, columns, indexing="ij"))


def coarse_mean_slowness(slowness: Tensor, places: Tensor) -> tuple[Tensor, int]:
    """Like `mean_slowness`, but far quicker, as the map too is taken at the table's nodes only."""
    from scipy.ndimage import gaussian_filter

    if slowness.ndim == 3 or (stride := max(slowness.shape) // COARSE_NODES) < 2:
        return mean_slowness(slowness, places)
    smooth = torch.from_numpy(gaussian_filter(slowness.numpy(), stride / 3, mode="nearest"))
    points = nodes(slowness.shape, stride)
    coarse = _sample(smooth[None], _places(points.real, points.imag, slowness.shape)[None])[0]
    table, thinned = mean_slowness(coarse, places / stride)
    return table, stride * thinned


def mean_slowness(slowness: Tensor, places: Tensor) -> tuple[Tensor, int]:
    """A table [detector, *node] with a node at every `stride`-th pixel, and that stride.

    `places` is [detector, index along each axis]. The mean varies far more slowly than the map, so
    a large image needs it at a few pixels only.
    """
    stride = math.ceil((slowness.numel() * len(places) / MAX_ENTRIES) ** (1 / slowness.ndim))
    if slowness.ndim == 3:
        table = slowness.new_empty(len(places), *_counts(slowness.shape, stride))
        field = pad(slowness[None], (0, 1) * 3, "replicate")[0]
        mean_along_rays(field.numpy(), places.double().numpy(), stride, table.numpy())
        return table, stride
    points, origins = nodes(slowness.shape, stride), torch.complex(places[:, 0], places[:, 1])
    reach = float((points.mean() - origins).abs().max()) + max(slowness.shape)
    parts = origins.split(max(1, int(FAN_SAMPLES * stride / reach**2)))
    tables = [Fans(slowness.shape, part, points, stride).means(slowness) for part in parts]
    return torch.cat(tables), stride
