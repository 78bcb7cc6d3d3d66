"""A measurement as its file gives it, and once its geometry is settled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid, View
from opcorr.acoustics.geometry.medium import Field, Medium
from opcorr.acoustics.geometry.motion import Motion
from opcorr.acoustics.geometry.timing import Timing
from opcorr.errors import InputError
from opcorr.io.axis_names import NAMED_AXES
from opcorr.io.frames import Frames
from opcorr.io.labelled import Labelled

GIVEN, STATED, ASSUMED, ESTIMATED = "given", "from the file", "assumed", "estimated"


Range = tuple[float, float]


@dataclass(frozen=True)
class Region:
    """What is known of the field of view, in the detectors' coordinates, in m."""

    lateral: Range | None = None
    depth: Range | None = None
    elevation: Range | None = None

    @classmethod
    def of(cls, edges: Sequence[float]) -> "Region":
        """From the four or six edges of a view."""
        lateral, *elevation, depth = zip(edges[::2], edges[1::2], strict=True)
        return cls(lateral, depth, *elevation)

    def ranges(self, rank: int) -> list[Range | None]:
        return [self.lateral, *[self.elevation][: rank - 2], self.depth]


@dataclass(frozen=True)
class Recording:
    """Frames, with as much geometry as the file states."""

    frames: Frames
    dx: float | None = None  # the pitch of a line; beside `detectors`, a pixel size
    dy: float | None = None  # from one row of a plane to the next, if that is not `dx`
    dt: float | None = None
    t0: float | None = None
    sound_speed: Field | None = None
    density: Field | None = None
    absorption: float | None = None
    absorption_power: float | None = None
    detectors: Detectors | None = None
    region: Region = field(default_factory=Region)
    impulse_response: np.ndarray | None = None
    sources: dict[str, str] = field(default_factory=dict)  # the file's name for each value
    is_plain: bool = False  # whether the frames are arrays of any meaning, in rows
    motion: Motion | None = None  # of the probe, from where `detectors` are
    speed_is_highest: bool = False  # of a medium that the file does not describe
    axes_assumed: bool = False
    unreadable: tuple[str, ...] = ()  # objects that may state more
    # Adds an image to an HDF5 output, in the place where the scan's own software looks for it.
    store_image: Callable[[Frames, Labelled, Any], None] | None = None

    def describe(self) -> str:
        entry, axes = self.frames.entry, [axis for axis in self.frames.axes if axis in NAMED_AXES]
        if self.is_plain:
            return f"read {entry.name} as {entry.shape[0]} item(s)"
        assumed = " (assumed)" if self.axes_assumed else ""
        lines = [f"read {entry.name} {entry.shape} as {', '.join(axes)}{assumed}"]
        if self.sources:
            taken = (f"{name.replace('_', ' ')} from {key}" for name, key in self.sources.items())
            lines.append(f"the file gives: {'; '.join(taken)}")
        if self.frames.energies is not None:
            lines.append(
                "each image is divided by its laser energy; --ignore-energy turns that off"
            )
        elif "laser_energy" in self.sources:
            lines.append("the laser energy is not applied")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class Scan:
    """A measurement and its geometry, in SI units, with the detectors in sequence."""

    frames: Frames
    detectors: Detectors
    timing: Timing
    medium: Medium
    region: Region
    origins: dict[str, str]  # where each value came from
    pixel: float | None = None
    impulse_response: np.ndarray | None = None
    stated_region: Region = field(default_factory=Region)  # the file's, whatever the options say
    mapped: View | None = None  # what the medium's maps fill, if that is not the view

    @cached_property
    def example(self) -> np.ndarray:
        """The first frame with a signal."""
        return self.frames.example()

    @property
    def is_volume(self) -> bool:
        return self.detectors.rank == 3

    @property
    def direction(self) -> int:
        """Whether the depth coordinate rises or falls away from a line of detectors."""
        depth = self.region.depth
        behind = depth is not None and np.mean(depth) < self.detectors.level
        return -1 if behind and self.detectors.is_straight else 1

    @property
    def neighbour_lag(self) -> int:
        """The most samples by which a wave can reach one detector before the next."""
        return math.ceil(self.detectors.pitch / self.medium.speed / self.timing.dt)

    @property
    def view(self) -> View:
        """The region, completed from the detectors where it is not known."""
        reach = self.timing.duration * self.medium.speed
        stated, usual = self.region.ranges(self.detectors.rank), usual_view(self.detectors, reach)
        return View.of(known or other for known, other in zip(stated, usual.ranges, strict=True))

    def with_sensors(self, sensors: np.ndarray) -> "Scan":
        kept = replace(
            self, frames=self.frames.with_sensors(sensors), detectors=self.detectors[sensors]
        )
        vars(kept)["example"] = self.example[:, sensors]
        return kept

    def in_medium(self, sound_speed: Field, mapped: View | None = None) -> "Scan":
        """With the view as it is now. A map fills `mapped` or else that, with the depth rising."""
        view = image_view(self)
        if np.ndim(sound_speed):
            sound_speed = np.asarray(sound_speed)[:: self.direction]
        medium = replace(self.medium, sound_speed=sound_speed)
        moved = replace(self, medium=medium, region=Region.of(view), mapped=mapped)
        vars(moved)["example"] = self.example
        return moved

    def describe(self) -> str:
        timing, medium, origins = self.timing, self.medium, self.origins
        average = " on average" if np.ndim(medium.sound_speed) else ""
        loss = f"\n{medium.describe_loss()} ({origins['absorption']})" if medium.absorption else ""
        return (
            f"{self.detectors} ({origins['detectors']})\n"
            f"{timing.samples} samples at {1e-6 / timing.dt:.6g} MHz ({origins['dt']}), "
            f"the first at {timing.t0 * 1e6:.6g} µs ({origins['t0']})\n"
            f"sound speed {medium.speed:.6g} m/s{average} ({origins['sound_speed']}){loss}"
        )


