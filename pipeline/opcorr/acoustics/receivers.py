"""Reading the time stepper's fields [batch, row, column, 2] at the detectors, and the transpose."""

import numpy as np
import torch
from torch import Tensor, nn

REACH = 8  # grid points on either side that a detector is interpolated from
KAISER_BETA = 6.0


class Row(nn.Module):
    """One detector on each grid point of a row."""

    def __init__(self, row: int, columns: slice) -> None:
        super().__init__()
        self.row, self.columns = row, columns

    def read(self, field: Tensor) -> Tensor:
        return field[:, self.row, self.columns]

    def emit(self, values: Tensor, fields: Tensor) -> None:
        fields[..., self.row, self.columns, :] += values


class Points(nn.Module):
    """Detectors anywhere, by windowed sinc interpolation, as the fields are band-limited."""

    down: Tensor
    across: Tensor

    def __init__(self, places: np.ndarray, grid: list[int]) -> None:
        super().__init__()
        for name, place, size in zip(("down", "across"), places.T, grid, strict=True):
            distance = np.arange(size) - place[:, None]
            inside = np.clip(1 - (distance / REACH) ** 2, 0, None)
            weights = np.sinc(distance) * np.i0(KAISER_BETA * np.sqrt(inside)) * (inside > 0)
            weights /= weights.sum(axis=1, keepdims=True)
            self.register_buffer(name, torch.from_numpy(weights).float(), persistent=False)

    def read(self, field: Tensor) -> Tensor:
        lines = (self.down @ field.flatten(2)).unflatten(2, (-1, 2))
        return (lines * self.across[:, :, None]).sum(2)

    def emit(self, values: Tensor, fields: Tensor) -> None:
        lines = values[:, :, None] * self.across[:, :, None]
        fields += (self.down.T @ lines.flatten(2)).unflatten(2, (-1, 2))
