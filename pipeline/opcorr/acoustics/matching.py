"""Whether a scan suits a fixed geometry, such as the one that a model was trained for."""

import logging
import math
from collections.abc import Callable

import numpy as np

from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.line_scans import LineScan
from opcorr.acoustics.medium import Field
from opcorr.acoustics.scan import Scan
from opcorr.errors import InputError
from opcorr.io.resampling import resample

log = logging.getLogger(__name__)

SAME = 2e-3  # relative difference below which two pitches, intervals or speeds are equal
SAME_PLACE = 0.25  # pixels


def _differs(theirs: Field, ours: Field) -> bool:
    comparable = not (np.ndim(theirs) and np.ndim(ours)) or np.shape(theirs) == np.shape(ours)
    return not (comparable and np.allclose(theirs, ours, rtol=SAME, atol=0))


def _line_differences(grid: Acoustics, scan: Scan) -> dict[str, bool]:
    line = LineScan(scan)
    if scan.region.depth and line.rows > grid.shape[0] + 1:
        log.warning(
            "warning: the view is %d pixels deep, but the model's image has only %d; the rest is "
            "cut off.",
            line.rows,
            grid.shape[0],
        )
    return {
        f"a pitch of {line.dx * 1e3:g} mm, not {grid.dx * 1e3:g} mm": _differs(line.dx, grid.dx)
    }


def fit_to(grid: Acoustics, scan: Scan) -> Callable[[np.ndarray], np.ndarray]:
    """What puts frames [batch, time, sensor] on a fixed grid; or an error that says why not."""
    timing, medium, sensors = scan.timing, scan.medium, len(scan.detectors)
    samples = math.ceil((timing.duration - timing.dt) / grid.interval + 1e-3)
    speed = grid.sound_speed if np.ndim(medium.sound_speed) else grid.speed
    density = grid.density if np.ndim(medium.density) else medium.density
    differences = {
        f"{sensors} sensors, not {len(grid.array)}": sensors != len(grid.array),
        f"a sound speed of {medium.speed:g} m/s, or its map, unlike {grid.speed:g} m/s": _differs(
            medium.sound_speed, speed
        ),
        "another density map": _differs(medium.density, density),
        f"a sample every {timing.dt:.3g} s, not {grid.interval:.3g} s or less": timing.dt
        > grid.interval * (1 + SAME),
        f"time for {samples} samples, not {grid.samples}": samples < grid.samples,
    }
    order = np.arange(sensors)
    if grid.detectors is None:
        differences |= _line_differences(grid, scan)
    else:
        gaps = np.linalg.norm(grid.array.positions[:, None] - scan.detectors.positions, axis=2)
        order = gaps.argmin(axis=1)
        differences["other detector positions"] = gaps.min(axis=1).max() > SAME_PLACE * grid.dx
    if found := [text for text, differs in differences.items() if differs]:
        raise InputError(f"the data have {'; '.join(found)}")
    if samples > grid.samples + 1:
        log.info("only the record's first %.3g µs are used", grid.samples * grid.interval * 1e6)
    dt = timing.dt if _differs(timing.dt, grid.interval) else grid.interval
    return lambda frames: resample(frames[:, :, order], dt, timing.t0, grid.interval, grid.samples)
