"""From one scan to a prior for its scanner."""

import logging

import numpy as np
import torch

from opcorr.acoustics.files.interpretation import scan_from
from opcorr.acoustics.files.scan import Recording
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.options import InstrumentOptions, PriorOptions, given
from opcorr.errors import InputError, naming
from opcorr.reconstruction.choice import choose_setup
from opcorr.reconstruction.diagnosis import Diagnosis, flaw_of_record
from opcorr.reconstruction.setup import Setup
from opcorr.runtime import describe_device
from opcorr.scanner_priors.images import draws_of
from opcorr.scanner_priors.lessons import lessons_like
from opcorr.scanner_priors.route import pixel_of
from opcorr.scanner_priors.saved import SavedPrior, ScannerRecord
from opcorr.training.priors import trained, untrained

log = logging.getLogger(__name__)


def learned_prior(
    recording: Recording, asked: PriorOptions, device: torch.device
) -> tuple[SavedPrior, Setup]:
    """Also returns the scan's own set-up."""
    setup = choose_setup(recording, options := asked.for_the_scan, device)
    log.info("%s\ncomputing on %s", setup.notes, describe_device(device))
    if flaw := flaw_of_record(setup):
        raise InputError(f"a prior cannot be learned from this scan: {flaw}")
    for doubt in Diagnosis(recording, setup, device).doubts():
        log.warning("warning: %s", doubt)
    rng, axes = np.random.default_rng(asked.seed), len(setup.coordinates)
    with naming("--images"):
        draws = draws_of(asked.images, axes, pixel_of(setup), rng)
    lessons = lessons_like(setup, *draws, asked.effort, rng)
    detectors = scan_from(recording, options, Acoustics()).detectors
    stages = untrained(setup.solver, knows_place=False)
    stages = trained(
        stages.with_facts(is_one_sided=not detectors.surround), lessons, asked.seed, asked.effort
    )
    if flaw := stages.facts.doubt:
        log.warning("warning: %s.", flaw)
    is_off_grid = setup.name == "travel_time" and axes == 2 and detectors.line_problem()
    record = {
        "operator": setup.name,
        "negate": setup.options.negate,
        "pixel": pixel_of(setup),
        "sets_pixel": bool(setup.coarse or options.pixel or is_off_grid),
        "instrument": setup.coarse and setup.coarse.instrument.model_dump(mode="json"),
        "keeps_instrument": bool(set(given(options, InstrumentOptions)) - {"--save-instrument"}),
        "prior": stages.facts,
    }
    tensors = stages.tensors() | {"detectors": torch.tensor(detectors.positions)}
    return SavedPrior(ScannerRecord.model_validate(record), tensors), setup
