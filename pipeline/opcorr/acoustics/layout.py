"""The pixels that a scan is reconstructed on, for detectors anywhere."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.grid import Grid, View
from opcorr.acoustics.line_scans import LineScan, usable_samples
from opcorr.acoustics.medium import Field, Medium
from opcorr.acoustics.scan import ESTIMATED, GIVEN, STATED, Scan
from opcorr.config.fields import MAX_SCAN_SIDE
from opcorr.errors import InputError

COARSEST_STATED = 1.5  # a file's own pixel size is used up to this many times the needed one
FEWEST_PIXELS = 64  # along the longer side of an image whose pixel size is estimated


def image_view(scan: Scan, pixel: float | None = None) -> View:
    """The field of view. A medium's map fills it, so the map can settle what is not stated."""
    shape, region = scan.medium.shape, scan.region
    if not shape or (region.lateral and region.depth):
        return scan.view
    if scan.detectors.line_problem() is None:
        line = LineScan(scan)
        centre = np.array([values.mean() for values in line.coordinates(line.rows).values()])
        return Grid.centred((line.rows, line.sensors), line.dx, centre[::-1]).view
    if (pixel := pixel or scan.pixel) is None:
        raise InputError("give --view or --pixel, to say where the medium's map lies")
    return Grid.centred((shape[0], shape[1]), pixel, scan.view.centre).view


def choose_pixel(scan: Scan, given: float | None, needed: float) -> tuple[float, str]:
    """A pixel size and its origin. `needed` is half the shortest wavelength in the data."""
    if given is not None:
        return given, GIVEN
    side = image_view(scan).size.max()
    if scan.pixel and side / MAX_SCAN_SIDE <= scan.pixel <= COARSEST_STATED * needed:
        return scan.pixel, STATED
    pixel = min(needed, side / FEWEST_PIXELS)
    digit = 10 ** (math.floor(math.log10(pixel)) - 1)
    return max(math.floor(pixel / digit) * digit, side / MAX_SCAN_SIDE), ESTIMATED


@dataclass(frozen=True)
class Layout:
    """The image's grid, within a larger region that is `solved` for and then cut off."""

    scan: Scan
    view: View
    pixel: float
    solved: View | None = None

    def __post_init__(self) -> None:
        rows, columns = self.shown.shape
        if min(rows, columns) < 2 or max(rows, columns) > MAX_SCAN_SIDE:
            raise InputError(
                f"the image would have {rows} x {columns} pixels; each side must be from 2 to "
                f"{MAX_SCAN_SIDE}. Check --pixel and --view, which are in m"
            )

    @property
    def shown(self) -> Grid:
        return Grid.covering(self.view, self.pixel)

    @cached_property
    def _extra(self) -> list[tuple[int, int]]:
        """The further pixels before and after each axis. None lie behind a straight array."""
        detectors, extra = self.scan.detectors, []
        places = self.shown.indices(detectors.positions)
        margins = np.abs(np.subtract(self.solved or self.view, self.view)).reshape(2, 2)[::-1]
        for size, along, wanted in zip(
            self.shown.shape, places.T, margins / self.pixel, strict=True
        ):
            share = min(1.0, max(0, MAX_SCAN_SIDE - size - 1) / max(wanted.sum(), 1))
            before, after = (round(share * pixels) for pixels in wanted)
            if detectors.is_straight and np.ptp(along) < 1:
                gap = along.mean()
                if gap < size / 2:
                    before = min(before, max(0, math.floor(-gap)))
                else:
                    after = min(after, max(0, math.floor(gap - size + 1)))
            extra.append((before, after))
        return extra

    @cached_property
    def grid(self) -> Grid:
        return self.shown.widened(*self._extra)

    def _on_grid(self, field: Field) -> Field:
        if not isinstance(field, np.ndarray):
            return field
        values = field[:: self.scan.direction]
        sides = ((self.view[2:], self.grid.depth), (self.view[:2], self.grid.lateral))
        for axis, (edges, centres) in enumerate(sides):
            own = np.linspace(*edges, 2 * values.shape[axis] + 1)[1::2]
            values = np.apply_along_axis(
                lambda v, x, at: np.interp(x, at, v), axis, values, centres, own
            )
        return values

    @cached_property
    def medium(self) -> Medium:
        return Medium(*map(self._on_grid, (self.scan.medium.sound_speed, self.scan.medium.density)))

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """Under a line, rows count away from the detectors."""
        return {"depth": self.shown.depth[:: self.scan.direction], "lateral": self.shown.lateral}

    def cropped(self, images: np.ndarray) -> np.ndarray:
        (top, _), (left, _) = self._extra
        rows, columns = self.shown.shape
        return images[:, top : top + rows, left : left + columns][:, :: self.scan.direction]

    def acoustics(self, finest_courant: float) -> Acoustics:
        """The problem to solve. Faster sampling than `finest_courant` pixels is thinned out."""
        medium, positions = self.medium, self.scan.detectors.positions
        dt = max(self.scan.timing.dt, finest_courant * self.pixel / medium.speed)
        samples = usable_samples(self.scan, dt, self.grid.last_arrival(positions, medium))
        fields = (medium.sound_speed, medium.density)
        return Acoustics(
            self.grid.shape, samples, self.pixel, dt, *fields, None, positions, self.grid.origin
        )
