"""The imager of a trained model."""

import logging
import shlex
from pathlib import Path

import numpy as np
import torch

from opcorr.acoustics.files.recording import Recording
from opcorr.acoustics.line_scans import LineScan
from opcorr.acoustics.matching import fit_to
from opcorr.acoustics.scan import understand, wants_focus
from opcorr.api.ideal import line_cropping
from opcorr.api.model_imager import ModelImager
from opcorr.api.pairs import build_pair
from opcorr.config.loading import load_config
from opcorr.config.options import GeometryOptions, ReconstructOptions, given
from opcorr.config.yaml_files import read_yaml
from opcorr.errors import InputError
from opcorr.model import Model, load_model

log = logging.getLogger(__name__)


def _load(source: str, config: str | None, device: torch.device) -> Model:
    if config is None:
        return load_model(source, device=device)
    settings = load_config(read_yaml(Path(config)))
    pair = build_pair(settings.geometry.model_dump() | settings.operators.model_dump(), {})
    return load_model(source, approximate=pair.approximate, accurate=pair.accurate, device=device)


def _unchanged(values: np.ndarray) -> np.ndarray:
    return values


def trained_imager(
    source: str, recording: Recording, options: ReconstructOptions, device: torch.device
) -> ModelImager:
    if options.margin or options.leave_out or options.pixel or wants_focus(options):
        raise InputError(
            "--margin, --pixel, --leave-out and --sound-speed auto go with an operator: a model "
            "has a fixed image, sensors and medium"
        )
    model, frames = _load(source, options.config, device), recording.frames
    if (grid := model.acoustics) is None:
        if set(given(options, GeometryOptions)) - {"--variable"} or options.t0 or options.depth:
            raise InputError("this model is not photoacoustic, so geometry flags do not apply")
        rows, columns = (np.arange(size, dtype=float) for size in model.approximate.image_shape)
        pixels = {"row": rows, "column": columns}
        return ModelImager(source, model, frames, pixels, options, _unchanged, _unchanged)
    scan = understand(recording, options, grid)
    log.info("%s", scan.describe())
    try:
        prepare = fit_to(grid, scan)
    except InputError as error:
        raise InputError(
            f"the model {source} was trained for another geometry: {error}. To train one that "
            f"fits, run `opcorr init --like {shlex.quote(str(frames.entry.path))}` with the same "
            "geometry flags, then `opcorr run`"
        ) from error
    if grid.detectors is None:
        coordinates, crop = line_cropping(LineScan(scan), grid.shape[0])
    else:
        coordinates, crop = {"depth": grid.grid.depth, "lateral": grid.grid.lateral}, _unchanged
    return ModelImager(source, model, scan.frames, coordinates, options, prepare, crop)
