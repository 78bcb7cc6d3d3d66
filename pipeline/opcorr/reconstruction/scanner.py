"""The route for a real scanner's data: `--operator scanner` and `--backproject`."""

import logging
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from opcorr.acoustics.files.geometry import read_impulse_response
from opcorr.acoustics.files.scan import ESTIMATED, GIVEN, STATED, Scan, image_view
from opcorr.acoustics.geometry.grid import View
from opcorr.acoustics.instrument import calibration
from opcorr.acoustics.instrument.cleaning import Cleaned, clean, outline
from opcorr.acoustics.instrument.imaging import Imaging
from opcorr.acoustics.instrument.saved import SavedInstrument, instrument_for
from opcorr.acoustics.instrument.spectrum import band_of, noise_of
from opcorr.acoustics.waves.response import Band, Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.acoustics.waves.stack_kernels import STACK
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.io.drawing import Display
from opcorr.reconstruction.inversion import delay_and_sum, inversion
from opcorr.reconstruction.layout import Layout, around_view, choose_pixel
from opcorr.reconstruction.setup import HeldBack, Setup, every_nth

log = logging.getLogger(__name__)

SAVED = "from the saved instrument"
PARAMETERS = ("phase", "slope", "latency", "directivity")
# The instrument is learned on coarse images of a few frames.
PILOT_PAIRS = 2e6  # of pixel and detector, unless the pixels would then be too large
PILOT_BAND = 1.4  # the least pixels to the band's shortest wave
PILOT_SIDE, PILOT_FRAMES, PILOT_DETECTORS = 512, 3, 80
DECIBELS = 30.0
MARGIN_WAVES = 3  # sources outside the view pile up along its edge, in a rim about this wide
MOSTLY_INSIDE = 0.7  # of the signal's energy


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


def _given_response(options: ReconstructOptions, otherwise: np.ndarray | None) -> np.ndarray | None:
    if (source := options.impulse_response) is None:
        return otherwise
    return None if isinstance(source, str) and source == "none" else read_impulse_response(source)


def _scanner(
    cleaned: Cleaned, layout: Layout, instrument: Instrument, device: torch.device
) -> Scanner:
    scan = cleaned.scan
    carried = replace(
        instrument, band=_carried(instrument.band, scan.medium.speed, layout.grid.pixel)
    )
    return Scanner(
        layout.grid, scan.detectors, layout.medium, scan.timing, carried, device, cleaned.mute
    )


