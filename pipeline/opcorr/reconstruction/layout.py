"""The pixels that a scan is reconstructed on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from opcorr.acoustics.files.scan import ESTIMATED, GIVEN, STATED, LineScan, Scan, image_view
from opcorr.acoustics.files.voxels import affordable_cube
from opcorr.acoustics.geometry.grid import Grid, View, interpolated
from opcorr.acoustics.geometry.limits import volume_problem
from opcorr.acoustics.geometry.medium import MEDIUM_KEYS, Medium
from opcorr.acoustics.instrument.spectrum import live_band
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.fields import IMAGE_AXES, MAX_SAMPLES, MAX_SCAN_SIDE, MAX_SIDE, Shape, sides
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError

COARSEST_STATED = 1.5  # a file's own pixel size is used up to this many times the needed one
FEWEST_PIXELS = 64  # along the longer side of an image whose pixel size is estimated
VOLUME_MARGINS = 0.2  # both together, at most, as a share of a volume's longest side


@dataclass(frozen=True)
class Layout:
    """The grid that is solved for, and which indices along each axis are shown, in order."""

    grid: Grid
    medium: Medium
    shown: Sequence[np.ndarray]
    coordinates: dict[str, np.ndarray]  # of those, in the file's own frame
    detectors: np.ndarray | None = None  # their positions, unless the grid is in that frame too

    def crop(self, images: np.ndarray) -> np.ndarray:
        return images[np.ix_(np.arange(len(images)), *self.shown)]


def choose_pixel(scan: Scan, given: float | None, needed: float) -> tuple[float, str]:
    """A pixel size and its origin. `needed` is half the shortest wavelength in the data."""
    if given is not None:
        return given, GIVEN
    size = image_view(scan).size
    side, finest = size.max(), size.max() / MAX_SCAN_SIDE
    if scan.pixel and finest <= scan.pixel <= (
        math.inf if scan.is_volume else COARSEST_STATED * needed
    ):
        return scan.pixel, STATED
    if scan.is_volume:
        finest = max(finest, affordable_cube(scan, needed))
    pixel = min(needed, side / FEWEST_PIXELS)
    digit = 10 ** (math.floor(math.log10(pixel)) - 1)
    return max(math.floor(pixel / digit) * digit, finest), ESTIMATED


def _margins(scan: Scan, shown: Grid, wanted: np.ndarray) -> Iterator[tuple[int, int]]:
    """The further pixels before and after each axis. None lie behind a straight array."""
    places = shown.indices(scan.detectors.positions)
    for size, along, both in zip(shown.shape, places.T, wanted / shown.pixel, strict=True):
        room = VOLUME_MARGINS * max(shown.shape) if scan.is_volume else MAX_SCAN_SIDE - size - 1
        share = min(1.0, max(0, room) / max(both.sum(), 1))
        before, after = (round(share * pixels) for pixels in both)
        if scan.detectors.is_straight and np.ptp(along) < 1:
            if (gap := along.mean()) < size / 2:
                before = min(before, max(0, math.floor(-gap)))
            else:
                after = min(after, max(0, math.floor(gap - size + 1)))
        yield before, after


def _sampled(scan: Scan, view: View, *at: np.ndarray) -> Medium:
    """The scan's medium, whose maps fill the view, at some places along each axis."""
    maps = {key: values for key in MEDIUM_KEYS if np.ndim(values := getattr(scan.medium, key))}
    view, sign = scan.mapped or view, scan.direction
    sampled: dict[str, Any] = {key: interpolated(v[::sign], view, *at) for key, v in maps.items()}
    return replace(scan.medium, **sampled)


def _check_size(shape: Shape, detectors: int = 0) -> None:
    problem = volume_problem(shape, detectors)
    if not problem and (min(shape) < 2 or max(shape) > MAX_SCAN_SIDE):
        problem = (
            f"the image would have {sides(shape)} pixels; each side must be from 2 to "
            f"{MAX_SCAN_SIDE}"
        )
    if problem:
        raise InputError(f"{problem}. Check --pixel and --view, and any --margin, which are in m")


