"""A body in water: its outline, and the slowness inside it."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.waves.adjustable import CELLS, LEEWAY

FAINT = 0.05  # of a typical source: less than this is taken for an artefact
COARSER = (4, 2, 1)  # cells between the nodes of each level of detail
# The prior prefers a few organs with clear edges. It is measured against the log of the misfit.
VARIATION, DEPARTURE, KNEE, SMOOTH = 60.0, 36.0, 0.01, 1e-3


def centres(grid: Grid) -> np.ndarray:
    """[row, column, (lateral, depth)]."""
    return np.stack(np.meshgrid(grid.lateral, grid.depth), axis=-1)


def distance_to_outline(
    image: np.ndarray, grid: Grid, cells: Grid, angles: np.ndarray, beyond: float
) -> Tensor:
    """In cells, and negative inside. The outline is convex, with one side towards each angle.

    Each side leaves the share `beyond` of the image's energy outside, so specks do not move it.
    """
    typical = np.sum(image**2, dtype=float) / (image.sum(dtype=float) or 1.0)
    energy = (image - FAINT * typical).clip(min=0) ** 2
    normals = np.array([np.cos(angles), np.sin(angles)])
    if not energy.any():
        return torch.full(cells.shape, -float(CELLS))
    reach = centres(grid)[energy > 0] @ normals
    sides = np.quantile(reach, 1 - beyond, 0, weights=energy[energy > 0], method="inverted_cdf")
    return torch.from_numpy((centres(cells) @ normals - sides).max(axis=-1) / cells.pixel).float()


@dataclass(frozen=True, eq=False)
class Body:
    """Slowness is relative to the water's. `levels` add to it inside: one value, then maps."""

    cells: Grid
    distance: Tensor  # from each cell to the outline, in cells, and negative inside
    levels: list[Tensor] = field(default_factory=lambda: [torch.zeros(())])

    @property
    def inside(self) -> Tensor:
        """The share of each cell."""
        return (0.5 - self.distance).clamp(0, 1)

    @property
    def excess(self) -> float:
        return self.levels[0].item()

    def with_excess(self, excess: float) -> "Body":
        return replace(self, levels=[torch.tensor(float(excess), requires_grad=True)])

    def averaged(self) -> "Body":
        """With its mean slowness everywhere inside."""
        return self.with_excess(float((self.slowness().detach() - 1).sum() / self.inside.sum()))

    def copy(self) -> "Body":
        return replace(self, levels=[n.detach().clone().requires_grad_() for n in self.levels])

    def within(self, other: "Body") -> "Body":
        return replace(self, distance=other.distance)

    def with_detail(self) -> "Body":
        sizes = [[max(2, side // step) for side in self.cells.shape] for step in COARSER]
        detail = [torch.zeros(1, 1, *size, requires_grad=True) for size in sizes]
        return replace(self, levels=[*self.with_excess(self.excess).levels, *detail])

    def _detail(self) -> Tensor:
        shape = self.cells.shape
        maps = (interpolate(n, shape, mode="bicubic", align_corners=True) for n in self.levels[1:])
        return sum((values[0, 0] for values in maps), torch.zeros(shape))

    def slowness(self) -> Tensor:
        return 1 + self.inside * (self.levels[0] + self._detail()).clamp(-LEEWAY, LEEWAY)

    def penalty(self) -> Tensor:
        detail = self._detail()
        slopes = (detail.diff(dim=0)[:, 1:] ** 2 + detail.diff(dim=1)[1:] ** 2 + SMOOTH**2).sqrt()
        sizes = (detail**2 + SMOOTH**2).sqrt()
        variation, departure = (KNEE * (v / KNEE).log1p().mean() for v in (slopes, sizes))
        return VARIATION * variation + DEPARTURE * departure