def _learned(
    cleaned: Cleaned, band: Band, view: View, sources: View, device: torch.device
) -> SavedInstrument:
    """On pixels of its own, so that the image's do not change it."""
    count = len(cleaned.dead)
    if cleaned.scan.detectors.surround:
        cleaned = cleaned.without(np.arange(count) % max(1, count // PILOT_DETECTORS) > 0)
    scan, options = cleaned.scan, cleaned.options
    speed, response = scan.medium.speed, _given_response(options, scan.impulse_response)
    affordable = math.sqrt(sources.size.prod() * len(scan.detectors) / PILOT_PAIRS)
    pixel = max(speed / (2 * band.top), min(affordable, speed / (PILOT_BAND * band.high)))
    pixel = max(min(pixel, sources.size.min() / 16), sources.size.max() / PILOT_SIDE)
    instrument = Instrument(band, impulse_response=response)
    pilot = _scanner(cleaned, around_view(scan, view, pixel, sources), instrument, device)
    found = calibration.learn(pilot, cleaned.examples(PILOT_FRAMES), options)
    return SavedInstrument.of(replace(found.instrument, band=band), scan, found.doubts)


def _loaded(cleaned: Cleaned, path: Path) -> SavedInstrument:
    """With the user's flags in place of its own values."""
    saved, options = instrument_for(path, cleaned.scan), cleaned.options
    flags = options.model_dump(include=set(PARAMETERS), exclude_none=True)
    flags["band"] = band_of(cleaned, saved.instrument.band)
    flags["impulse_response"] = _given_response(options, saved.instrument.impulse_response)
    doubts = saved.doubts if options.phase is None else []
    changed = SavedInstrument.of(replace(saved.instrument, **flags), cleaned.scan, doubts)
    return changed.model_copy(update={"learned_from": saved.learned_from})


def _described(instrument: Instrument, whole_band: Band, options: ReconstructOptions) -> list[str]:
    def origin(name: str, otherwise: str = ESTIMATED) -> str:
        return (
            GIVEN
            if getattr(options, name) is not None
            else SAVED
            if options.instrument
            else otherwise
        )

    polarities = {0: ", so normal polarity", 2: ", so inverted polarity"}
    polarity = polarities.get(round((instrument.phase - 67.5) / 90) % 4, "")
    varying = "" if instrument.filter is None else " on average"
    limited = "" if instrument.band == whole_band else ", limited by the pixel size"
    response = "none"
    if instrument.impulse_response is not None:
        response = (
            f"{len(instrument.impulse_response)} samples ({origin('impulse_response', STATED)})"
        )
    return [
        f"band: {instrument.band} ({origin('band')}{limited})",
        f"impulse response: {response}",
        f"phase: {instrument.phase:g}°{varying}{polarity} ({origin('phase')})",
        f"slope: {instrument.slope:g} ({origin('slope')})",
        f"latency: {instrument.latency * 1e9:.0f} ns ({origin('latency')})",
        f"directivity: cos^{instrument.directivity} ({origin('directivity')})",
    ]


def _calibrated(
    cleaned: Cleaned, device: torch.device
) -> tuple[SavedInstrument, Scanner, Layout, list[str]]:
    """The scanner on the pixels that suit its band, and notes on what was settled."""
    scan, options = cleaned.scan, cleaned.options
    speed, view = scan.medium.speed, image_view(scan, options.pixel)
    loaded = _loaded(cleaned, Path(options.instrument).expanduser()) if options.instrument else None
    band = loaded.instrument.band if loaded else band_of(cleaned)
    pixel, pixel_origin = choose_pixel(scan, options.pixel, speed / (2 * band.top))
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
    saved = loaded or _learned(cleaned, band, view, sources, device)
    for doubt in saved.doubts:
        log.warning("warning: %s%s", f"{options.instrument} says: " if loaded else "", doubt)
    scanner = _scanner(cleaned, layout, saved.instrument, device)
    notes = _described(scanner.instrument, saved.instrument.band, options)
    notes.append(f"view: {view} ({scan.origins['view']})")
    if sources != view and not options.backproject:
        notes.append(f"sources lie beyond it, so {layout.grid.view} is solved for")
    size = f"{len(layout.rows)} x {len(layout.columns)}"
    notes.append(f"{size} pixels of {pixel * 1e3:.4g} mm ({pixel_origin})")
    return saved, replace(scanner, balanced=not options.backproject), layout, notes


def _display(scan: Scan, layout: Layout, is_signed: bool) -> Display:
    """Light fades with depth, but only an array before the first row says which way that is."""
    depth, level = layout.coordinates["depth"], scan.detectors.positions[:, 1].mean()
    looks_down = not scan.detectors.surround and (depth[0] - level) / (depth[1] - depth[0]) > -1
    return Display(0.0 if is_signed else DECIBELS, None) if looks_down else Display()


def scanner_route(scan: Scan, options: ReconstructOptions, device: torch.device) -> Setup:
    cleaned = clean(scan, options)
    live = cleaned.without(cleaned.dead)
    held = every_nth(len(live.dead), options.leave_out)
    kept = live.without(held)
    saved, scanner, layout, notes = _calibrated(kept, device)
    if options.backproject:
        model, weights = delay_and_sum(scanner, options.envelope), torch.ones(())
    else:
        imaging, energy = Imaging(scanner), scan.frames.energy(scan.frames.with_signal[0])
        example = scanner.data(kept.example[None] / energy)
        model = inversion(imaging, example, options.weight, has_l1=options.l1 is None)
        weights = imaging.weights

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
        batch=STACK,
        weight_origin=ESTIMATED,
        settled={
            "sound_speed": scan.medium.speed,
            "pixel": layout.grid.pixel,
            "lambda": model.weight if options.weight is None else options.weight,
            "instrument": saved.model_dump(exclude={"impulse_response"}),
        },
        instrument=saved,
        display=_display(scan, layout, options.backproject and not options.envelope),
        noise=noise,
        timing=scan.timing,
        fits_instrument=True,
        again={"operator": "scanner"},
    )
