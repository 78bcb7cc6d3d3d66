"""Travel times whose medium can be changed at little cost, and their derivative by it."""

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

LEEWAY = 0.14  # the share by which the slowness may differ from the medium's
CELLS = 32  # along the longer side of a map


def map_shape(view: View) -> tuple[int, ...]:
    return tuple(max(2, round(CELLS * side / view.size.max())) for side in view.size[::-1])


def map_grid(view: View) -> Grid:
    """The square cells of a map, which cover the view."""
    return Grid.centred(map_shape(view), view.size.max() / CELLS, view.centre)


class AdjustableDelays(Delays):
    """On the CPU. They start in a uniform medium, and a slowness is relative to that."""

    def __init__(
        self, grid: Grid, detectors: Detectors, medium: Medium, bins_a_pixel: float, power: int
    ) -> None:
        super().__init__(grid, detectors, medium, bins_a_pixel, power, leeway=LEEWAY)
        self.grid, self.detectors = grid, detectors
        self._places, self._fans = self.places[:, :3].clone(), dict[Grid, Fans]()

    def set_uniform(self, slowness: float) -> None:
        """The pixels move away from the array with the speed, so that no source leaves them."""
        self.places[:, :3], self.stride = self._places.mean(0).lerp(self._places, slowness), 0

    def set_map(self, slowness: Tensor, cells: Grid) -> Tensor:
        """Returns the table of mean slowness, through which autograd reaches the map."""
        self.places[:, :3] = self._places
        self.stride = max(2, round(cells.pixel / self.grid.pixel))
        if cells not in self._fans:
            corner = complex(*cells.indices(np.array([self.grid.origin]))[0])
            points = corner + nodes(self.grid.shape, self.stride) * (self.grid.pixel / cells.pixel)
            origins = torch.complex(
                *torch.tensor(cells.indices(self.detectors.positions)).float().T
            )
            self._fans[cells] = Fans(cells.shape, origins, points, 1)
        table = self._fans[cells].means(slowness)
        self.register_buffer("table", table.detach().contiguous(), persistent=False)
        return table

    def table_gradient(self, x: Tensor, binned: Tensor) -> Tensor:
        """Of <forward(x), binned> for one image, as far as the table sets the travel times."""
        slopes = binned.diff(append=binned[:, -1:]) * (self.scale / SPLIT) * self.detector_gain
        gradient, image = torch.zeros_like(self.table), (x * self.pixel_gain).contiguous()
        slope_kernels.table_gradient(image.numpy(), slopes.numpy(), self._rays(), gradient.numpy())
        return gradient