def usual_view(detectors: Detectors, reach: float) -> View:
    """The middle of a concave array, or what lies before any other, as far as `reach`."""
    if detectors.circle and detectors.is_convex:
        (centre, radius), near = detectors.circle, detectors.positions
        far = near + (near - centre) / radius * min(reach, 2 * np.ptp(near, axis=0).max())
        return View.of(zip(np.minimum(near, far).min(0), np.maximum(near, far).max(0), strict=True))
    if detectors.circle:
        centre, radius = detectors.circle
        return View.of(np.add.outer(centre, [-radius / 2, radius / 2]))
    low, high = detectors.positions.min(axis=0), detectors.positions.max(axis=0)
    if detectors.is_straight:
        # Of equally thin axes, as a line has in a volume, the last is the depth.
        is_thin = np.arange(detectors.rank)[::-1] == (high - low)[::-1].argmin()
        pitches, deep = detectors.plane_pitches, 2 * (high - low).max()
        half = (detectors.pitch if pitches is None else np.append(pitches, pitches.min())) / 2
        if detectors.rank == 3:  # the first voxels are centred on the plane
            low, high = low - half * is_thin, high - half * is_thin
        low, high = low - half * ~is_thin, high + np.where(is_thin, min(reach, deep), half)
    return View.of(zip(low, high, strict=True))


@dataclass(frozen=True)
class LineScan:
    """Under an even line of detectors, pixels are one pitch wide. Row 0 lies on the line."""

    scan: Scan

    def __post_init__(self) -> None:
        if problem := self.scan.detectors.line_problem():
            raise InputError(f"{problem}; use --operator scanner or travel_time")
        if (shape := self.scan.medium.shape) and shape[1] != self.sensors:
            raise InputError(
                f"the medium's map has shape {shape}, not [depth, {self.sensors}]; give a fitting "
                "map or one value with --sound-speed and --density"
            )

    @property
    def sensors(self) -> int:
        return len(self.scan.detectors)

    @property
    def dx(self) -> float:
        return float(np.ptp(self.scan.detectors.positions[:, 0])) / (self.sensors - 1)

    @property
    def rows(self) -> int:
        """Those of a medium map, or to the field of view's end, or as far as sound travels."""
        scan = self.scan
        if scan.medium.shape:
            return scan.medium.shape[0]
        if scan.region.depth:
            offsets = np.array(scan.region.depth) - scan.detectors.level
            return math.floor((scan.direction * offsets).max() / self.dx + 1e-6) + 1
        return round(scan.timing.duration * scan.medium.speed / self.dx)

    def coordinates(self, rows: int) -> dict[str, np.ndarray]:
        """The pixel centres, in the file's own coordinates."""
        centre, level = self.scan.detectors.positions.mean(axis=0)
        return {
            "depth": level + self.scan.direction * self.dx * np.arange(rows),
            "lateral": centre + self.dx * (np.arange(self.sensors) - (self.sensors - 1) / 2),
        }


def image_view(scan: Scan, pixel: float | None = None) -> View:
    """The field of view. A medium's map fills it, so the map can settle what is not stated."""
    shape, region = scan.medium.shape, scan.region
    if not shape or all(region.ranges(scan.detectors.rank)):
        return scan.view
    if pitch := scan.detectors.plane_pitch:
        pixel, centre = pixel or scan.pixel or pitch, scan.view.centre
        points = (np.ptp(scan.detectors.positions, axis=0)[1::-1] / pixel).round().astype(int) + 1
        if (np.abs(points - shape[1:]) > pitch / pixel - 0.5).any():
            raise InputError(
                f"the medium's map has shape {shape}, not [depth, {points[0]}, {points[1]}]; give "
                "a fitting map, or the --view that it fills"
            )
        centre[-1] = scan.detectors.level + scan.direction * pixel * (shape[0] - 1) / 2
        return Grid.centred(shape, pixel, centre).view
    if scan.detectors.line_problem() is None:
        line = LineScan(scan)
        centre = np.array([values.mean() for values in line.coordinates(line.rows).values()])
        return Grid.centred((line.rows, line.sensors), line.dx, centre[::-1]).view
    if (pixel := pixel or scan.pixel) is None:
        raise InputError("give --view or --pixel, to say where the medium's map lies")
    return Grid.centred(shape, pixel, scan.view.centre).view