def around_view(scan: Scan, view: View, pixel: float, solved: View | None = None) -> Layout:
    """Lay pixels over a view, and over `solved`, a larger region that may hold sources."""
    shown = Grid.covering(view, pixel)
    _check_size(shown.shape, len(scan.detectors))
    if scan.mapped:  # sound crosses all of a map, and not only its part in the view
        solved = scan.mapped.joined(solved or view)
    margins = list(_margins(scan, shown, np.abs((solved or view).ranges - view.ranges)[::-1]))
    grid, sign = shown.widened(*margins), scan.direction
    if volume_problem(grid.shape, len(scan.detectors)):  # the margins must not pass a limit
        grid, margins = shown, [(0, 0)] * len(margins)
    depth, *others = (
        n + np.arange(size) for (n, _), size in zip(margins, shown.shape, strict=True)
    )
    return Layout(
        grid,
        _sampled(scan, view, *grid.coordinates.values()),
        [depth[::sign], *others],
        shown.coordinates | {"depth": shown.depth[::sign]},
    )


def under_plane(scan: Scan, voxel: np.ndarray, margin: float) -> Layout:
    """Lay voxels so that each detector is on one at depth 0, with `margin` on all four sides."""
    view, corner = image_view(scan, voxel[0]), scan.detectors.positions.min(axis=0)
    corner[-1], step = scan.detectors.level, voxel * [1, 1, scan.direction]
    places = ((scan.detectors.positions - corner) / step).round()
    low, high = np.sort((view.ranges - corner[:, None]) / step[:, None]).T
    near, far = np.ceil(low - 1e-3).clip(min=[-np.inf, -np.inf, 0]), np.floor(high + 1e-3)
    beside = (margin / voxel).round() * [1, 1, 0]
    first = np.minimum(near, 0) - beside
    last = np.maximum(far, places.max(axis=0)) + beside
    for counts in (far - near + 1, last - first + 1):
        _check_size(shape := tuple(map(int, counts[::-1])))
    centres = [corner[n] + step[n] * np.arange(first[n], last[n] + 1) for n in (2, 1, 0)]
    shown = [np.arange(near[n] - first[n], far[n] - first[n] + 1, dtype=int) for n in (2, 1, 0)]
    axes = zip(IMAGE_AXES[3], centres, shown, strict=True)
    coordinates = {name: along[indices] for name, along, indices in axes}
    medium = _sampled(scan, view, *centres)
    return Layout(
        Grid.of_voxels(shape, voxel), medium, shown, coordinates, voxel * (places - first)
    )


def under_line(scan: Scan, rows: int | None = None, margin: int = 0) -> Layout:
    """Lay a column of pixels under each detector, and `margin` more on either side."""
    line, shown, coordinates = LineScan(scan), [], {}
    for name, centres in line.coordinates(rows := rows or line.rows).items():
        low, high = getattr(scan.region, name) or (-math.inf, math.inf)
        seen = (centres >= low - line.dx / 2) & (centres <= high + line.dx / 2)
        shown.append(np.flatnonzero(seen | (seen.sum() < 2)))
        coordinates[name] = centres[shown[-1]]
    grid = Grid((rows, line.sensors + 2 * margin), line.dx)
    return Layout(grid, scan.medium, [shown[0], margin + shown[1]], coordinates)


def ideal_pixel(scan: Scan, options: ReconstructOptions) -> float:
    """The pixel size for an operator with no band of its own: stated, a map's, or estimated."""
    if stated := options.pixel or scan.pixel:
        return stated
    if scan.medium.shape:
        return float((scan.mapped or image_view(scan)).size[0] / scan.medium.shape[-1])
    return choose_pixel(scan, None, scan.medium.speed / (2 * live_band(scan, options).top))[0]


def ideal_problem(scan: Scan, layout: Layout | None, finest_courant: float) -> Acoustics:
    """The wave problem on a layout, or else with a column under each of a line's detectors.

    Sampling faster than `finest_courant` pixels is thinned out.
    """
    timing, positions = scan.timing, scan.detectors.positions
    if layout:
        positions = positions if layout.detectors is None else layout.detectors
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
    dt = max(timing.dt, finest_courant * grid.cube / medium.speed)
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
        widths=grid.widths,
    )
