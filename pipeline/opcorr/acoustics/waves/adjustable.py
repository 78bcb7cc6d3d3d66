"""Travel times whose detectors and medium can be changed at little cost, with a derivative."""

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid, View
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.waves import slope_kernels
from opcorr.acoustics.waves.delay_kernels import SPLIT
from opcorr.acoustics.waves.delays import Delays
from opcorr.acoustics.waves.rays import Fans, nodes

LEEWAY = 0.14  # the share by which travel times may differ from those in the stated medium
CELLS = 32  # along the longer side of a map


def map_shape(view: View) -> tuple[int, ...]:
    return tuple(max(2, round(CELLS * side / view.size.max())) for side in view.size[::-1])


def map_grid(view: View) -> Grid:
    """The square cells of a map, which cover the view."""
    return Grid.centred(map_shape(view), view.size.max() / CELLS, view.centre)


class AdjustableDelays(Delays):
    """Each change gives a copy, with the same bins."""

    def __init__(
        self, grid: Grid, detectors: Detectors, medium: Medium, bins_a_pixel: float, power: int
    ) -> None:
        super().__init__(grid, detectors, medium, bins_a_pixel, power, coarse=True, leeway=LEEWAY)
        self.grid, self.detectors, self._fans = grid, detectors, dict[Grid, Fans]()

    def moved(self, positions: np.ndarray, shorter: float = 0.0) -> "AdjustableDelays":
        """With the detectors elsewhere, and every path `shorter` by so many m."""
        places = self.places.clone()
        indices = torch.from_numpy(self.grid.indices(positions)).to(places)
        places[:, 3 - self.detectors.rank : 3] = indices
        twin = self._with(places=places)
        twin.offset = self.offset - self.scale * shorter / self.grid.pixel
        return twin

    def _stride(self, cells: Grid) -> int:
        return max(2, round(cells.pixel / self.grid.pixel))

    def mean_slowness(self, slowness: Tensor, cells: Grid) -> Tensor:
        """The table of a 2D map, relative to a uniform medium. Autograd goes through it."""
        if cells not in self._fans:
            corner = complex(*cells.indices(np.array([self.grid.origin]))[0])
            points = nodes(self.grid.shape, self._stride(cells)) * (self.grid.pixel / cells.pixel)
            origins = torch.complex(
                *torch.tensor(cells.indices(self.detectors.positions)).float().T
            )
            self._fans[cells] = Fans(cells.shape, origins, corner + points, 1)
        return self._fans[cells].means(slowness)

    def with_table(self, table: Tensor, cells: Grid) -> "AdjustableDelays":
        twin = self._with(table=table.detach().contiguous().to(self.device))
        twin.stride = self._stride(cells)
        return twin

    def table_gradient(self, x: Tensor, binned: Tensor) -> Tensor:
        """Of <forward(x), binned> for one image, as far as the table sets the times."""
        slopes = binned.diff(append=binned[:, -1:]) * (self.scale / SPLIT) * self.detector_gain
        image = (x * self.pixel_gain).contiguous()
        if self.uses_gpu:
            return self._on_gpu().table_gradient(image, slopes)
        gradient = torch.zeros_like(self.table, device="cpu")
        arrays = image.numpy(force=True), slopes.numpy(force=True)
        slope_kernels.table_gradient(*arrays, self._rays(), gradient.numpy())
        return gradient.to(self.device)
