"""`opcorr reconstruct`."""

import logging
import math
import shlex
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from opcorr.commands.flags import map_files, overrides
from opcorr.config.loading import load_config
from opcorr.config.settings import Operators
from opcorr.config.yaml_files import read_yaml
from opcorr.corrections.base import Linear
from opcorr.errors import InputError
from opcorr.io.containers import check_size
from opcorr.io.geometry import Scan, fit_to, grid_for, understand
from opcorr.io.measurements import read_recording, select
from opcorr.io.outputs import Labelled, check_output, write_output
from opcorr.io.recording import Recording
from opcorr.io.resampling import resample
from opcorr.model import Model, load_model
from opcorr.operators.base import operator_norm
from opcorr.operators.matrix import as_matrix, matrix_megabytes
from opcorr.operators.photoacoustic import Acoustics
from opcorr.operators.window import Window
from opcorr.plan.slices import operator_slice
from opcorr.runtime import choose_device
from opcorr.solvers.descent import Descent
from opcorr.stages.problem import build_pair

log = logging.getLogger(__name__)

# Lambda and steps that suit the validation images of both built-in sets, at 1% noise.
DEFAULTS = {"accurate": (3e-4, 400), "approximate": (5e-3, 80)}
FINEST_COURANT = 0.5  # two samples a pixel carry every frequency that the grid has


def _margin(given: float | None, grid: Acoustics, scan: Scan) -> int:
    """Columns to solve for beside the array. Sources there otherwise pile up in the corners."""
    if given is None:
        sees_past_the_view = scan.duration * scan.speed > 1.25 * scan.rows * scan.dx
        return scan.sensors // 4 if sees_past_the_view and grid.uniform else 0
    if given and (not grid.uniform or given > scan.sensors * scan.dx):
        raise InputError("--margin needs a uniform medium, and is at most the array's width, in m")
    return round(given / scan.dx)


def _plain_model(arguments: Namespace, grid: Acoustics, scan: Scan, device: torch.device) -> Model:
    name, margin = arguments.operator, _margin(arguments.margin, grid, scan)
    wide = replace(grid, shape=(scan.rows, scan.sensors + 2 * margin))
    exact = wide.accurate().to(device)
    fits = matrix_megabytes(exact) <= Operators().matrix_limit_mb
    if name == "accurate" and not grid.uniform and fits:
        exact = as_matrix(exact)
    missing = max(0, math.ceil((scan.t0 - scan.dt / 2) / grid.interval))
    accurate = Window(exact.to(device), missing, margin)
    approximate = Window(wide.approximate().to(device), missing, margin)
    operator = accurate if name == "accurate" else approximate
    weight, steps = DEFAULTS[name]
    method = Linear(operator, operator_norm(operator))
    # The data term grows with the sampling rate, and lambda has to keep up.
    return Model(
        method,
        approximate,
        accurate,
        Descent(),
        weight / grid.courant,
        steps,
        grid.start_scale,
        grid,
    )


def _trained_model(arguments: Namespace, device: torch.device) -> Model:
    if arguments.config is None:
        return load_model(arguments.model, device=device)
    pair = build_pair(operator_slice(load_config(read_yaml(arguments.config))), {})
    return load_model(
        arguments.model, approximate=pair.approximate, accurate=pair.accurate, device=device
    )


def _prepare(arguments: Namespace, recording: Recording) -> tuple[Model, Scan | None, np.ndarray]:
    """The model, the geometry if the problem is acoustic, and the data on the model's grid."""
    flags, data, device = (
        overrides(arguments),
        recording.data[:, 0],
        choose_device(arguments.device),
    )
    if arguments.operator:
        scan = understand(recording, flags, Acoustics())
        print(scan.describe())
        grid = grid_for(scan, FINEST_COURANT)
        check_size(arguments.output, (len(data), *grid.shape))
        data = resample(data, scan.dt, scan.t0, grid.interval, grid.samples)
        return _plain_model(arguments, grid, scan, device), scan, data
    if arguments.margin:
        raise InputError("--margin goes with --operator: a model's image has a fixed size")
    model = _trained_model(arguments, device)
    if model.acoustics is None:
        if flags.t0 or any(v is not None for name, v in vars(flags).items() if name != "t0"):
            raise InputError("this model is not photoacoustic, so geometry flags do not apply")
        return model, None, data
    scan = understand(recording, flags, model.acoustics)
    print(scan.describe())
    try:
        return model, scan, fit_to(model.acoustics, scan, data)
    except InputError as error:
        raise InputError(
            f"the model {arguments.model} was trained for another geometry: {error}. To train one "
            f"that fits, run `opcorr init --like {shlex.quote(str(arguments.data))}` with the same "
            "geometry flags, then `opcorr run`"
        ) from error


def _in_view(image: np.ndarray, scan: Scan | None) -> Labelled:
    """The image with its coordinates, cut to the file's field of view."""
    if scan is None:
        rows, columns = (np.arange(size, dtype=float) for size in image.shape[-2:])
        return Labelled("image", image, {"row": rows, "column": columns})
    margin = (image.shape[-1] - scan.sensors) // 2
    image = image[..., margin : margin + scan.sensors]
    coordinates, place = scan.coordinates(image.shape[-2]), scan.placement
    distance = np.abs(coordinates["depth"] - place.detector_depth)
    views = (
        ("depth", distance, place.depth_range),
        ("lateral", coordinates["lateral"], place.lateral_range),
    )
    for axis, (name, position, view) in enumerate(views, -2):
        low, high = view or (-math.inf, math.inf)
        seen = (position >= low - scan.dx / 2) & (position <= high + scan.dx / 2)
        if seen.sum() >= 2:
            image, coordinates[name] = image.compress(seen, axis), coordinates[name][seen]
    return Labelled("image", image, coordinates)


def _report_checks(model: Model, image: np.ndarray, data: np.ndarray) -> None:
    for frame, result in enumerate(model.check(image, data)):
        print(
            f"frame {frame}: true residual {result.residual:.3f}, alignment {result.alignment:.2f}"
        )
        if result.unfamiliar and model.familiar:
            log.warning(
                "warning: frame %d is outside what the correction learned (its validation images "
                "had residuals up to %.3f and alignments from %.2f). Compare with --operator "
                "accurate, or train on images like yours.",
                frame,
                model.familiar["residual"],
                model.familiar["alignment"],
            )


def run(arguments: Namespace) -> None:
    recording = read_recording(arguments.data, arguments.variable, arguments.axes)
    recording = select(recording, arguments.frame, arguments.wavelength)
    if not recording.data.any():
        raise InputError(f"{arguments.data}: the data are empty: every value is zero")
    inputs = [arguments.data, *map_files(arguments).values()]
    inputs += [Path(path) for path in (arguments.model, arguments.config) if path]
    check_output(arguments.output, inputs, len(recording.data))
    model, scan, data = _prepare(arguments, recording)
    weight = model.weight if arguments.weight is None else arguments.weight
    steps = arguments.steps or model.steps
    rows, columns = model.approximate.image_shape
    print(f"{len(data)} frame(s) on {rows} x {columns} pixels, lambda {weight:.3g}, {steps} steps")
    image = model.reconstruct(data, weight=weight, steps=steps)
    write_output(arguments.output, _in_view(image if recording.stacked else image[0], scan))
    print(f"wrote {arguments.output}")
    if arguments.check:
        _report_checks(model, image, data)
