"""From a recording and the options to the set-up that they ask for, or that suits the data."""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch

from opcorr.acoustics.files.energies import with_usable_energies
from opcorr.acoustics.files.interpretation import scan_from
from opcorr.acoustics.files.measurements import read_recording
from opcorr.acoustics.files.scan import ASSUMED, ESTIMATED, Recording, Scan
from opcorr.acoustics.files.voxels import is_too_large_for_rays, plane_voxel
from opcorr.acoustics.instrument.cleaning import clean
from opcorr.acoustics.instrument.spectrum import live_band
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.fields import DATA_AXES
from opcorr.config.options import InstrumentOptions, ReconstructOptions, given
from opcorr.config.references import model_file
from opcorr.errors import InputError
from opcorr.evaluation.fit import Fit
from opcorr.io.records import read_record
from opcorr.io.stacks import open_stack
from opcorr.reconstruction.coarse import CoarseScan
from opcorr.reconstruction.ideal import ideal_route, ideal_trial
from opcorr.reconstruction.layout import ideal_pixel
from opcorr.reconstruction.scanner import scanner_route
from opcorr.reconstruction.setup import Setup
from opcorr.reconstruction.solving import first_fit
from opcorr.reconstruction.timing import ideal_mistiming, retimed, with_best_speed

log = logging.getLogger(__name__)


def open_recording(source: Path | np.ndarray, options: ReconstructOptions) -> Recording:
    """Open the frames that the options select. A model's pair may have data of any space."""
    record = read_record(model_file(options.model)) if options.model else {}
    shape = tuple(record.get("data_shape", DATA_AXES[2]))
    if len(shape) == 2 and not record.get("complex_data"):
        recording = read_recording(source, options, geometry=options.config is None)
    elif options.axes:
        raise InputError(f"this model takes data of shape {shape} as they are; leave out --axes")
    else:
        recording = Recording(open_stack(source, shape, options.variable), is_plain=True)
    frames = recording.frames.select(options.frame, options.wavelength)
    return replace(recording, frames=with_usable_energies(frames, options.ignore_energy))


def _ideal_operator(scan: Scan, options: ReconstructOptions) -> tuple[str, str | None]:
    """Name the operator to use, with the reason, or with None if a trial has to decide."""
    if options.accurate_calls:
        return "travel_time", "--accurate-calls is given"
    voxel = plane_voxel(scan, options.pixel, band := cache(partial(live_band, scan, options)))
    if (flags := given(options, InstrumentOptions)) or (options.pixel and voxel is None):
        return "scanner", f"{flags[0] if flags else '--pixel'} is given"
    if options.body_model:
        return "scanner", f"--sound-speed {options.body_model} is given"
    if scan.impulse_response is not None:
        return "scanner", "the file holds an impulse response"
    if scan.origins["detectors"] == scan.origins["dt"] == ASSUMED:
        return "accurate", "the paper's geometry is assumed"
    if scan.is_volume and voxel is None:
        return "scanner", "the detectors are not on an even plane"
    pixel: float | None
    tries_ideal = scan.detectors.are_few or scan.detectors.is_convex
    if voxel is not None:  # in a map of the medium, the accurate operator would take time steps
        name, pixel = "accurate" if scan.medium.uniform else "travel_time", voxel[2]
        if is_too_large_for_rays(scan, voxel):
            return name, "the plane is too large to learn an instrument for"
    elif scan.detectors.line_problem() is None:
        name, pixel = "accurate", scan.detectors.pitch
    else:
        name, pixel = "travel_time", ideal_pixel(scan, options) if tries_ideal else scan.pixel
    if pixel is None:
        return "scanner", "the detectors are not on an even line"
    # The shortest wave on a grid runs along its diagonal.
    if band().high > 0.8 * scan.medium.speed / pixel:
        return "scanner", f"the data hold waves too short for pixels of {pixel * 1e3:.3g} mm"
    return name, None


def _ideal_fit(name: str, scan: Scan, options: ReconstructOptions, device: torch.device) -> Fit:
    """Solve briefly with an ideal operator. One that misses the geometry explains nothing."""
    trial = ideal_trial(name, scan, options, device)
    return (trial and first_fit(trial)) or Fit(1.0, 0.0, 0.0)


