"""The route for a real scanner's data: `--operator scanner` and `--backproject`."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from opcorr.acoustics.files.scan import ESTIMATED, GIVEN, STATED, Scan
from opcorr.acoustics.geometry.grid import interpolated
from opcorr.acoustics.instrument.cleaning import clean
from opcorr.acoustics.instrument.spectrum import noise_of
from opcorr.acoustics.waves.response import Band, Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.acoustics.waves.stack_kernels import STACK
from opcorr.calibration.left_out import every_nth
from opcorr.config.fields import sides
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.io.drawing import Display
from opcorr.reconstruction.coarse import CoarseScan, scanner_on
from opcorr.reconstruction.forecast import forecast
from opcorr.reconstruction.inversion import USUAL_STEPS, delay_and_sum, inversion
from opcorr.reconstruction.layout import Layout, around_view, choose_pixel
from opcorr.reconstruction.setup import Data, HeldBack, Setup
from opcorr.reconstruction.sources import with_sources_in_view
from opcorr.reconstruction.speed_map import LearnedSpeed, learn_speed, needs_a_map
from opcorr.reconstruction.timing import mistiming, rechecked, retimed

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
    # A filter's own lead can turn the phase as far as an inversion does.
    meaning = polarity if instrument.filter is None else " on average"
    limited = "" if instrument.band == whole_band else ", limited by the pixel size"
    response = "none"
    if instrument.impulse_response is not None:
        response = (
            f"{len(instrument.impulse_response)} samples ({origin('impulse_response', STATED)})"
        )
    return [
        f"band: {instrument.band} ({origin('band')}{limited})",
        f"impulse response: {response}",
        f"phase: {instrument.phase:g}°{meaning} ({origin('phase')})",
        f"slope: {instrument.slope:g} ({origin('slope')})",
        f"latency: {instrument.latency * 1e9:.0f} ns ({origin('latency')})",
        f"directivity: cos^{instrument.directivity} ({origin('directivity')})",
    ]


def _calibrated(coarse: CoarseScan) -> tuple[Scanner, Layout, list[str]]:
    """The scanner on the pixels that suit its band, and notes on what was settled."""
    scan, options = coarse.cleaned.scan, coarse.cleaned.options
    speed, view, band, sources = scan.medium.speed, coarse.view, coarse.band, coarse.sources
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
    saved = coarse.instrument
    scanner = scanner_on(coarse.cleaned, layout, saved.instrument, coarse.device)
    notes = _described(scanner.instrument, saved.instrument.band, options)
    is_line = scan.detectors.is_straight and not scan.is_volume
    if options.backproject and is_line and options.directivity is None and not saved.directivity:
        scanner = scanner.with_instrument(directivity=2)
        notes.append("delay-and-sum weights each ray by cos^2, against grating lobes")
    if saved.elements:
        gain, delay = np.std(saved.elements, axis=0)
        origin = SAVED if coarse.known else ESTIMATED
        notes.append(
            f"elements: gains differ by {gain:.1%}, delays by {delay * 1e9:.0f} ns ({origin})"
        )
    notes.append(f"view: {view} ({scan.origins['view']})")
    if sources != view and not options.backproject:
        notes.append(f"sources lie beyond it, so {layout.grid.view} is solved for")
    size = sides(map(len, layout.shown))
    notes.append(f"{size} pixels of {pixel * 1e3:.4g} mm ({pixel_origin})")
    return replace(scanner, balanced=not options.backproject), layout, notes


def _display(scan: Scan, layout: Layout, is_signed: bool) -> Display:
    """Choose how to draw the image. Only an array above the first row gets a gain with depth."""
    depth, level = layout.coordinates["depth"], scan.detectors.level
    looks_down = not scan.detectors.surround and (depth[0] - level) / (depth[1] - depth[0]) > -1
    if scan.is_volume or not looks_down:
        return Display()
    return Display(0.0 if is_signed else DECIBELS, None)


def _in_focus(
    scan: Scan, options: ReconstructOptions, device: torch.device
) -> tuple[CoarseScan, list[str]]:
    """Fit the scan with the start and radius that the data ask for. Also return any doubts."""
    coarse = CoarseScan.of(clean(scan, options), device)
    if options.body_model or (options.backproject and not coarse.learns_latency):
        return coarse, []
    better, doubts = retimed(scan, found := None if options.learned_speed else mistiming(coarse))
    if better is not scan:
        coarse = coarse.of_other(better)
    if found and doubts and not scan.detectors.surround:
        return coarse, rechecked(coarse, found)
    may_vary = scan.detectors.surround and not (scan.is_volume or scan.medium.shape)
    if may_vary and not (doubts or options.backproject) and needs_a_map(coarse):
        advice = "a map explains the data clearly better. Give --sound-speed map."
        return coarse, [f"one sound speed will not do: {advice}"]
    return coarse, doubts


def _maps(learned: LearnedSpeed, layout: Layout) -> dict[str, np.ndarray]:
    speeds = layout.crop(layout.medium.maps(layout.grid.shape)[0][None])[0]
    determined = interpolated(learned.determined, learned.coarse.view, *layout.coordinates.values())
    return {"sound_speed": speeds.astype("f4"), "sound_speed_determined": determined > 0.5}


def scanner_route(scan: Scan, options: ReconstructOptions, device: torch.device) -> Setup:
    coarse, doubts = _in_focus(scan, options, device)
    learned = learn_speed(coarse, how == "map") if (how := options.body_model) else None
    coarse, doubts = (learned.coarse, learned.doubts) if learned else (coarse, doubts)
    saved = coarse.instrument
    kept = coarse.cleaned.with_elements(saved.elements)
    source = f"{options.instrument} says: " if coarse.known else ""
    if coarse.known or not doubts:  # wrong travel times spoil the pulse, and explain its doubts
        doubts = doubts + [source + doubt for doubt in saved.doubts]
    scanner, layout, notes = _calibrated(coarse)
    notes += learned.notes if learned else []
    if scan.is_volume:
        steps = len(scan.frames) * (options.steps or USUAL_STEPS)
        forecast(scanner.operator, len(scan.frames) if options.backproject else steps)
    if options.backproject:
        model, weights = delay_and_sum(scanner, options.envelope), torch.ones(())
    else:
        energy = scan.frames.energy(scan.frames.with_signal[0])
        example = scanner.data(kept.example[None] / energy)
        model = inversion(scanner, example, options.weight, has_l1=options.l1 is None)
        weights = scanner.pixel_weights

    def left_out() -> HeldBack:
        """The left-out detectors' band-passed data, with no further weighting."""
        whole = with_sources_in_view(clean(coarse.whole, options))
        live = whole.without(whole.dead).with_elements(saved.elements)
        held, plain = every_nth(len(live.dead), options.leave_out), replace(scanner, balanced=False)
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

    def data(frames: np.ndarray) -> Data:
        mended = kept.mended_on(device, frames)

        def noise(index: int) -> float:
            unit = float(mended[index].abs().max())
            return unit * scanner.noise_norm(partial(noise_of, kept, mended[index] / unit))

        return Data(scanner.data(mended), noise)

    return Setup(
        name="backproject" if options.backproject else "scanner",
        options=options,
        frames=kept.scan.frames,
        data=data,
        mask=torch.ones(model.approximate.data_shape, dtype=torch.bool, device=device),
        model=model,
        coordinates=layout.coordinates,
        crop=lambda images: layout.crop((images * weights).numpy(force=True)),
        notes="\n".join([kept.notes, *notes]),
        left_out=left_out,
        batch=1 if scan.is_volume else STACK,
        settled={
            "sound_speed": scan.medium.speed,
            "pixel": layout.grid.pixel,
            "lambda": model.weight if options.weight is None else options.weight,
            "instrument": saved.model_dump(exclude={"impulse_response", "elements"}),
        },
        coarse=coarse,
        display=_display(scan, layout, options.backproject and not options.envelope),
        scanner=scanner,
        scan=kept.scan,
        maps=_maps(learned, layout) if learned else {},
        doubts=doubts,
    )
