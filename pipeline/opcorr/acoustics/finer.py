"""The time stepper on a finer grid than the image's, for data that no method models exactly."""

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.stepper import TimeStepper
from opcorr.operators.base import Operator, any_number_type


def _places(size: int, factor: int) -> np.ndarray:
    """The fine points, in pixels, out to where the outer pixels fade to zero."""
    return np.arange(1 - factor, size * factor) / factor


def _tents(places: np.ndarray, size: int) -> np.ndarray:
    return np.asarray(1 - np.abs(places[:, None] - np.arange(size))).clip(min=0)


class Finer(Operator):
    """The image and the maps are interpolated linearly. The detectors and the samples stay.

    It takes the arguments of `TimeStepper`, with `places` given, and then the factor.
    """

    down: Tensor
    across: Tensor

    def __init__(
        self,
        maps: tuple[np.ndarray, np.ndarray],
        dx: float,
        dt: float,
        samples: int,
        places: np.ndarray,
        factor: int,
    ) -> None:
        depth, lateral = maps[0].shape
        super().__init__((depth, lateral), (samples, len(places)))
        down, across = (_tents(_places(n, factor).clip(0, n - 1), n) for n in self.image_shape)
        speed, density = (down @ values @ across.T for values in maps)
        fine = places * factor + factor - 1
        self.stepper = TimeStepper(speed, density, dx / factor, dt, samples, fine)
        for name, size in zip(("down", "across"), self.image_shape, strict=True):
            tents = torch.from_numpy(_tents(_places(size, factor), size)).float()
            self.register_buffer(name, tents, persistent=False)

    @any_number_type
    def forward(self, x: Tensor) -> Tensor:
        return self.stepper.forward(self.down @ x @ self.across.T)

    @any_number_type
    def adjoint(self, y: Tensor) -> Tensor:
        return self.down.T @ self.stepper.adjoint(y) @ self.across
