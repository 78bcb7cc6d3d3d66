"""The routes for trained models: of one geometry, of any line of detectors, and of other pairs."""

import logging
import math
import shlex
from pathlib import Path
from typing import Any

import numpy as np
import torch

from opcorr.acoustics.files.interpretation import scan_from
from opcorr.acoustics.files.scan import ASSUMED, Recording, Scan
from opcorr.acoustics.geometry.medium import MEDIUM_KEYS
from opcorr.acoustics.instrument.cleaning import IdealDetectors
from opcorr.acoustics.pair.measurements import fit_to
from opcorr.acoustics.pair.operators import configured_acoustics, in_medium
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.loading import load_config
from opcorr.config.options import ChannelOptions, GeometryOptions, ReconstructOptions, given
from opcorr.config.pairs import PairSettings
from opcorr.config.yaml_files import read_yaml
from opcorr.errors import InputError
from opcorr.io.frames import Frames
from opcorr.io.tensor_files import under
from opcorr.operators.pairs import build_pair
from opcorr.reconstruction.ideal import FINEST_COURANT, ideal_setup
from opcorr.reconstruction.layout import Layout, ideal_problem, under_line
from opcorr.reconstruction.models import is_photoacoustic, load_model, maps_in, read_export
from opcorr.reconstruction.setup import Setup, masked_setup

log = logging.getLogger(__name__)


def _scan(
    recording: Recording, options: ReconstructOptions, usual: Acoustics, needs_medium: bool
) -> Scan:
    scan = scan_from(recording, options, usual)
    if needs_medium and scan.origins["sound_speed"] == ASSUMED:
        raise InputError(
            f"the model {options.model} needs to know the medium: give --sound-speed, and "
            "--density if you have it, each a map or one value"
        )
    log.info("%s", scan.describe())
    return scan


def _portable_route(
    source: str, recording: Recording, options: ReconstructOptions, device: torch.device
) -> Setup:
    """Set up a model that serves any line of detectors, on the scan's own grid."""
    scan = _scan(recording, options, Acoustics(), needs_medium=True)
    if scan.is_volume:
        raise InputError(f"the model {source} is for a line of detectors, not for a volume")
    grid = ideal_problem(scan, None, FINEST_COURANT)
    model = load_model(source, device=device, acoustics=grid)
    ideal = IdealDetectors(grid, lambda: model.method.linear.operator, scan.timing)
    return ideal_setup(scan, options, model, ideal, under_line(scan), name=source)


def _fixed_route(
    source: str, recording: Recording, options: ReconstructOptions, device: torch.device
) -> Setup:
    export, tensors = read_export(source)
    grid = configured_acoustics(export.operators, maps_in(tensors))
    scan = _scan(recording, options, grid, needs_medium=bool(export.media))
    if export.media:
        grid = in_medium(grid, dict(zip(MEDIUM_KEYS, scan.medium.maps(grid.shape), strict=True)))
    try:
        ideal = fit_to(grid, scan, device)
    except InputError as error:
        path = shlex.quote(str(recording.frames.entry.path))
        raise InputError(
            f"the model {source} was trained for another geometry: {error}. To train one that "
            f"fits, run `opcorr init --like {path}` with the same geometry flags, then `opcorr run`"
        ) from error
    model = load_model(source, device=device, acoustics=grid if export.media else None)
    if grid.detectors is None and not scan.is_volume:
        layout = under_line(scan, grid.shape[0])
    else:
        coordinates = grid.grid.coordinates
        if grid.detectors is None:  # a plane may lie anywhere
            corner, signs = scan.detectors.positions.min(axis=0)[::-1], (scan.direction, 1, 1)
            axes = zip(coordinates.items(), corner, signs, strict=True)
            coordinates = {name: first + sign * along for (name, along), first, sign in axes}
        layout = Layout(grid.grid, grid.medium, list(map(np.arange, grid.shape)), coordinates)
    return ideal_setup(scan, options, model, ideal, layout, name=source)


def _other_pair_route(
    source: str, frames: Frames, options: ReconstructOptions, device: torch.device
) -> Setup:
    operators: dict[str, Any] = {}
    if options.config:
        config = load_config(read_yaml(Path(options.config)))
        export, tensors = read_export(source)
        pair = build_pair(PairSettings.of(config, export.operators.complex_images), {})
        if values := under("values", tensors):
            if values.keys() != config.operators.unknowns.keys():
                raise InputError(f"this model needs {', '.join(values)} in operators.unknowns")
            pair = pair.calibrated(values)
        operators = {"approximate": pair.approximate, "accurate": pair.accurate}
    model = load_model(source, device=device, **operators)
    flags = given(options, GeometryOptions) + given(options, ChannelOptions)
    if set(flags) - {"--variable", "--negate"} or options.t0 or options.depth:
        raise InputError("this model is not photoacoustic, so geometry flags do not apply")
    shape, sides = model.approximate.data_shape, model.approximate.image_shape
    if (found := frames.example().shape) != (math.prod(shape[:-1]), shape[-1]):
        raise InputError(f"expected shape {shape}, or a stack of it; got {found}")
    axes = zip(("plane", "row", "column")[-len(sides) :], sides, strict=True)
    coordinates = {name: np.arange(size, dtype=float) for name, size in axes}

    def data(batch: np.ndarray) -> np.ndarray:
        return (-batch if options.negate else batch).reshape(-1, *shape)

    mask = np.ones(shape, bool)
    return masked_setup(
        model, options, frames, data, mask, name=source, coordinates=coordinates, crop=np.asarray
    )


def trained_route(
    source: str, recording: Recording, options: ReconstructOptions, device: torch.device
) -> Setup:
    if options.margin or options.pixel or options.learned_speed:
        raise InputError(
            "--margin, --pixel and --sound-speed auto, body or map go with an operator: a model "
            "has a fixed image and medium"
        )
    if not is_photoacoustic(export := read_export(source)[0]):
        return _other_pair_route(source, recording.frames, options, device)
    return (_portable_route if export.is_portable else _fixed_route)(
        source, recording, options, device
    )
