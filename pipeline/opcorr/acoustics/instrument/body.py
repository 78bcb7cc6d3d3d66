"""A body in water: its outline, and the unknown slowness inside it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.waves.adjustable import LEEWAY
from opcorr.calibration.unknowns import Unknown

FAINT = 0.05  # of a typical source: less than this is taken for an artefact
BEYOND = 0.002  # the share of an image's energy that lies outside each side of an outline
DETAIL = {"organs": 4, "parts": 2, "cells": 1}  # the cells between the nodes of each level
# The prior prefers a few organs with clear edges. It is measured against the log of the misfit.
VARIATION, DEPARTURE, KNEE = 110.0, 50.0, 0.01


def centres(grid: Grid) -> np.ndarray:
    """[*pixel, coordinate]: each pixel's position."""
    return np.stack(np.meshgrid(*grid.coordinates.values(), indexing="ij")[::-1], axis=-1)


@dataclass(frozen=True, eq=False)
class Outline:
    """A body's outline. Inside, `excess` and each level of `DETAIL` add to a slowness of 1."""

    cells: Grid
    inside: Tensor  # the share of each cell

    @classmethod
    def around(cls, image: np.ndarray, grid: Grid, cells: Grid, angles: np.ndarray) -> "Outline":
        """Draw a convex outline with a side towards each angle. Specks do not move it."""
        typical = np.sum(image**2, dtype=float) / (image.sum(dtype=float) or 1.0)
        energy = (image - FAINT * typical).clip(min=0) ** 2
        if not energy.any():
            return cls(cells, torch.ones(cells.shape))
        normals, weights = np.array([np.cos(angles), np.sin(angles)]), energy[energy > 0]
        reach = centres(grid)[energy > 0] @ normals
        sides = np.quantile(reach, 1 - BEYOND, 0, weights=weights, method="inverted_cdf")
        distance = (centres(cells) @ normals - sides).max(axis=-1) / cells.pixel
        return cls(cells, torch.from_numpy(0.5 - distance).clamp(0, 1))

    @property
    def unknowns(self) -> dict[str, Unknown]:
        shapes = {
            n: [max(2, side // step) for side in self.cells.shape] for n, step in DETAIL.items()
        }
        every = {"excess": [], **shapes}
        return {n: Unknown.checked(n, (np.zeros(shape), 0.05)) for n, shape in every.items()}

    def _detail(self, values: Mapping[str, Tensor]) -> Tensor:
        levels = (values[name][None, None] for name in DETAIL)
        maps = [
            interpolate(n, self.cells.shape, mode="bicubic", align_corners=True) for n in levels
        ]
        return torch.cat(maps).sum((0, 1))

    def slowness(self, values: Mapping[str, Tensor]) -> Tensor:
        return 1 + self.inside * (values["excess"] + self._detail(values)).clamp(-LEEWAY, LEEWAY)

    def penalty(self, values: Mapping[str, Tensor]) -> Tensor:
        detail = self._detail(values) / KNEE
        slopes = detail.diff(dim=0)[:, 1:] ** 2 + detail.diff(dim=1)[1:] ** 2
        variation, departure = ((v + 0.01).sqrt().log1p().mean() for v in (slopes, detail**2))
        return KNEE * (VARIATION * variation + DEPARTURE * departure)
