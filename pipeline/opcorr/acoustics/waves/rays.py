"""The mean slowness along the straight line from each detector to each pixel."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

MAX_ENTRIES = 2**23  # 32 MB
FAN_SAMPLES = 2**21  # taken at once


def _sample(fields: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Bilinear values of fields [n, row, column], which continue beyond their edges."""
    height, width = (max(1, size - 1) for size in fields.shape[1:])
    points = torch.stack([columns * (2 / width) - 1, rows * (2 / height) - 1], -1)
    return grid_sample(fields[:, None], points, padding_mode="border", align_corners=True)[:, 0]


def _along_fans(slowness: Tensor, origins: Tensor, points: Tensor, stride: int) -> Tensor:
    """Sum along a fan of rays from each origin, then read each point off between the rays."""
    offsets = points - origins[:, None, None]
    ahead = points.mean() - origins
    ahead = torch.exp(1j * ahead.angle())[:, None, None]
    distances, angles = offsets.abs(), (offsets * ahead.conj()).angle()
    first = angles.amin((1, 2), keepdim=True)
    span = (angles.amax((1, 2), keepdim=True) - first).clamp(min=1e-6)
    reach = math.ceil(distances.max()) + 1
    count = math.ceil(float(span.max()) * reach / stride) + 2
    turns = first + span * torch.linspace(0, 1, count, dtype=torch.float32)[:, None]
    fans = origins[:, None, None] + ahead * torch.exp(1j * turns) * torch.arange(reach + 1)
    along = _sample(slowness.expand(len(origins), -1, -1), fans.real, fans.imag)
    means = (along.cumsum(-1) - (along + along[..., :1]) / 2) / torch.arange(reach + 1)
    means[..., 0] = along[..., 0]
    return _sample(means, (angles - first) / span * (count - 1), distances)


def mean_slowness(slowness: Tensor, places: Tensor) -> tuple[Tensor, int]:
    """A table [detector, row, column] at every `stride`-th pixel, and that stride.

    `places` is [detector, (row, column)]. The mean varies far more slowly than the map, so a
    large image needs it at a few pixels only.
    """
    stride = math.ceil(math.sqrt(slowness.numel() * len(places) / MAX_ENTRIES))
    rows, columns = (
        stride * torch.arange(math.ceil(size / stride) + (stride > 1), dtype=torch.float32)
        for size in slowness.shape
    )
    points = torch.complex(*torch.meshgrid(rows, columns, indexing="ij"))
    origins = torch.complex(places[:, 0], places[:, 1])
    reach = float((points.mean() - origins).abs().max()) + max(slowness.shape)
    together = max(1, int(FAN_SAMPLES * stride / reach**2))
    fans = [_along_fans(slowness, part, points, stride) for part in origins.split(together)]
    return torch.cat(fans), stride
