"""Imagers for the operators of ideal detectors: accurate, approximate and travel_time."""

import math
from dataclasses import replace

import numpy as np
import torch

from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.layout import Layout, image_view
from opcorr.acoustics.line_scans import LineScan
from opcorr.acoustics.scan import Scan
from opcorr.acoustics.screening import ideal_pixel
from opcorr.acoustics.window import Window
from opcorr.api.intake import scan_intake
from opcorr.api.model_imager import Framing, ModelImager
from opcorr.config.options import ReconstructOptions
from opcorr.config.settings import Operators
from opcorr.corrections.base import Linear
from opcorr.errors import InputError
from opcorr.io.resampling import resample
from opcorr.model import ACCURATE_WEIGHT, Model
from opcorr.operators.base import Operator, operator_norm
from opcorr.operators.matrix import as_matrix, matrix_megabytes
from opcorr.solvers.descent import Descent

# Lambda and steps that suit the validation images of both built-in sets, at 1% noise.
DEFAULTS = {
    "accurate": (ACCURATE_WEIGHT, 400),
    "approximate": (5e-3, 80),
    "travel_time": (2e-3, 150),
}
FINEST_COURANT = 0.5  # two samples a pixel carry every frequency that the grid has


def line_framing(line: LineScan, rows: int, margin: int = 0) -> Framing:
    masks = line.in_view(rows)
    coordinates = {name: values[masks[name]] for name, values in line.coordinates(rows).items()}
    columns = margin + np.flatnonzero(masks["lateral"])
    return Framing(coordinates, lambda images: images[:, masks["depth"]][:, :, columns])


def _margin(given: float | None, line: LineScan) -> int:
    """Columns to solve for beside the array. Sources there otherwise pile up in the corners."""
    timing, medium = line.scan.timing, line.scan.medium
    if given is None:
        sees_past_the_view = timing.duration * medium.speed > 1.25 * line.rows * line.dx
        return line.sensors // 4 if sees_past_the_view and medium.uniform else 0
    if given and (not medium.uniform or given > line.sensors * line.dx):
        raise InputError("--margin needs a uniform medium, and is at most the array's width, in m")
    return round(given / line.dx)


def _imager(
    name: str,
    scan: Scan,
    grid: Acoustics,
    pair: tuple[Operator, Operator],
    framing: Framing,
    options: ReconstructOptions,
) -> ModelImager:
    accurate, approximate = pair
    operator = accurate if name == "accurate" else approximate
    norm, (weight, steps) = operator_norm(operator), DEFAULTS[name]
    # The data term grows with the sampling rate and the detectors, and lambda has to keep up.
    growth = norm**2 / 4 if name == "travel_time" else 1 / grid.courant
    start_scale = None if name == "travel_time" else grid.start_scale
    method = Linear(operator, norm)
    model = Model(
        method, approximate, accurate, Descent(), growth * weight, steps, start_scale, grid
    )
    model.refining_weight = growth * ACCURATE_WEIGHT
    return imager_on(name, scan, model, operator, framing, options)


def imager_on(
    name: str,
    scan: Scan,
    model: Model,
    operator: Operator,
    framing: Framing,
    options: ReconstructOptions,
) -> ModelImager:
    """For a model that was made for the scan. `operator` judges its channels' offsets."""
    grid, timing = model.acoustics, scan.timing
    assert grid is not None

    def regrid(frames: np.ndarray) -> np.ndarray:
        return resample(frames, timing.dt, timing.t0, grid.interval, grid.samples)

    def judge() -> Operator:
        if name != "approximate":
            return operator
        exact = model.accurate if grid.uniform else None
        return exact or grid.travel_time().to(operator.device)

    intake = scan_intake(scan, grid, regrid, judge, options, timing.t0)
    return ModelImager(name, model, intake, framing, options)


def line_imager(
    name: str, scan: Scan, options: ReconstructOptions, device: torch.device
) -> ModelImager:
    """On pixels one pitch wide, under an even line of detectors."""
    line = LineScan(scan)
    if options.pixel and not math.isclose(options.pixel, line.dx, rel_tol=1e-3):
        raise InputError(
            f"--operator {name} has pixels of one pitch; for --pixel, use scanner or travel_time"
        )
    grid, margin = line.acoustics(FINEST_COURANT), _margin(options.margin, line)
    wide = replace(grid, shape=(line.rows, line.sensors + 2 * margin))
    exact = wide.accurate().to(device)
    fits = matrix_megabytes(exact) <= Operators().matrix_limit_mb
    if name == "accurate" and not grid.uniform and fits:
        exact = as_matrix(exact)
    cheap = wide.travel_time() if name == "travel_time" else wide.approximate()
    pair = (Window(exact.to(device), margin), Window(cheap.to(device), margin))
    return _imager(name, scan, grid, pair, line_framing(line, line.rows, margin), options)


def travel_time_imager(
    scan: Scan, options: ReconstructOptions, device: torch.device
) -> ModelImager:
    if scan.detectors.line_problem() is None and not (options.pixel or options.view or scan.pixel):
        return line_imager("travel_time", scan, options, device)
    view = image_view(scan, options.pixel)
    layout = Layout(scan, view, ideal_pixel(scan, options), view.widened(options.margin or 0.0))
    grid = layout.acoustics(FINEST_COURANT)
    cheap = grid.travel_time().to(device)
    needs_accurate = options.check or options.accurate_calls
    pair = (grid.stepper().to(device) if needs_accurate else cheap, cheap)
    return _imager(
        "travel_time", scan, grid, pair, Framing(layout.coordinates, layout.cropped), options
    )
