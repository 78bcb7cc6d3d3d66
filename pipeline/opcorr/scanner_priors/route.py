"""Setting a scan up for a learned prior: with its operator, its pixels and any instrument."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from opcorr.acoustics.files.interpretation import scan_from
from opcorr.acoustics.files.scan import Recording
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.options import ReconstructOptions
from opcorr.corrections.model import Model
from opcorr.corrections.prior_stages import Stages
from opcorr.corrections.with_prior import ForOneSeries
from opcorr.errors import InputError, naming
from opcorr.io.ownership import expanded
from opcorr.reconstruction.choice import choose_setup
from opcorr.reconstruction.setup import Setup
from opcorr.scanner_priors.saved import SUFFIX, SavedPrior

log = logging.getLogger(__name__)


def pixel_of(setup: Setup) -> float:
    return float(np.abs(np.diff(setup.coordinates["depth"])).mean())


@contextmanager
def as_prior_file(model: Model) -> Iterator[str]:
    if not isinstance(saved := getattr(model, "saved", None), SavedPrior):
        raise InputError("prior: this model was not learned from a scan; call its own reconstruct")
    with TemporaryDirectory() as folder:
        saved.save(path := Path(folder, f"prior{SUFFIX}"), force=False)
        yield str(path)


def _options_for(saved: SavedPrior, options: ReconstructOptions) -> ReconstructOptions:
    record = saved.record
    if options.operator not in (None, record.operator):
        raise InputError(f"it was learned for --operator {record.operator}; leave that flag out")
    if options.pixel:
        saved.check_pixel(options.pixel)
    own: dict[str, Any] = {"operator": record.operator, "negate": options.negate or record.negate}
    own["pixel"] = options.pixel or (record.pixel if record.sets_pixel else None)
    if record.keeps_instrument:
        own["instrument"] = options.instrument or options.prior
    return options.model_copy(update=own)


def setup_with_prior(
    recording: Recording, options: ReconstructOptions, device: torch.device
) -> Setup:
    saved = SavedPrior.read(path := expanded(str(options.prior)))
    scan = scan_from(recording, options, Acoustics())
    with naming(f"--prior {path.name}"):
        saved.check_detectors(scan)
        options = _options_for(saved, options)
    setup = choose_setup(recording, options, device)
    with naming(f"--prior {path.name}"):
        saved.check_pixel(pixel_of(setup))
        stages = Stages.stored(saved.record.prior, saved.tensors, device)
    if doubt := stages.facts.doubt:
        log.warning("warning: %s.", doubt)
    return replace(setup, model=ForOneSeries.of(setup.model, stages))