def _tried_ideal(
    name: str, scan: Scan, options: ReconstructOptions, device: torch.device
) -> Setup | str:
    """That operator's set-up if it suits the data, or else the reason why it does not."""
    fit, found, polarity = _ideal_fit(name, scan, options, device), None, ""
    if fit.poor or not fit.is_tolerated:
        negated = options.model_copy(update={"negate": True})
        if (other := _ideal_fit(name, scan, negated, device)).residual < fit.residual:
            fit, options, polarity = other, negated, "in the opposite polarity, "
    reason = polarity + "ideal detectors leave a residual of {0.residual:.2f}"
    if not fit.is_tolerated:
        return reason.format(fit) if fit.tolerated else f"{name} does not fit this geometry"
    # An image absorbs much of a filter or of a wrong start, so a low residual is not enough.
    with suppress(InputError):
        ideal = CoarseScan.of(clean(scan, options), device, is_ideal=True)
        if ideal.is_filtered:
            return "the data lack the low frequencies of ideal detectors"
        found = None if options.learned_speed else ideal_mistiming(ideal, fit.suspicious)
    better, doubts = retimed(scan, found)
    if (fit := fit if better is scan else _ideal_fit(name, better, options, device)).poor:
        return reason.format(fit)
    reason += ", where noise alone would leave {0.noise:.2f}"
    log.info("picked --operator %s, as %s", name, reason.format(fit))
    _refuse_misplaced(name, options)
    return replace(ideal_route(name, better, options, device), doubts=doubts)


def focused_scan(recording: Recording, options: ReconstructOptions, device: torch.device) -> Scan:
    """The recording's scan, with its sound speed found if the options ask for that."""
    scan = scan_from(recording, options, Acoustics())
    if options.learned_speed != "auto":
        return scan
    return with_best_speed(CoarseScan.of(clean(scan, options), device))


def _refuse_misplaced(name: str, options: ReconstructOptions) -> None:
    if name != "scanner" and (flags := given(options, InstrumentOptions)):
        raise InputError(f"{flags[0]} goes with --operator scanner or --backproject")
    if name != "scanner" and options.body_model:
        raise InputError(
            f"--sound-speed {options.body_model} goes with --operator scanner or --backproject; "
            "the others take its output as --sound-speed FILE"
        )
    if options.accurate_calls and name in ("scanner", "accurate"):
        raise InputError(
            "--accurate-calls refines a cheap method: give --model, or --operator travel_time or "
            "approximate"
        )
    solving = {"--lambda": options.weight, "--l1": options.l1, "--steps": options.steps}
    for flag, value in solving.items():
        if options.backproject and value is not None:
            raise InputError(f"{flag} does not apply to --backproject, which has no iterations")


def _route(scan: Scan, options: ReconstructOptions, device: torch.device) -> Setup:
    name: str | None = "scanner" if options.backproject else options.operator
    if name is None:
        name, reason = _ideal_operator(scan, options)
        if not reason:
            if isinstance(tried := _tried_ideal(name, scan, options, device), Setup):
                return tried
            name, reason = "scanner", tried
        log.info("picked --operator %s, as %s", name, reason)
    _refuse_misplaced(name, options)
    if name == "scanner":
        return scanner_route(scan, options, device)
    return ideal_route(name, scan, options, device)


def choose_setup(recording: Recording, options: ReconstructOptions, device: torch.device) -> Setup:
    if options.model:
        from opcorr.reconstruction.trained import trained_route  # with the networks

        _refuse_misplaced("model", options)
        return trained_route(options.model, recording, options, device)
    scan = focused_scan(recording, options, device)
    log.info("%s", scan.describe())
    used = (setup := _route(scan, options, device)).scan or scan
    changes = {
        "t0": f"the first sample is at {used.timing.t0 * 1e6:.3g} µs",
        "sound_speed": f"sound speed {used.medium.speed:g} m/s",
    }
    for name, change in changes.items():
        if (scan.origins[name], used.origins[name]) == (ASSUMED, ESTIMATED):
            log.info("%s (estimated), as that fits far better", change)
    return setup
