"""From a recording and the options to the imager that they ask for, or that suits the data."""

import logging
from functools import partial

import torch

from opcorr.acoustics.files.recording import Recording
from opcorr.acoustics.focus import focused
from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.scan import ASSUMED, Scan, understand, wants_focus
from opcorr.acoustics.screening import screen
from opcorr.api.diagnosis import TRIAL_STEPS, Diagnosis, quietly
from opcorr.api.imager import Imager
from opcorr.api.scanner_imager import ScannerImager
from opcorr.config.options import InstrumentOptions, ReconstructOptions, given
from opcorr.errors import InputError

log = logging.getLogger(__name__)


def _ideal_imager(
    name: str, scan: Scan, options: ReconstructOptions, device: torch.device
) -> Imager:
    from opcorr.api import ideal  # with the networks, which a scanner's file does not wait for

    if name == "travel_time":
        return ideal.travel_time_imager(scan, options, device)
    return ideal.line_imager(name, scan, options, device)


def _picked(
    recording: Recording, scan: Scan, options: ReconstructOptions, device: torch.device
) -> tuple[str, str]:
    """An operator, and the reason for it."""
    if flags := given(options, InstrumentOptions) + ["--pixel"] * bool(options.pixel):
        return "scanner", f"{flags[0]} is given"
    if scan.impulse_response is not None:
        return "scanner", "the file holds an impulse response"
    if scan.origins["detectors"] == scan.origins["dt"] == ASSUMED:
        return "accurate", "the paper's geometry is assumed"
    on_line = scan.detectors.line_problem() is None
    name, pixel = ("accurate", scan.detectors.pitch) if on_line else ("travel_time", scan.pixel)
    if pixel is None:
        return "scanner", "the detectors are not on an even line"
    # The shortest wave on a grid runs along its diagonal.
    if screen(scan, options).band().high > 0.8 * scan.medium.speed / pixel:
        return "scanner", f"the data hold waves too short for pixels of {pixel * 1e3:.3g} mm"
    try:
        with quietly():
            trial = _ideal_imager(
                name, scan, options.model_copy(update={"steps": TRIAL_STEPS}), device
            )
    except InputError:
        return "scanner", f"{name} does not fit this geometry"
    fit = trial.solve(scan.example[None], lambda: None)[0].fit
    if fit and fit.doubtful:
        # A scanner's operator has enough freedom to hide a mistake that the ideal one shows.
        diagnosis = Diagnosis(recording, options, trial, partial(choose_imager, device=device))
        first = trial.frames.numbers[0]
        if not diagnosis.instrument_fault(first, fit) and (
            cause := diagnosis.misreading(first, fit)
        ):
            log.warning("warning: ideal detectors do not explain the data. %s", cause)
        return "scanner", f"ideal detectors leave a residual of {fit.residual:.2f}"
    return name, "ideal detectors explain the data"


def _refuse_misplaced(name: str, options: ReconstructOptions) -> None:
    if name != "scanner" and (flags := given(options, InstrumentOptions)):
        raise InputError(f"{flags[0]} goes with --operator scanner or --backproject")
    if options.accurate_calls and name in ("scanner", "accurate"):
        raise InputError(
            "--accurate-calls refines a cheap method: give --model, or --operator travel_time or "
            "approximate"
        )
    solving = {"--lambda": options.weight, "--l1": options.l1, "--steps": options.steps}
    for flag, value in solving.items():
        if options.backproject and value is not None:
            raise InputError(f"{flag} does not apply to --backproject, which has no iterations")


def choose_imager(
    recording: Recording, options: ReconstructOptions, device: torch.device
) -> Imager:
    if options.model:
        from opcorr.api.trained import trained_imager

        _refuse_misplaced("model", options)
        return trained_imager(options.model, recording, options, device)
    scan = understand(recording, options, Acoustics())
    if wants_focus(options):
        scan = focused(scan, options, device)
    log.info("%s", scan.describe())
    name: str | None = "scanner" if options.backproject else options.operator
    if name is None and options.accurate_calls:
        name = "travel_time"
        log.info("picked --operator %s, as --accurate-calls is given", name)
    if name is None:
        name, reason = _picked(recording, scan, options, device)
        log.info("picked --operator %s, as %s", name, reason)
    _refuse_misplaced(name, options)
    if name == "scanner":
        return ScannerImager(scan, options, device)
    return _ideal_imager(name, scan, options, device)
