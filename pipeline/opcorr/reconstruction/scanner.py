"""The route for a real scanner's data: `--operator scanner` and `--backproject`."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from opcorr.acoustics.files.geometry import read_impulse_response
from opcorr.acoustics.files.scan import ESTIMATED, GIVEN, STATED, Scan, image_view
from opcorr.acoustics.geometry.grid import View
from opcorr.acoustics.instrument import calibration
from opcorr.acoustics.instrument.cleaning import Cleaned, clean, origin, outline
from opcorr.acoustics.instrument.spectrum import band_of, noise_of
from opcorr.acoustics.waves.response import Band, Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.reconstruction.inversion import L1_SHARE, delay_and_sum, inversion
from opcorr.reconstruction.layout import Layout, around_view, choose_pixel
from opcorr.reconstruction.setup import HeldBack, Setup, every_nth

log = logging.getLogger(__name__)

PILOT_SIDE = 512  # pixels, at most, of the images that the instrument is estimated on
MARGIN_WAVES = 3  # sources outside the view pile up along its edge, in a rim about this wide
MOSTLY_INSIDE = 0.7  # of the signal's energy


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


def _sources(cleaned: Cleaned, view: View) -> View:
    """The view, or all that the array looks at, if much of the signal comes from outside."""
    scan = cleaned.scan
    outer = view.joined(replace(scan, region=scan.stated_region).view)
    travelled = scan.timing.times[1:, None] * scan.medium.speed
    # Differences drop the slow drift, which comes from no source.
    energy = np.diff(scan.example / np.abs(scan.example).max(), axis=0) ** 2
    energy[scan.timing.times[1:] < cleaned.mute] = np.nan
    energy -= np.nanquantile(energy.mean(axis=1), 0.2)
    heard = []
    for region in (view, outer):
        grid = outline(region)
        nearest, farthest = np.multiply(grid.distances(scan.detectors.positions), grid.pixel)
        heard.append(np.nansum(energy, where=(travelled >= nearest) & (travelled <= farthest)))
    return outer if heard[0] < MOSTLY_INSIDE * heard[1] else view


def _calibrated(cleaned: Cleaned, device: torch.device) -> tuple[Scanner, Layout, list[str]]:
    """The scanner on the pixels that suit its band, and notes on what was settled."""
    scan, options, band = cleaned.scan, cleaned.options, band_of(cleaned)
    speed, view = scan.medium.speed, image_view(scan, options.pixel)
    pixel, pixel_origin = choose_pixel(scan, options.pixel, needed := speed / (2 * band.top))
    if speed / (2 * pixel) < band.low:
        raise InputError(
            f"pixels of {pixel * 1e3:g} mm are too large for a band of {band}; give a smaller "
            "--pixel or --view"
        )
    sources = _sources(cleaned, view) if options.margin is None else view
    margin = MARGIN_WAVES * speed / band.high if options.margin is None else options.margin
    layout = around_view(
        scan, view, pixel, None if options.backproject else sources.widened(margin)
    )
    response, response_note = _impulse_response(scan, options)

    def scanner_on(layout: Layout, instrument: Instrument) -> Scanner:
        carried = replace(instrument, band=_carried(band, speed, layout.grid.pixel))
        parts = (layout.grid, scan.detectors, layout.medium, scan.timing, carried)
        return Scanner(*parts, device, cleaned.mute, balanced=not options.backproject)

    coarse = max(pixel, min(needed, view.size.min() / 16), sources.size.max() / PILOT_SIDE)
    pilot = scanner_on(
        around_view(scan, view, coarse, sources), Instrument(band, impulse_response=response)
    )
    scanner = scanner_on(layout, calibration.estimate(pilot, cleaned.example, options))
    limited = "" if scanner.instrument.band == band else ", limited by the pixel size"
    notes = [
        f"band: {scanner.instrument.band} ({origin(options.band)}{limited})",
        f"impulse response: {response_note}",
        calibration.describe(scanner.instrument, options),
        f"view: {view} ({scan.origins['view']})",
    ]
    if sources != view and not options.backproject:
        notes.append(f"sources lie beyond it, so {layout.grid.view} is solved for")
    size = f"{len(layout.rows)} x {len(layout.columns)}"
    return scanner, layout, [*notes, f"{size} pixels of {pixel * 1e3:.4g} mm ({pixel_origin})"]


def scanner_route(scan: Scan, options: ReconstructOptions, device: torch.device) -> Setup:
    cleaned = clean(scan, options)
    live = cleaned.without(cleaned.dead)
    held = every_nth(len(live.dead), options.leave_out)
    kept = live.without(held)
    scanner, layout, notes = _calibrated(kept, device)
    if options.backproject:
        model, weights = delay_and_sum(scanner, options.envelope), torch.ones(())
    else:
        model, weights = inversion(scanner, L1_SHARE if options.l1 is None else 0.0)

    def left_out() -> HeldBack:
        """Measured on the band-passed data, with no further weighting."""
        plain = replace(scanner, balanced=False)
        others = replace(plain, detectors=live.scan.detectors[held])
        frame = kept.example[None] / np.abs(kept.example).max()
        backs = (
            delay_and_sum(plain).start(plain.data(frame).float()),
            scanner.operator.adjoint(scanner.data(frame).float()),
        )
        predict = others.operator.forward
        return HeldBack(
            others.data(live.example[None, :, held]),
            lambda x: predict(x * weights),
            list(map(predict, backs)),
        )

    def noise(frame: np.ndarray) -> float:
        unit = np.abs(frame := kept.mended(frame[None])[0]).max()
        return unit * scanner.noise_norm(partial(noise_of, kept, frame / unit))

    return Setup(
        name="backproject" if options.backproject else "scanner",
        options=options,
        frames=kept.scan.frames,
        data=lambda frames: scanner.data(kept.mended(frames)).numpy(force=True),
        mask=np.ones(model.approximate.data_shape, bool),
        model=model,
        coordinates=layout.coordinates,
        crop=lambda images: layout.crop(images * weights.numpy(force=True)),
        notes="\n".join([cleaned.notes, *notes]),
        left_out=left_out,
        weight_origin=ESTIMATED,
        noise=noise,
        timing=scan.timing,
        fits_instrument=True,
        again={"operator": "scanner"},
    )
