"""A config for the geometry of a user's file."""

import logging
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from opcorr.acoustics.files.measurements import read_recording
from opcorr.acoustics.files.scan import Scan, image_view
from opcorr.acoustics.geometry.medium import MEDIUM_KEYS
from opcorr.config.fields import MAX_SIDE
from opcorr.config.options import ReconstructOptions, with_absolute_files
from opcorr.config.settings import Operators
from opcorr.reconstruction.choice import focused_scan
from opcorr.reconstruction.layout import Layout, around_view, ideal_pixel, ideal_problem

log = logging.getLogger(__name__)

METHOD = "conditioned_recursive"
TRAINING = {
    "datasets": ["vessels"],
    "methods": ["accurate", "uncorrected", METHOD],
    "data": {"sets": {"vessels": {"train": 512, "validation": 16, "test": 16}}},
    "network": {"channels": [32]},
    "training": {
        "initial_steps": 300,
        "steps": 250,
        "trajectories": 64,
        "accurate_trajectories": 0,
        "max_drift": None,
        "iterates": 12,
        "lambda_range": [2e-4, 2e-3],
    },
}


def _rounded(value: float) -> float:
    return float(f"{round(value, 18):.10g}")


def _layout(scan: Scan, options: ReconstructOptions) -> Layout:
    view = image_view(scan, options.pixel)
    pixel = max(ideal_pixel(scan, options), view.size.max() / MAX_SIDE)
    return around_view(scan, view, pixel)


def settings_like(path: Path, options: ReconstructOptions) -> dict[str, Any]:
    """Settings that reconstruct the file and, if that is quick, train a correction for it."""
    recording, options = read_recording(path, options), with_absolute_files(options)
    several = recording.frames.size("wavelength") > 1 and options.wavelength is None
    if several:
        first = (*recording.frames.wavelengths_nm, 0)[0]
        options = options.model_copy(update={"wavelength": first})
    frames = recording.frames.select(options.frame, options.wavelength)
    scan = focused_scan(replace(recording, frames=frames), options, torch.device("cpu"))
    log.info("%s\n%s", recording.describe(), scan.describe())
    here = str(path.resolve())
    named = {
        "name": re.sub(r"[^A-Za-z0-9]+", "_", f"like_{path.stem}")[:64],
        "scans": [{"path": here, **options.model_dump(exclude_defaults=True)}],
    }
    if scan.is_volume:
        log.info("the config reconstructs this volume; to train in 3D, see the preset volume")
        return named | {"datasets": []}
    if scan.medium.absorption:
        log.info("the config reconstructs this scan; training has no absorption, so none is set up")
        return named | {"datasets": []}
    is_small = len(scan.detectors) <= MAX_SIDE
    on_line = scan.detectors.line_problem() is None and is_small and not options.pixel
    grid = ideal_problem(scan, None if on_line else _layout(scan, options), finest_courant=1.0)
    geometry: dict[str, Any] = dict(zip(("depth", "lateral"), grid.shape, strict=True))
    geometry |= {"samples": grid.samples, "dx": _rounded(grid.dx), "dt": _rounded(grid.interval)}
    for name in MEDIUM_KEYS:
        value = getattr(grid, name)
        geometry[name] = (getattr(options, name) or here) if np.ndim(value) else float(value)
    settings = TRAINING | {"geometry": geometry}
    if not on_line:
        geometry["centre"] = list(map(_rounded, grid.grid.view.centre))
        geometry["sensors"] = len(scan.detectors)
        geometry["arc" if options.arc else "detectors"] = options.arc or options.detectors or here
        entries = math.prod(grid.shape) * grid.samples * len(scan.detectors)
        if entries * 4 / 2**20 > Operators().matrix_limit_mb:
            log.info(
                "training would time-step this geometry for hours, so `datasets` is empty; set it "
                "to [vessels] to train all the same"
            )
            settings["datasets"] = []
    return settings | named
