"""The imager of a trained model."""

import logging
import shlex
from pathlib import Path

import numpy as np
import torch

from opcorr.acoustics.files.recording import Recording
from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.line_scans import LineScan
from opcorr.acoustics.matching import fit_to
from opcorr.acoustics.medium import MEDIUM_KEYS
from opcorr.acoustics.pair import configured_acoustics, in_medium
from opcorr.acoustics.scan import ASSUMED, Scan, understand, wants_focus
from opcorr.api.ideal import FINEST_COURANT, imager_on, line_framing
from opcorr.api.intake import scan_intake
from opcorr.api.model_imager import Framing, Intake, ModelImager
from opcorr.api.pairs import build_pair
from opcorr.config.loading import load_config
from opcorr.config.options import ChannelOptions, GeometryOptions, ReconstructOptions, given
from opcorr.config.pair import PairSettings
from opcorr.config.yaml_files import read_yaml
from opcorr.errors import InputError
from opcorr.model import Model, load_model, maps_in, read_export

log = logging.getLogger(__name__)


def _load(source: str, config: str | None, device: torch.device) -> Model:
    if config is None:
        return load_model(source, device=device)
    pair = build_pair(PairSettings.of(load_config(read_yaml(Path(config)))), {})
    return load_model(source, approximate=pair.approximate, accurate=pair.accurate, device=device)


def _unchanged(values: np.ndarray) -> np.ndarray:
    return values


def _with_a_medium(source: str, scan: Scan) -> Scan:
    if scan.origins["sound_speed"] == ASSUMED:
        raise InputError(
            f"the model {source} needs to know the medium: give --sound-speed, and --density if "
            "you have it, each a map or one value"
        )
    log.info("%s", scan.describe())
    return scan


def _portable_imager(
    source: str, scan: Scan, options: ReconstructOptions, device: torch.device
) -> ModelImager:
    """On the scan's own grid."""
    line = LineScan(scan)
    model = load_model(source, device=device, acoustics=line.acoustics(FINEST_COURANT))
    framing = line_framing(line, line.rows)
    return imager_on(source, scan, model, model.method.linear.operator, framing, options)


def trained_imager(
    source: str, recording: Recording, options: ReconstructOptions, device: torch.device
) -> ModelImager:
    if options.margin or options.pixel or wants_focus(options):
        raise InputError(
            "--margin, --pixel and --sound-speed auto go with an operator: a model has a fixed "
            "image and medium"
        )
    (export, tensors), frames = read_export(source), recording.frames
    if export.is_portable:
        scan = _with_a_medium(source, understand(recording, options, Acoustics()))
        return _portable_imager(source, scan, options, device)
    if export.operators.pair != "photoacoustic":
        model = _load(source, options.config, device)
        flags = given(options, GeometryOptions) + given(options, ChannelOptions)
        if set(flags) - {"--variable", "--negate"} or options.t0 or options.depth:
            raise InputError("this model is not photoacoustic, so geometry flags do not apply")
        if (shape := frames.example().shape) != tuple(model.approximate.data_shape):
            raise InputError(
                f"expected shape {model.approximate.data_shape}, or a stack of it; got {shape}"
            )
        rows, columns = (np.arange(size, dtype=float) for size in model.approximate.image_shape)
        framing = Framing({"row": rows, "column": columns}, _unchanged)
        intake = Intake(frames, np.negative if options.negate else _unchanged, np.ones(shape, bool))
        return ModelImager(source, model, intake, framing, options)
    grid = configured_acoustics(export.operators, maps_in(tensors))
    scan = understand(recording, options, grid)
    if export.media:
        medium = _with_a_medium(source, scan).medium
        grid = in_medium(grid, dict(zip(MEDIUM_KEYS, medium.maps(grid.shape), strict=True)))
    else:
        log.info("%s", scan.describe())
    try:
        regrid = fit_to(grid, scan)
    except InputError as error:
        raise InputError(
            f"the model {source} was trained for another geometry: {error}. To train one that "
            f"fits, run `opcorr init --like {shlex.quote(str(frames.entry.path))}` with the same "
            "geometry flags, then `opcorr run`"
        ) from error
    model = load_model(source, device=device, acoustics=grid if export.media else None)
    framing = Framing({"depth": grid.grid.depth, "lateral": grid.grid.lateral}, _unchanged)
    if grid.detectors is None:
        framing = line_framing(LineScan(scan), grid.shape[0])
    intake = scan_intake(scan, grid, regrid, lambda: grid.travel_time().to(device), options, 0.0)
    return ModelImager(source, model, intake, framing, options)
