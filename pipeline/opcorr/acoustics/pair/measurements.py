"""Fitting scans to a fixed geometry: a model's, or that of a run that trains on them."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from opcorr.acoustics.files.interpretation import scan_from
from opcorr.acoustics.files.measurements import read_recording
from opcorr.acoustics.files.scan import LineScan, Scan
from opcorr.acoustics.geometry.medium import Field
from opcorr.acoustics.instrument.cleaning import IdealDetectors, clean
from opcorr.acoustics.pair.operators import configured_acoustics
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError, naming
from opcorr.io.schemas import Calibration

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
            f"warning: the view is {line.rows} pixels deep, but the model's image has only "
            f"{grid.shape[0]}; the rest is cut off."
        )
    other_pitch = f"a pitch of {line.dx * 1e3:g} mm, not {grid.dx * 1e3:g} mm"
    return {other_pitch: _differs(line.dx, grid.dx)}


def fit_to(grid: Acoustics, scan: Scan, device: torch.device) -> IdealDetectors:
    """The scan's detectors as the grid's; or an error that says how they differ."""
    timing, medium, sensors = scan.timing, scan.medium, len(scan.detectors)
    samples = math.ceil((timing.duration - timing.dt) / grid.interval + 1e-3)
    speed = grid.sound_speed if np.ndim(medium.sound_speed) else grid.speed
    density = grid.density if np.ndim(medium.density) else medium.density
    other_speed = f"a sound speed of {medium.speed:g} m/s, or its map, unlike {grid.speed:g} m/s"
    too_slow = f"a sample every {timing.dt:.3g} s, not {grid.interval:.3g} s or less"
    differences = {
        f"{sensors} sensors, not {len(grid.array)}": sensors != len(grid.array),
        other_speed: _differs(medium.sound_speed, speed),
        "another density map": _differs(medium.density, density),
        too_slow: timing.dt > grid.interval * (1 + SAME),
        f"time for {samples} samples, not {grid.samples}": samples < grid.samples,
    }
    order = np.arange(sensors)
    if scan.detectors.rank != len(grid.shape):
        differences[f"detectors for {scan.detectors.rank} dimensions, not {len(grid.shape)}"] = True
    elif grid.detectors is None and not scan.is_volume:
        differences |= _line_differences(grid, scan)
    else:
        corner = scan.detectors.positions.min(axis=0) if grid.detectors is None else 0.0
        gaps, order = map(np.ravel, scan.detectors.nearest(grid.array.positions + corner))
        differences["other detector positions"] = gaps.max() > SAME_PLACE * grid.dx
    if found := [text for text, differs in differences.items() if differs]:
        raise InputError(f"the data have {'; '.join(found)}")
    if samples > grid.samples + 1:
        log.info("only the record's first %.3g µs are used", grid.samples * grid.interval * 1e6)
    dt = timing.dt if _differs(timing.dt, grid.interval) else grid.interval
    judge, timing = (lambda: grid.travel_time().to(device)), replace(timing, dt=dt)
    return IdealDetectors(grid, judge, timing, order, masks_late_start=False)


def read_measurements(
    path: Path, stated: ReconstructOptions, facts: Calibration, maps: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Every frame and wavelength of one file of a set, cleaned and on the run's grid."""
    recording, grid = read_recording(path, stated), configured_acoustics(facts.settings, maps)
    with naming(f"{path} does not fit the config's geometry"):
        scan = scan_from(recording, stated, grid, trust_speed=True)
        ideal = fit_to(grid, scan, torch.device("cpu"))
    frames = scan.frames.everything()
    if not any(frame.any() for frame in scan.frames):
        return ideal.data(frames)
    cleaned = clean(scan, stated, ideal)
    frames, live = cleaned.mended(frames[frames.any(axis=(1, 2))]), np.flatnonzero(~cleaned.dead)
    if cleaned.dead.any():  # training takes no mask, and would take them for silence
        every = np.arange(len(cleaned.dead))
        frames = np.apply_along_axis(lambda row: np.interp(every, live, row[live]), 2, frames)
    for line in cleaned.notes.splitlines():
        log.info("note: %s: %s", path, line)
    return ideal.data(frames)
