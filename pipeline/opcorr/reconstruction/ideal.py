"""The routes for the operators of ideal detectors: accurate, approximate and travel_time."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from opcorr.acoustics.files.polarity import with_polarity
from opcorr.acoustics.files.scan import LineScan, Scan, image_view
from opcorr.acoustics.files.voxels import plane_pixel, required_voxel
from opcorr.acoustics.instrument.cleaning import IdealDetectors, clean
from opcorr.acoustics.instrument.spectrum import live_band
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.options import ReconstructOptions
from opcorr.config.settings import Operators
from opcorr.corrections.model import Model
from opcorr.errors import InputError
from opcorr.operators.base import Operator
from opcorr.operators.matrix import AlongAxes, as_matrix, matrix_megabytes
from opcorr.operators.measures import solver_norm
from opcorr.operators.pairs import Pair
from opcorr.reconstruction.forecast import forecast
from opcorr.reconstruction.inversion import SETTLED
from opcorr.reconstruction.layout import (
    Layout,
    around_view,
    ideal_pixel,
    ideal_problem,
    under_line,
    under_plane,
)
from opcorr.reconstruction.setup import Setup, masked_setup
from opcorr.runtime import quietly
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear
from opcorr.solvers.regularisers import PseudoHuber

TRIAL_STEPS = 60
FINEST_COURANT = 0.5  # two samples a pixel carry every frequency that the grid has
ACCURATE_WEIGHT = 3e-4  # the lambda that suits an accurate operator of norm 2, at 1% noise
# The lambda that suits the validation images of both built-in sets, at 1% noise; the usual number
# of steps; and the residual that the operator's own error leaves on good data, with room to spare.
DEFAULTS = {
    "accurate": (ACCURATE_WEIGHT, 350, 0.2),
    "approximate": (5e-3, 100, 0.85),
    "travel_time": (2e-3, 250, 0.4),
}


def ideal_setup(
    scan: Scan,
    options: ReconstructOptions,
    model: Model,
    ideal: IdealDetectors,
    layout: Layout,
    **more: Any,
) -> Setup:
    """Clean a scan for a model of ideal detectors, trained or not, and set it up."""
    cleaned = clean(scan, options, ideal)
    more |= {"coordinates": layout.coordinates, "crop": layout.crop}
    more |= {"notes": cleaned.notes, "scan": scan}

    def data(frames: np.ndarray) -> np.ndarray:
        return ideal.data(cleaned.mended(frames))

    return masked_setup(model, options, scan.frames, data, cleaned.mask(ideal), **more)


def _margin(given: float | None, line: LineScan) -> int:
    """Columns to solve for beside the array. Sources there otherwise pile up in the corners."""
    timing, medium = line.scan.timing, line.scan.medium
    if given is None:
        sees_past_the_view = timing.duration * medium.speed > 1.25 * line.rows * line.dx
        return line.sensors // 4 if sees_past_the_view and medium.uniform else 0
    if given and (not medium.uniform or given > line.sensors * line.dx):
        raise InputError("--margin needs a uniform medium, and is at most the array's width, in m")
    return round(given / line.dx)


def _plain_setup(
    name: str, scan: Scan, options: ReconstructOptions, grid: Acoustics, pair: Pair, layout: Layout
) -> Setup:
    operator = pair.accurate if name == "accurate" else pair.approximate
    weight, steps, tolerated = DEFAULTS[name]
    # Steps through a volume are costly, so it gets fewer, by a looser test.
    steps, settling = (steps // 3, SETTLED) if scan.is_volume else (steps, SETTLED / 4)
    forecast(operator, len(scan.frames) * (options.steps or steps))
    norm = solver_norm(operator)
    # The data term grows with the sampling rate and the detectors, and lambda has to keep up.
    growth = norm**2 / 4 if name == "travel_time" else 1 / grid.courant
    model = Model(
        Linear(operator, norm),
        pair.approximate,
        pair.accurate,
        Descent(PseudoHuber(axes=len(grid.shape)), restarts=True),
        weight=growth * weight,
        steps=steps,
        start_scale=None if name == "travel_time" or scan.is_volume else grid.start_scale,
        refining_weight=growth * ACCURATE_WEIGHT,
        tolerated=tolerated,
        settling=settling,
    )
    is_rough = name == "approximate"  # too rough to judge offsets, or whether the data fit

    def judge() -> Operator:
        if not is_rough:
            return operator
        quick = grid.without_stepping if scan.is_volume else grid.travel_time
        return pair.accurate if grid.uniform and not scan.is_volume else quick().to(operator.device)

    ideal = IdealDetectors(grid, judge, scan.timing)
    is_strict = name == "accurate" or (grid.uniform and not is_rough)
    return ideal_setup(scan, options, model, ideal, layout, name=name, is_strict=is_strict)


def _plane_route(name: str, scan: Scan, options: ReconstructOptions, device: torch.device) -> Setup:
    voxel = required_voxel(scan, options.pixel, partial(live_band, scan, options), name)
    layout = under_plane(scan, voxel, options.margin or 0.0)
    grid = ideal_problem(scan, layout, FINEST_COURANT)
    # Each of these may take a gigabyte, so only those are built that will be used.
    used = getattr(grid, name)().to(device)
    options = with_polarity(options, scan, grid, used)
    is_checked = name != "accurate" and (options.check or options.accurate_calls)
    exact = grid.accurate().to(device) if is_checked else used
    cheap = grid.without_stepping().to(device) if name == "accurate" and not grid.uniform else used
    return _plain_setup(name, scan, options, grid, Pair(exact, cheap), layout)


def _line_route(name: str, scan: Scan, options: ReconstructOptions, device: torch.device) -> Setup:
    """Set up pixels one pitch wide, under an even line or plane of detectors."""
    if scan.is_volume:
        return _plane_route(name, scan, options, device)
    line = LineScan(scan)
    if options.pixel and not math.isclose(options.pixel, line.dx, rel_tol=1e-3):
        raise InputError(
            f"--operator {name} has pixels of one pitch; for --pixel, use scanner or travel_time"
        )
    grid, margin = ideal_problem(scan, None, FINEST_COURANT), _margin(options.margin, line)
    layout = under_line(scan, margin=margin)
    wide = replace(grid, shape=layout.grid.shape)
    exact = wide.accurate().to(device)
    fits = matrix_megabytes(exact) <= Operators().matrix_limit_mb
    if name == "accurate" and not grid.uniform and fits:
        exact = as_matrix(exact).to(device)
    cheap = (wide.travel_time() if name == "travel_time" else wide.approximate()).to(device)
    if margin:
        sensors = AlongAxes(exact.data_shape, np.eye(wide.shape[1])[margin:-margin])
        exact, cheap = sensors @ exact, sensors @ cheap
    return _plain_setup(name, scan, options, grid, Pair(exact, cheap), layout)


def _travel_time_route(scan: Scan, options: ReconstructOptions, device: torch.device) -> Setup:
    is_free = not (options.pixel or options.view or scan.pixel)
    if plane_pixel(scan, options.pixel) or (is_free and scan.detectors.line_problem() is None):
        return _line_route("travel_time", scan, options, device)
    view = image_view(scan, options.pixel)
    solved = view.widened(options.margin or 0.0)
    layout = around_view(scan, view, ideal_pixel(scan, options), solved)
    grid = ideal_problem(scan, layout, FINEST_COURANT)
    cheap = grid.travel_time().to(device)
    exact = grid.stepper().to(device) if options.check or options.accurate_calls else cheap
    return _plain_setup("travel_time", scan, options, grid, Pair(exact, cheap), layout)


def ideal_route(name: str, scan: Scan, options: ReconstructOptions, device: torch.device) -> Setup:
    if name == "travel_time":
        return _travel_time_route(scan, options, device)
    return _line_route(name, scan, options, device)


def briefly(options: ReconstructOptions) -> ReconstructOptions:
    """The options for a trial, which takes few steps and calls no other operator."""
    only = {"steps": TRIAL_STEPS, "check": False, "accurate_calls": None, "leave_out": None}
    return options.model_copy(update=only)


def ideal_trial(
    name: str, scan: Scan, options: ReconstructOptions, device: torch.device
) -> Setup | None:
    """The set-up for a trial of an ideal operator, or None if it does not suit the geometry."""
    with quietly(), suppress(InputError):
        return ideal_route(
            name, scan, briefly(options).model_copy(update={"operator": name}), device
        )
    return None
