"""The pixels that a scan is reconstructed on."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np

from opcorr.acoustics.files.scan import ESTIMATED, GIVEN, STATED, LineScan, Scan, image_view
from opcorr.acoustics.geometry.grid import Grid, View, interpolated
from opcorr.acoustics.geometry.medium import MEDIUM_KEYS, Field, Medium
from opcorr.acoustics.instrument.spectrum import live_band
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.fields import MAX_SAMPLES, MAX_SCAN_SIDE, MAX_SIDE
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError

COARSEST_STATED = 1.5  # a file's own pixel size is used up to this many times the needed one
FEWEST_PIXELS = 64  # along the longer side of an image whose pixel size is estimated


@dataclass(frozen=True)
class Layout:
    """The grid that is solved for, and which of its rows and columns are shown, in order."""

    grid: Grid
    medium: Medium
    rows: np.ndarray
    columns: np.ndarray
    coordinates: dict[str, np.ndarray]  # of those, in the file's own frame

    def crop(self, images: np.ndarray) -> np.ndarray:
        return images[:, self.rows][:, :, self.columns]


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


def _margins(scan: Scan, shown: Grid, wanted: np.ndarray) -> Iterator[tuple[int, int]]:
    """The further pixels before and after each axis. None lie behind a straight array."""
    places = shown.indices(scan.detectors.positions)
    for size, along, both in zip(shown.shape, places.T, wanted / shown.pixel, strict=True):
        share = min(1.0, max(0, MAX_SCAN_SIDE - size - 1) / max(both.sum(), 1))
        before, after = (round(share * pixels) for pixels in both)
        if scan.detectors.is_straight and np.ptp(along) < 1:
            if (gap := along.mean()) < size / 2:
                before = min(before, max(0, math.floor(-gap)))
            else:
                after = min(after, max(0, math.floor(gap - size + 1)))
        yield before, after


def _on_grid(values: Field, direction: int, view: View, grid: Grid) -> Field:
    """A map that fills the view."""
    if not isinstance(values, np.ndarray):
        return values
    return interpolated(values[::direction], view, grid.depth, grid.lateral)


def around_view(scan: Scan, view: View, pixel: float, solved: View | None = None) -> Layout:
    """For detectors anywhere. `solved` is a larger region that may hold sources."""
    shown = Grid.covering(view, pixel)
    rows, columns = shown.shape
    if min(rows, columns) < 2 or max(rows, columns) > MAX_SCAN_SIDE:
        raise InputError(
            f"the image would have {rows} x {columns} pixels; each side must be from 2 to "
            f"{MAX_SCAN_SIDE}. Check --pixel and --view, which are in m"
        )
    if scan.mapped:  # sound crosses all of a map, and not only its part in the view
        solved = scan.mapped.joined(solved or view)
    down, across = _margins(
        scan, shown, np.abs(np.subtract(solved or view, view)).reshape(2, 2)[::-1]
    )
    grid, sign = shown.widened(down, across), scan.direction
    filled = scan.mapped or view
    medium = Medium(
        *(_on_grid(getattr(scan.medium, key), sign, filled, grid) for key in MEDIUM_KEYS)
    )
    coordinates = {"depth": shown.depth[::sign], "lateral": shown.lateral}
    return Layout(
        grid, medium, down[0] + np.arange(rows)[::sign], across[0] + np.arange(columns), coordinates
    )


def under_line(scan: Scan, rows: int | None = None, margin: int = 0) -> Layout:
    """With a column under each detector, and `margin` more on either side."""
    line, shown, coordinates = LineScan(scan), [], {}
    for name, centres in line.coordinates(rows := rows or line.rows).items():
        low, high = getattr(scan.region, name) or (-math.inf, math.inf)
        seen = (centres >= low - line.dx / 2) & (centres <= high + line.dx / 2)
        shown.append(np.flatnonzero(seen | (seen.sum() < 2)))
        coordinates[name] = centres[shown[-1]]
    grid = Grid((rows, line.sensors + 2 * margin), line.dx)
    return Layout(grid, scan.medium, shown[0], margin + shown[1], coordinates)


def ideal_pixel(scan: Scan, options: ReconstructOptions) -> float:
    """The pixel size for an operator with no band of its own: stated, a map's, or estimated."""
    if stated := options.pixel or scan.pixel:
        return stated
    if scan.medium.shape:
        return float((scan.mapped or image_view(scan)).size[0] / scan.medium.shape[1])
    return choose_pixel(scan, None, scan.medium.speed / (2 * live_band(scan, options).top))[0]


def ideal_problem(scan: Scan, layout: Layout | None, finest_courant: float) -> Acoustics:
    """On a layout around the view, or else with a column under each of a line's detectors.

    Sampling faster than `finest_courant` pixels is thinned out.
    """
    timing, positions = scan.timing, scan.detectors.positions
    if layout:
        grid, medium = layout.grid, layout.medium
        reach = grid.last_arrival(positions, medium)
    else:
        line, medium = LineScan(scan), scan.medium
        if not all(4 <= side <= MAX_SIDE for side in (line.rows, line.sensors)):
            raise InputError(
                f"the image would have {line.rows} x {line.sensors} pixels; each side must be "
                f"from 4 to {MAX_SIDE}. Check --axes and the units, or limit the image with "
                "--depth, in m"
            )
        grid = Grid((line.rows, line.sensors), line.dx)
        # Later samples hold nothing from the image but the faint tail of a 2D wave.
        reach = math.inf if medium.shape else math.hypot(*grid.shape) * line.dx / medium.speed
    dt = max(timing.dt, finest_courant * grid.pixel / medium.speed)
    samples = math.ceil(min((timing.duration - timing.dt) / dt + 1e-3, reach / dt))
    if not 2 <= samples <= MAX_SAMPLES or timing.t0 >= (samples - 1) * dt:
        raise InputError(
            f"{samples} usable samples after --t0; there must be from 2 to {MAX_SAMPLES}"
        )
    detectors = positions if layout else None
    return Acoustics(
        grid.shape,
        samples,
        grid.pixel,
        dt,
        **asdict(medium),
        detectors=detectors,
        origin=grid.origin,
    )
