"""From a recording and the options to the set-up that they ask for, or that suits the data."""

import logging
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch

from opcorr.acoustics.files.energies import with_usable_energies
from opcorr.acoustics.files.measurements import read_recording
from opcorr.acoustics.files.scan import ASSUMED, Recording, Scan
from opcorr.acoustics.files.voxels import is_too_large_for_rays, plane_voxel
from opcorr.acoustics.instrument.focus import focused_scan
from opcorr.acoustics.instrument.spectrum import live_band
from opcorr.config.fields import DATA_AXES
from opcorr.config.options import InstrumentOptions, ReconstructOptions, given
from opcorr.config.references import model_file
from opcorr.errors import InputError
from opcorr.evaluation.fit import Fit
from opcorr.io.records import read_record
from opcorr.io.stacks import open_stack
from opcorr.reconstruction.diagnosis import TRIAL_STEPS, Diagnosis, quietly
from opcorr.reconstruction.ideal import line_route, travel_time_route
from opcorr.reconstruction.layout import ideal_pixel
from opcorr.reconstruction.one_speed import better_speed
from opcorr.reconstruction.scanner import scanner_route
from opcorr.reconstruction.setup import Setup
from opcorr.reconstruction.solving import first_fit

log = logging.getLogger(__name__)


def open_recording(source: Path | np.ndarray, options: ReconstructOptions) -> Recording:
    """With the frames that the options select. A model's pair may have data of any space."""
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


def _route(name: str, scan: Scan, options: ReconstructOptions, device: torch.device) -> Setup:
    routes = {"scanner": scanner_route, "travel_time": travel_time_route}
    return routes.get(name, partial(line_route, name))(scan, options, device)


def _ideal_operator(scan: Scan, options: ReconstructOptions) -> tuple[str, str | None]:
    """An operator, and the reason for it unless the data have to show that it fits."""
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


def _tried(
    name: str, recording: Recording, scan: Scan, options: ReconstructOptions, device: torch.device
) -> tuple[Diagnosis, Fit] | None:
    """A short solve with an ideal operator, if that fits the geometry."""
    try:
        with quietly():
            trial = _route(name, scan, options.model_copy(update={"steps": TRIAL_STEPS}), device)
    except InputError:
        return None
    diagnosis = Diagnosis(recording, options, trial, partial(choose_setup, device=device))
    return (diagnosis, fit) if (fit := first_fit(trial)) else None


def _picked(
    recording: Recording, scan: Scan, options: ReconstructOptions, device: torch.device
) -> tuple[str, str]:
    """An operator, and the reason for it."""
    name, reason = _ideal_operator(scan, options)
    if reason:
        return name, reason
    if not (tried := _tried(name, recording, scan, options, device)):
        return "scanner", f"{name} does not fit this geometry"
    diagnosis, fit = tried
    first = scan.frames.with_signal[0]
    leave = f"ideal detectors leave a residual of {fit.residual:.2f}"
    # A scanner's operator has enough freedom to hide a mistake that the ideal one shows.
    if fit.poor and not diagnosis.instrument_faults(first):
        if cause := diagnosis.misreading(first):
            log.warning("warning: ideal detectors do not explain the data. %s", cause)
        elif diagnosis.mistimings(first, fit):
            return name, "ideal detectors explain the data, but for their timing"
    # Much noise excuses a large residual from a warning, but does not vouch for ideal detectors.
    if fit.poor or fit.unexplained > fit.tolerated:
        return "scanner", leave
    return name, f"{leave}, where noise alone would leave {fit.noise:.2f}"


def _with_best_speed(
    recording: Recording, scan: Scan, options: ReconstructOptions, device: torch.device
) -> Scan:
    """From one side the sharpest speed can be a false one, so a clearly better fit replaces it."""
    if scan.detectors.surround:
        return scan
    name, reason = _ideal_operator(scan, options)
    stated = options.model_copy(update={"sound_speed": scan.medium.speed})
    tried = None if reason else _tried(name, recording, scan, stated, device)
    if tried and tried[1].suspicious:
        found = tried[0].mistimings(scan.frames.with_signal[0], tried[1])
        speeds = [n.changes["sound_speed"] for n in found if "sound_speed" in n.changes]
    else:
        speeds = [scan.medium.speed] if tried else []
    speed = speeds[0] if speeds else better_speed(scan, options, device)
    return replace(scan, medium=replace(scan.medium, sound_speed=speed or scan.medium.speed))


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


def choose_setup(recording: Recording, options: ReconstructOptions, device: torch.device) -> Setup:
    if options.model:
        from opcorr.reconstruction.trained import trained_route  # with the networks

        _refuse_misplaced("model", options)
        return trained_route(options.model, recording, options, device)
    improved = partial(_with_best_speed, recording, options=options, device=device)
    scan = focused_scan(recording, options, device, improved)
    log.info("%s", scan.describe())
    name: str | None = "scanner" if options.backproject else options.operator
    if name is None and options.accurate_calls:
        name = "travel_time"
        log.info("picked --operator %s, as --accurate-calls is given", name)
    if name is None:
        name, reason = _picked(recording, scan, options, device)
        log.info("picked --operator %s, as %s", name, reason)
    _refuse_misplaced(name, options)
    setup = _route(name, scan, options, device)
    found = {"sound_speed": scan.medium.speed} if options.learned_speed == "auto" else {}
    return replace(setup, again={**setup.again, **found})
