"""Working out a measurement's geometry from its file, the user's flags and the defaults."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opcorr.config.settings import MAX_SAMPLES, MAX_SIDE
from opcorr.errors import InputError
from opcorr.io.recording import Placement, Recording
from opcorr.io.resampling import resample
from opcorr.operators.photoacoustic import Acoustics, Field, check_quantity

SAME = 2e-3  # relative difference below which two pitches, intervals or speeds are equal


@dataclass(frozen=True)
class Overrides:
    """What the user stated, which beats the file."""

    dx: float | None = None
    dt: float | None = None
    sound_speed: Field | None = None
    density: Field | None = None
    depth: float | None = None
    t0: float = 0.0


@dataclass(frozen=True)
class Scan:
    """A measurement's geometry, in SI units, and where each value came from."""

    sensors: int
    samples: int
    dx: float
    dt: float
    t0: float
    sound_speed: Field
    density: Field
    placement: Placement
    origins: dict[str, str]

    @property
    def speed(self) -> float:
        return float(np.mean(self.sound_speed))

    @property
    def duration(self) -> float:
        return self.t0 + self.samples * self.dt

    @property
    def rows(self) -> int:
        """Those of a medium map, or to the field of view's end, or as far as sound travels."""
        for field in (self.sound_speed, self.density):
            if np.ndim(field):
                return int(np.shape(field)[0])
        if self.placement.depth_range:
            return math.floor(self.placement.depth_range[1] / self.dx + 1e-6) + 1
        return round(self.duration * self.speed / self.dx)

    def coordinates(self, rows: int) -> dict[str, np.ndarray]:
        """The pixel centres, in the file's own coordinates."""
        place = self.placement
        across = np.arange(self.sensors) - (self.sensors - 1) / 2
        return {
            "depth": place.detector_depth + place.direction * self.dx * np.arange(rows),
            "lateral": place.lateral_centre + self.dx * across,
        }

    def describe(self) -> str:
        speed = f"{self.speed:.6g} m/s" + (" on average" if np.ndim(self.sound_speed) else "")
        return (
            f"{self.sensors} sensors at a pitch of {self.dx * 1e3:.6g} mm ({self.origins['dx']})\n"
            f"{self.samples} samples at {1e-6 / self.dt:.6g} MHz ({self.origins['dt']}), "
            f"the first at {self.t0 * 1e6:.6g} µs\n"
            f"sound speed {speed} ({self.origins['sound_speed']})"
        )


def understand(
    recording: Recording, flags: Overrides, defaults: Acoustics, trust_speed: bool = False
) -> Scan:
    """Flags beat the file, and the file beats the defaults."""
    samples, sensors = recording.data.shape[2:]
    values: dict[str, Any] = {}
    origins = {}
    for name in ("dx", "sound_speed", "density", "dt"):
        offers = {"given": getattr(flags, name), "from the file": getattr(recording, name)}
        offers["assumed"] = getattr(defaults, name)
        if name == "dt" and defaults.dt is None:
            offers["assumed"] = values["dx"] / (
                defaults.assumed_speed or np.mean(values["sound_speed"])
            )
        origins[name], values[name] = next((o, v) for o, v in offers.items() if v is not None)
        check_quantity(name, values[name], f"--{name.replace('_', '-')} ({origins[name]})")
    has_geometry = recording.dx is not None or recording.dt is not None
    if has_geometry and origins["sound_speed"] == "assumed" and not trust_speed:
        raise InputError(
            "the file states its geometry but no sound speed; give --sound-speed, in m/s"
        )
    if recording.placement and origins["dt"] == "assumed":
        raise InputError("the file states no sampling rate; give --dt, in s")
    for name in ("sound_speed", "density"):
        shape = np.shape(values[name])
        if origins[name] != "assumed" and shape and (len(shape) != 2 or shape[1] != sensors):
            raise InputError(
                f"the {name.replace('_', ' ')} map has shape {shape}, not [depth, {sensors}]; "
                f"give a fitting map or one value with --{name.replace('_', '-')}"
            )
    if not -samples * values["dt"] < flags.t0 < 1e-3:
        raise InputError(f"--t0 {flags.t0:g} lies outside the record; it is in s, not µs")
    placement = recording.placement or Placement(values["dx"] * (sensors - 1) / 2)
    if flags.depth is not None:
        if not values["dx"] <= flags.depth < 1:
            raise InputError(
                f"--depth {flags.depth:g} must lie between one pixel and 1 m; it is in m"
            )
        placement = replace(placement, depth_range=(0.0, flags.depth))
    return Scan(sensors, samples, t0=flags.t0, placement=placement, origins=origins, **values)


