"""The route for a real scanner's data: `--operator scanner` and `--backproject`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from opcorr.acoustics.files.scan import ESTIMATED, GIVEN, STATED, Scan
from opcorr.acoustics.geometry.grid import interpolated
from opcorr.acoustics.instrument.cleaning import clean
from opcorr.acoustics.instrument.imaging import Imaging
from opcorr.acoustics.instrument.spectrum import noise_of
from opcorr.acoustics.waves.response import Band, Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.acoustics.waves.stack_kernels import STACK
from opcorr.config.fields import sides
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.io.drawing import Display
from opcorr.reconstruction.forecast import forecast
from opcorr.reconstruction.inversion import IN_A_VOLUME, delay_and_sum, inversion
from opcorr.reconstruction.layout import Layout, around_view, choose_pixel
from opcorr.reconstruction.one_speed import speed_doubt
from opcorr.reconstruction.pilot import Pilot, scanner_on, with_sources_in_view
from opcorr.reconstruction.setup import HeldBack, Setup, every_nth
from opcorr.reconstruction.speed_map import LearnedSpeed, learn_speed

SAVED = "from the saved instrument"
DECIBELS = 30.0
MARGIN_WAVES = 3  # sources outside the view pile up along its edge, in a rim about this wide


def _described(instrument: Instrument, whole_band: Band, options: ReconstructOptions) -> list[str]:
    def origin(name: str, otherwise: str = ESTIMATED) -> str:
        if getattr(options, name) is not None:
            return GIVEN
        return SAVED if options.instrument else otherwise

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


def _calibrated(pilot: Pilot) -> tuple[Scanner, Layout, list[str]]:
    """The scanner on the pixels that suit its band, and notes on what was settled."""
    scan, options = pilot.cleaned.scan, pilot.cleaned.options
    speed, view, band, sources = scan.medium.speed, pilot.view, pilot.band, pilot.sources
    pixel, pixel_origin = choose_pixel(scan, options.pixel, speed / (2 * band.top))
    if speed / (2 * pixel) < band.low:
        raise InputError(
            f"pixels of {pixel * 1e3:g} mm are too large for a band of {band}; give a smaller "
            "--pixel or --view"
        )
    margin = MARGIN_WAVES * speed / band.high if options.margin is None else options.margin
    layout = around_view(
        scan, view, pixel, None if options.backproject else sources.widened(margin)
    )
    saved = pilot.instrument
    scanner = scanner_on(pilot.cleaned, layout, saved.instrument, pilot.device)
    notes = _described(scanner.instrument, saved.instrument.band, options)
    notes.append(f"view: {view} ({scan.origins['view']})")
    if sources != view and not options.backproject:
        notes.append(f"sources lie beyond it, so {layout.grid.view} is solved for")
    size = sides(map(len, layout.shown))
    notes.append(f"{size} pixels of {pixel * 1e3:.4g} mm ({pixel_origin})")
    return replace(scanner, balanced=not options.backproject), layout, notes


def _display(scan: Scan, layout: Layout, is_signed: bool) -> Display:
    """Light fades with depth, but only an array before the first row says which way that is."""
    depth, level = layout.coordinates["depth"], scan.detectors.level
    looks_down = not scan.detectors.surround and (depth[0] - level) / (depth[1] - depth[0]) > -1
    if scan.is_volume or not looks_down:
        return Display()
    return Display(0.0 if is_signed else DECIBELS, None)


def _doubts(pilot: Pilot) -> list[str]:
    """A wrong speed spoils the instrument's fit, and is then the better explanation."""
    options, medium = pilot.cleaned.options, pilot.cleaned.scan.medium
    is_checked = not (options.backproject or options.body_model or medium.shape)
    of_speed = speed_doubt(pilot, is_stated=not options.learned_speed) if is_checked else None
    if of_speed and not pilot.loaded:
        return [of_speed]
    source = f"{options.instrument} says: " if pilot.loaded else ""
    return [*filter(None, [of_speed]), *(source + doubt for doubt in pilot.instrument.doubts)]


def _maps(learned: LearnedSpeed, layout: Layout) -> dict[str, np.ndarray]:
    speeds = layout.crop(layout.medium.maps(layout.grid.shape)[0][None])[0]
    determined = interpolated(learned.determined, learned.pilot.view, *layout.coordinates.values())
    return {"sound_speed": speeds.astype("f4"), "sound_speed_determined": determined > 0.5}


def scanner_route(scan: Scan, options: ReconstructOptions, device: torch.device) -> Setup:
    cleaned = with_sources_in_view(clean(scan, options))
    live = cleaned.without(cleaned.dead)
    held = every_nth(len(live.dead), options.leave_out)
    kept = live.without(held)
    pilot = Pilot.of(kept, device)
    learned = learn_speed(pilot, how == "map") if (how := options.body_model) else None
    pilot = learned.pilot if learned else pilot
    scanner, layout, notes = _calibrated(pilot)
    notes += learned.notes if learned else []
    saved = pilot.instrument
    if scan.is_volume:
        steps = len(scan.frames) * (options.steps or IN_A_VOLUME.steps)
        forecast(scanner.operator, len(scan.frames) if options.backproject else steps)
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

    maps, again = _maps(learned, layout) if learned else {}, dict[str, Any](operator="scanner")
    if maps:
        again |= {"sound_speed": maps["sound_speed"], "water_speed": None, "view": pilot.view}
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
        batch=1 if scan.is_volume else STACK,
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
        scan=kept.scan,
        fits_instrument=True,
        maps=maps,
        doubts=lambda: [*(learned.doubts if learned else []), *_doubts(pilot)],
        again=again,
    )
