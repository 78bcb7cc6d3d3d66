"""Scans under an even line of detectors, on pixels one pitch wide, as in the paper."""

import math
from dataclasses import dataclass

import numpy as np

from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.scan import Scan
from opcorr.config.fields import MAX_SAMPLES, MAX_SIDE
from opcorr.errors import InputError


@dataclass(frozen=True)
class LineScan:
    """Row 0 lies on the detectors, and rows count away from them."""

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
            offsets = np.array(scan.region.depth) - scan.detectors.positions[:, 1].mean()
            return math.floor((scan.direction * offsets).max() / self.dx + 1e-6) + 1
        return round(scan.timing.duration * scan.medium.speed / self.dx)

    def coordinates(self, rows: int) -> dict[str, np.ndarray]:
        """The pixel centres, in the file's own coordinates."""
        centre, level = self.scan.detectors.positions.mean(axis=0)
        return {
            "depth": level + self.scan.direction * self.dx * np.arange(rows),
            "lateral": centre + self.dx * (np.arange(self.sensors) - (self.sensors - 1) / 2),
        }

    def in_view(self, rows: int) -> dict[str, np.ndarray]:
        """For each axis, which pixels lie in the field of view."""
        masks = {}
        for name, centres in self.coordinates(rows).items():
            low, high = getattr(self.scan.region, name) or (-math.inf, math.inf)
            seen = (centres >= low - self.dx / 2) & (centres <= high + self.dx / 2)
            masks[name] = seen | (seen.sum() < 2)
        return masks

    def acoustics(self, finest_courant: float) -> Acoustics:
        """The problem to solve. Faster sampling than `finest_courant` pixels is thinned out."""
        timing, medium, shape = self.scan.timing, self.scan.medium, (self.rows, self.sensors)
        if not all(4 <= side <= MAX_SIDE for side in shape):
            raise InputError(
                f"the image would have {shape[0]} x {shape[1]} pixels; each side must be from 4 "
                f"to {MAX_SIDE}. Check --axes and the units, or limit the image with --depth, in m"
            )
        dt = max(timing.dt, finest_courant * self.dx / medium.speed)
        # Later samples hold nothing from the image but the faint tail of a 2D wave.
        reach = math.inf if medium.shape else math.hypot(*shape) * self.dx / medium.speed
        samples = usable_samples(self.scan, dt, reach)
        return Acoustics(shape, samples, self.dx, dt, medium.sound_speed, medium.density)


def usable_samples(scan: Scan, dt: float, reach: float) -> int:
    """How many samples, `dt` apart and from t = 0, the record covers up to the time `reach`."""
    timing = scan.timing
    samples = math.ceil(min((timing.duration - timing.dt) / dt + 1e-3, reach / dt))
    if not 2 <= samples <= MAX_SAMPLES or timing.t0 >= (samples - 1) * dt:
        raise InputError(
            f"{samples} usable samples after --t0; there must be from 2 to {MAX_SAMPLES}"
        )
    return samples
