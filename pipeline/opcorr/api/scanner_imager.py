"""Reconstruction of a real scanner's data: `--operator scanner` and `--backproject`."""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics import calibration, inversion
from opcorr.acoustics.files.geometry import read_impulse_response
from opcorr.acoustics.instrument import Band, Instrument
from opcorr.acoustics.inversion import DelayAndSum, Inversion, Solution
from opcorr.acoustics.layout import Layout, choose_pixel, image_view
from opcorr.acoustics.scan import GIVEN, STATED, Scan
from opcorr.acoustics.scanner import Scanner
from opcorr.acoustics.screening import origin, screen
from opcorr.api.imager import FrameResult, Imager, OnStep, every_nth
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.evaluation.fit import Fit
from opcorr.evaluation.metrics import best_scaled_error, relative_error

log = logging.getLogger(__name__)

PILOT_SIDE = 512  # pixels, at most, of the images that the instrument is estimated on
MARGIN_WAVES = 3  # sources outside the view pile up along its edge, in a rim about this wide
# Echoes and sources beside the plane leave far more than the noise in a sound measurement.
TOLERATED, TOLERATED_IF_INCOHERENT = 0.8, 0.3


def _impulse_response(scan: Scan, options: ReconstructOptions) -> tuple[np.ndarray | None, str]:
    source = options.impulse_response
    if source is None:
        response, where = scan.impulse_response, STATED
    else:
        unwanted = isinstance(source, str) and source == "none"
        response, where = None if unwanted else read_impulse_response(source), GIVEN
    return response, "none" if response is None else f"{len(response)} samples ({where})"


def _carried(band: Band, speed: float, pixel: float) -> Band:
    """The part of a band whose waves are at least two pixels long."""
    high = min(band.high, speed / (2 * pixel))
    if high == band.high:
        return band
    return Band(min(band.low, high / 2), high)


