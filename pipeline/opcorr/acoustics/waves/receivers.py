"""How the time stepper's detectors read a field [batch, *grid, lane], and the adjoint of that."""

import numpy as np
import torch
from torch import Tensor, nn

from opcorr.config.fields import Shape

REACH = 8  # grid points on either side that a detector is interpolated from
KAISER_BETA = 6.0
ON_GRID = 1e-4  # pixels


def are_on_grid(places: np.ndarray) -> bool:
    return bool(np.abs(places - places.round()).max() < ON_GRID)


class GridPoints(nn.Module):
    def __init__(self, places: np.ndarray, grid: Shape) -> None:
        super().__init__()
        indices = np.ravel_multi_index(tuple(places.round().astype(int).T), grid)
        self.indices = nn.Buffer(torch.from_numpy(indices), persistent=False)

    def read(self, field: Tensor) -> Tensor:
        return field.flatten(1, -2)[:, self.indices]

    def emit(self, values: Tensor, field: Tensor) -> None:
        field.flatten(1, -2).index_add_(1, self.indices, values)


class Anywhere(nn.Module):
    """By windowed sinc interpolation, as the fields are band-limited. One axis follows another."""

    def __init__(self, places: np.ndarray, grid: Shape) -> None:
        super().__init__()
        for axis, (place, size) in enumerate(zip(places.T, grid, strict=True)):
            distance = np.arange(size) - place[:, None]
            inside = np.clip(1 - (distance / REACH) ** 2, 0, None)
            weights = np.sinc(distance) * np.i0(KAISER_BETA * np.sqrt(inside)) * (inside > 0)
            weights /= weights.sum(axis=1, keepdims=True)
            self.register_buffer(f"along_{axis}", torch.from_numpy(weights).float(), False)

    def read(self, field: Tensor) -> Tensor:
        first, *later = self.buffers()
        values = first @ field.flatten(2)
        for weights in later:
            values = (weights[:, None] @ values.unflatten(2, (weights.shape[1], -1)))[:, :, 0]
        return values

    def emit(self, values: Tensor, field: Tensor) -> None:
        first, *later = self.buffers()
        for weights in reversed(later):
            values = (weights[:, :, None] * values[:, :, None]).flatten(2)
        field += (first.T @ values).view_as(field)