def grid_for(scan: Scan, finest_courant: float) -> Acoustics:
    """The grid to reconstruct on. Faster sampling than `finest_courant` pixels is thinned out."""
    if not (4 <= scan.sensors <= MAX_SIDE and 4 <= scan.rows <= MAX_SIDE):
        raise InputError(
            f"the image would have {scan.rows} x {scan.sensors} pixels; each side must be from 4 "
            f"to {MAX_SIDE}. Check --axes and the units, or limit the image with --depth, in m"
        )
    dt = max(scan.dt, finest_courant * scan.dx / scan.speed)
    samples = math.ceil((scan.duration - scan.dt) / dt + 1e-3)
    if not (np.ndim(scan.sound_speed) or np.ndim(scan.density)):
        # Later samples hold nothing from the image but the faint tail of a 2D wave.
        samples = min(
            samples, math.ceil(math.hypot(scan.rows, scan.sensors) * scan.dx / scan.speed / dt)
        )
    if not 2 <= samples <= MAX_SAMPLES or scan.t0 >= (samples - 1) * dt:
        raise InputError(
            f"{samples} usable samples after --t0; there must be from 2 to {MAX_SAMPLES}"
        )
    return Acoustics(
        (scan.rows, scan.sensors), samples, scan.dx, dt, scan.sound_speed, scan.density
    )


def _differs(theirs: Field, ours: Field) -> bool:
    comparable = not (np.ndim(theirs) and np.ndim(ours)) or np.shape(theirs) == np.shape(ours)
    return not (comparable and np.allclose(theirs, ours, rtol=SAME, atol=0))


def fit_to(grid: Acoustics, scan: Scan, data: np.ndarray) -> np.ndarray:
    """Data [batch, time, sensor] on a fixed grid, or an error that lists how the two differ."""
    samples = math.ceil((scan.duration - scan.dt) / grid.interval + 1e-3)
    depth_stated = scan.placement.depth_range is not None or np.ndim(scan.sound_speed)
    other_depth = abs(scan.rows - grid.shape[0]) > 1 and (
        depth_stated or samples > grid.samples + 1
    )
    speed = grid.sound_speed if np.ndim(scan.sound_speed) else grid.speed
    density = grid.density if np.ndim(scan.density) else scan.density
    differences = {
        f"{scan.sensors} sensors, not {grid.shape[1]}": scan.sensors != grid.shape[1],
        f"a pitch of {scan.dx * 1e3:g} mm, not {grid.dx * 1e3:g} mm": _differs(scan.dx, grid.dx),
        f"a sound speed of {scan.speed:g} m/s, or its map, unlike {grid.speed:g} m/s": _differs(
            scan.sound_speed, speed
        ),
        "another density map": _differs(scan.density, density),
        f"a sample every {scan.dt:.3g} s, not {grid.interval:.3g} s or less": scan.dt
        > grid.interval * (1 + SAME),
        f"time for {samples} samples, not {grid.samples}": samples < grid.samples,
        f"a depth of {scan.rows} pixels, not {grid.shape[0]}": other_depth,
    }
    if found := [text for text, differs in differences.items() if differs]:
        raise InputError(f"the data have {'; '.join(found)}")
    dt = scan.dt if _differs(scan.dt, grid.interval) else grid.interval
    return resample(data, dt, scan.t0, grid.interval, grid.samples)