class ScannerImager(Imager):
    def __init__(self, scan: Scan, options: ReconstructOptions, device: torch.device) -> None:
        self.options, self.name = options, "backproject" if options.backproject else "scanner"
        self.screened = screen(scan, options)
        live = self.screened.scan
        self.left_out = every_nth(len(live.detectors), options.leave_out)
        scan = live.with_sensors(np.flatnonzero(~self.left_out))
        band, speed = replace(self.screened, scan=scan).band(), scan.medium.speed
        pixel, pixel_origin = choose_pixel(scan, options.pixel, speed / (2 * band.top))
        if speed / (2 * pixel) < band.low:
            raise InputError(
                f"pixels of {pixel * 1e3:g} mm are too large for a band of {band}; give a smaller "
                "--pixel or --view"
            )
        view = image_view(scan, options.pixel)
        sources = self.screened.sources(view) if options.margin is None else view
        margin = MARGIN_WAVES * speed / band.high if options.margin is None else options.margin
        self.layout = Layout(
            scan, view, pixel, None if options.backproject else sources.widened(margin)
        )
        self.beyond = sources != view and not options.backproject
        self.frames, self.timing, self.coordinates = (
            scan.frames,
            scan.timing,
            self.layout.coordinates,
        )
        self.steps = self.solver_steps = (
            1 if options.backproject else options.steps or inversion.STEPS
        )
        response, response_note = _impulse_response(scan, options)

        def scanner(layout: Layout, instrument: Instrument) -> Scanner:
            carried = replace(instrument, band=_carried(band, speed, layout.pixel))
            parts = (layout.grid, scan.detectors, layout.medium, scan.timing, carried)
            return Scanner(*parts, device, self.screened.mute, not options.backproject)

        pilot_pixel = max(pixel, min(speed / (2 * band.top), view.size.min() / 16))
        pilot = Layout(scan, view, max(pilot_pixel, sources.size.max() / PILOT_SIDE), sources)
        instrument, skewness = calibration.estimate(
            scanner(pilot, Instrument(band, impulse_response=response)),
            self.screened.mended(scan.example),
            options,
        )
        self.scanner = scanner(self.layout, instrument)
        self.band, self.response_note, self.pixel_origin = band, response_note, pixel_origin
        if skewness < calibration.MIN_SKEWNESS:
            log.warning(
                "warning: nothing comes into focus (the back-projection's skewness is %.2f), so "
                "the phase and the image are in doubt. Check --axes, the detectors and their "
                "order, --dt, --t0, --sound-speed and --view.",
                skewness,
            )

    def describe(self) -> str:
        instrument, options, layout = self.scanner.instrument, self.options, self.layout
        limited = ", limited by the pixel size" * (instrument.band != self.band)
        polarity = {0: ", so normal polarity", 2: ", so inverted polarity"}.get(
            round((instrument.phase - 67.5) / 90) % 4, ""
        )
        varying = " on average" * (instrument.dispersion is not None)
        rows, columns = layout.shown.shape
        lines = (
            self.screened.notes,
            f"band: {instrument.band} ({origin(options.band)}{limited})",
            f"impulse response: {self.response_note}",
            f"phase: {instrument.phase:g}°{varying}{polarity} ({origin(options.phase)})",
            f"slope: {instrument.slope:g} ({origin(options.slope)})",
            f"latency: {instrument.latency * 1e9:.0f} ns ({origin(options.latency)})",
            f"directivity: cos^{instrument.directivity} ({origin(options.directivity)})",
            f"view: {layout.view} ({layout.scan.origins['view']})",
            f"sources lie beyond it, so {layout.grid.view} is solved for" * self.beyond,
            f"{rows} x {columns} pixels of {layout.pixel * 1e3:.4g} mm ({self.pixel_origin})",
        )
        return "\n".join(filter(None, lines))

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion(self.scanner)

    @cached_property
    def _delay_and_sum(self) -> DelayAndSum:
        return DelayAndSum(self.scanner, self.options.envelope)

    def _invert(self, y: Tensor, on_step: OnStep) -> Solution:
        l1 = inversion.L1_SHARE if self.options.l1 is None else self.options.l1
        return self._inversion.solve(y, self.options.weight, l1, self.steps, on_step)

    def solve(self, frames: np.ndarray, on_step: OnStep) -> list[FrameResult]:
        frame = self.screened.mended(frames[0])
        unit = np.abs(frame).max() or 1.0
        y = self.scanner.data(frame[None] / unit)
        if self.options.backproject:
            image, fit, weight = self._delay_and_sum(y), None, None
            on_step()
        else:
            solution = self._invert(y, on_step)
            noise = self.scanner.noise_norm(self.screened.noise(frame / unit))
            tolerated = TOLERATED if solution.coherent else TOLERATED_IF_INCOHERENT
            fit = Fit(solution.residual, min(1.0, noise / (float(y.norm()) or 1.0)), tolerated)
            image, weight = solution.image, solution.weight
        return [FrameResult(self.layout.cropped(image.cpu().numpy() * unit)[0], fit, weight)]

    def left_out_errors(self) -> tuple[float, float]:
        """Both are measured on the band-passed data, with no further weighting."""
        live = self.screened.scan
        frame = self.screened.mended(live.example)[None]
        frame /= np.abs(frame).max()
        plain = replace(self.scanner, balanced=False)
        others = replace(plain, detectors=live.detectors[self.left_out])
        kept, truth = frame[:, :, ~self.left_out], others.data(frame[:, :, self.left_out])
        y = self.scanner.data(kept)
        backs = (DelayAndSum(plain, False)(plain.data(kept)), self.scanner.operator.adjoint(y))
        errors = [best_scaled_error(others.operator.forward(back), truth) for back in backs]
        if self.options.backproject:
            return errors[0], min(errors)
        predicted = others.operator.forward(self._invert(y, lambda: None).image)
        return float(relative_error(predicted, truth)), min(errors)
