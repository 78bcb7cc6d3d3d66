"""A scan on coarse pixels of its own, on which its operator's unknowns are fitted."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.files.geometry import read_impulse_response
from opcorr.acoustics.files.scan import Scan, image_view
from opcorr.acoustics.geometry.grid import View
from opcorr.acoustics.geometry.medium import Field
from opcorr.acoustics.instrument.body import Outline
from opcorr.acoustics.instrument.cleaning import Cleaned, clean
from opcorr.acoustics.instrument.elements import FRAMES, learned_elements
from opcorr.acoustics.instrument.fit import STEPS, ScannerFit
from opcorr.acoustics.instrument.pulse import MARGIN, Pulse, doubts_of, first_focus, learned_pulse
from opcorr.acoustics.instrument.saved import SavedInstrument, instrument_for
from opcorr.acoustics.instrument.spectrum import band_of, noise_of
from opcorr.acoustics.waves.adjustable import LEEWAY
from opcorr.acoustics.waves.response import Band, Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.calibration.brief import cheapest
from opcorr.calibration.left_out import every_nth
from opcorr.reconstruction.layout import Layout, around_view
from opcorr.reconstruction.sources import region_of_sources, with_sources_in_view

PAIRS = {2: 6e6, 3: 3e7}  # of pixel and detector, by the image's axes
DETECTORS = 80  # that suffice around the view
PIXELS_A_WAVE = 1.5  # of the band's upper edge. Little signal lies above what that carries
MAX_SIDE = 512


def scanner_on(
    cleaned: Cleaned, layout: Layout, instrument: Instrument, device: torch.device
) -> Scanner:
    """Build the scanner for a layout, with the band cut to waves of at least two pixels."""
    scan, (low, high) = cleaned.scan, instrument.band
    if (carried := scan.medium.speed / (2 * layout.grid.pixel)) < high:
        instrument = replace(instrument, band=Band(min(low, carried / 2), carried))
    place = layout.grid, scan.detectors, layout.medium
    return Scanner(*place, scan.timing, instrument, device, cleaned.mute)


def _as_given(instrument: Instrument, cleaned: Cleaned) -> Instrument:
    """Put the user's flags in place of an instrument's own values."""
    options = cleaned.options
    flags = {name: getattr(options, name) for name in ("phase", "slope", "latency", "directivity")}
    flags = {name: value for name, value in flags.items() if value is not None}
    if (source := options.impulse_response) is not None:
        is_none = isinstance(source, str) and source == "none"
        flags["impulse_response"] = None if is_none else read_impulse_response(source)
    return replace(instrument, **flags)


def _loaded(cleaned: Cleaned, path: str) -> SavedInstrument:
    saved = instrument_for(Path(path).expanduser(), cleaned.scan)
    own = replace(saved.instrument, band=band_of(cleaned, saved.instrument.band))
    doubts = saved.doubts if cleaned.options.phase is None else []
    changed = SavedInstrument.of(_as_given(own, cleaned), cleaned.scan, doubts, saved.elements)
    return changed.model_copy(update={"learned_from": saved.learned_from})


@dataclass(frozen=True)
class CoarseScan:
    """A cleaned scan, with the region and the band that its operator is fitted on."""

    whole: Scan  # with all its channels
    cleaned: Cleaned
    device: torch.device
    view: View
    sources: View  # the region that is solved for
    band: Band
    known: SavedInstrument | None  # a saved instrument, or an ideal one

    @classmethod
    def of(cls, cleaned: Cleaned, device: torch.device, is_ideal: bool = False) -> "CoarseScan":
        """Drop dead and left-out detectors, and find the band. `is_ideal` fixes the pulse."""
        whole, cleaned = cleaned.scan, with_sources_in_view(cleaned)
        cleaned = cleaned.without(cleaned.dead)
        cleaned = cleaned.without(every_nth(len(cleaned.dead), cleaned.options.leave_out))
        options, scan = cleaned.options, cleaned.scan
        view = image_view(scan, options.pixel)
        known = _loaded(cleaned, options.instrument) if options.instrument else None
        band = known.instrument.band if known else band_of(cleaned)
        if is_ideal:
            slope = (scan.detectors.rank - 1) / 2
            known = SavedInstrument.of(Instrument(band, 90 * slope, slope), scan, [], [])
        cleaned = cleaned.with_elements(known.elements if known else [])
        sources = region_of_sources(cleaned, view) if options.margin is None else view
        found = cls(whole, cleaned, device, view, sources, band, known)
        is_free = options.margin is None and not options.backproject
        return found._with_sources_beside() if is_free and found._is_under_a_line else found

    @property
    def _is_under_a_line(self) -> bool:
        return self.whole.detectors.is_straight and not self.whole.is_volume

    def _with_sources_beside(self) -> "CoarseScan":
        """Widen the region if an image piles up at its sides, as where skin goes on beside a line.

        That sound would pass for a directivity or a shorter line. But a wide region hides a wrong
        speed, so it is not the default.
        """
        (left, right), width = self.sources[:2], np.ptp(self.whole.detectors.positions[:, 0])
        if right - left < (1 - LEEWAY) * width:  # a narrower one is often filled to its sides
            return self
        start = self.fit.offsets(phase=0.0 if self.known else np.pi / 4)
        columns = np.sum(self.fit.image(self.fit.pulses.solved(start, [], STEPS // 2)) ** 2, axis=0)
        if columns[[0, -1]].max() <= columns.mean() / 2:
            return self
        return self.wider(LEEWAY * width)

    def wider(self, margin: float) -> "CoarseScan":
        """With sources up to so many m further to either side."""
        (left, right), *others = self.sources.ranges
        return replace(self, sources=View.of([(left - margin, right + margin), *others]))

    def in_medium(self, sound_speed: Field) -> "CoarseScan":
        """Change the medium. A map fills the sources' region, which may be wider than the view."""
        is_wider = np.ndim(sound_speed) and self.sources != self.view
        scan = self.cleaned.scan.in_medium(sound_speed, self.sources if is_wider else None)
        return replace(self, cleaned=replace(self.cleaned, scan=scan))

    def _thinned(self, wanted: int) -> Cleaned:
        """Keep about so many detectors, if they surround the view or look at a volume."""
        count, scan = len(self.cleaned.dead), self.cleaned.scan
        if scan.is_volume:  # at random, as every nth would leave stripes on a plane
            return self.cleaned.without(np.random.default_rng(0).permutation(count) >= 1.6 * wanted)
        step = max(1, count // wanted) if scan.detectors.surround else 1
        return self.cleaned.without(np.arange(count) % step > 0)

    def fit_on(
        self,
        detectors: int,
        pairs: float,
        share: float = 1.0,
        outline: Outline | None = None,
        as_heard: bool = False,
    ) -> ScannerFit:
        """Set up a fit on about so many pixel-detector pairs, and on a share of their band."""
        few, size, band = self._thinned(detectors), self.sources.size, self.band
        scan, speed = few.scan, few.scan.medium.speed
        affordable = (size.prod() * len(few.dead) / pairs) ** (1 / len(size))
        pixel = max(speed / (PIXELS_A_WAVE * band.high), affordable)
        if scan.is_volume:  # it may cost eight times as much, to carry the band's lower half
            pixel = max(min(pixel, speed / sum(band)), affordable / 2)
        if outline and scan.detectors.surround:  # lower frequencies fit at any speed
            band = band._replace(low=max(band.low, share * band.high / 10))
        pixel = min(pixel / share, size.min() / 16, speed / (4 * band.low or 1))
        region = self.sources
        if self._is_under_a_line:  # a late start brings sources nearer than the view
            nearer = np.clip(scan.detectors.level, *region.widened(LEEWAY * size[0]).ranges[1])
            region = region.joined(View((*region[:2], nearer, nearer)))
        layout = around_view(scan, self.view, max(pixel, size.max() / MAX_SIDE), region)
        # Weighted for a slope between 2D's and 3D's, the data let either converge.
        plain = _as_given(Instrument(band, impulse_response=scan.impulse_response), few)
        base = self.known.instrument if self.known else replace(plain, phase=0.0, slope=0.75)
        frame = few.example / (np.abs(few.example).max() or 1.0)
        scanner = scanner_on(few, layout, replace(base, band=band), self.device)
        return ScannerFit(scanner, frame, partial(noise_of, few, frame), outline, as_heard)

    @cached_property
    def fit(self) -> ScannerFit:
        return self.fit_on(DETECTORS, PAIRS[self.cleaned.scan.detectors.rank])

    def pulse_from(self, fit: ScannerFit, start: Tensor, frees_latency: bool) -> Pulse:
        def finer() -> ScannerFit | None:
            is_cheap = fit is self.fit and not self.whole.is_volume
            return self.fit_on(DETECTORS, 2 * PAIRS[2], 2 / PIXELS_A_WAVE) if is_cheap else None

        if not self.known:
            return learned_pulse(fit, self.cleaned.options, start, frees_latency, finer)
        return Pulse(fit.pulses.solved(start, ["latency"] * frees_latency, STEPS), [])

    @property
    def learns_phase(self) -> bool:
        return not self.known and self.cleaned.options.phase is None

    @property
    def learns_latency(self) -> bool:
        """Whether it is fitted. In a ring it blurs the image; from one side it only moves it."""
        is_unknown = not self.known and self.cleaned.options.latency is None
        return is_unknown and self.cleaned.scan.detectors.surround

    @cached_property
    def delayed_pulse(self) -> Pulse:
        """A ring's pulse with the latency free, whose valley is found on half of the band."""
        half = self.fit_on(DETECTORS, PAIRS[self.whole.detectors.rank], 0.5)
        given = 0.0 if self.known else np.radians(self.cleaned.options.phase or 0)
        focus = first_focus(half, None if self.learns_phase else given)
        return self.pulse_from(self.fit, self.fit.offsets(**focus), frees_latency=True)

    @cached_property
    def pulse(self) -> Pulse:
        if self.learns_latency:
            return self.delayed_pulse
        return self.pulse_from(self.fit, self.fit.offsets(), frees_latency=False)

    @cached_property
    def pulse_unknowns(self) -> list[str]:
        """The pulse's unknowns that may have stood in for a travel time. An ideal has none."""
        own = self.fit.instrument(self.pulse.attempt.offsets)
        is_usual = own.slope == (self.whole.detectors.rank - 1) / 2
        is_ideal = is_usual and abs(own.phase % 180 - 90 * own.slope) < 3
        return ["corner", "phase", "damping"] * (self.learns_phase and not is_ideal)

    def of_other(self, scan: Scan) -> "CoarseScan":
        """The same for another reading of the record, under the same options."""
        return CoarseScan.of(clean(scan, self.cleaned.options), self.device)

    @property
    def misfit(self) -> float:
        """What the best instrument leaves unexplained, beyond the noise."""
        return self.pulse.attempt.cost - self.fit.pulses.noise

    @property
    def is_unexplained(self) -> bool:
        """Whether the left-out detectors hold much that is neither predicted nor noise."""
        return self.pulse.attempt.explained + self.fit.pulses.noise < 0.75

    @property
    def is_filtered(self) -> bool:
        """Whether ideal detectors explain the data far better through a low cut."""
        if self.whole.is_volume or self.whole.detectors.are_few:
            return False
        starts = (self.fit.offsets(corner=self.fit.first_corner, lead=lead) for lead in (0, 1))
        cut = cheapest(self.fit.pulses.solved(n, ["corner", "damping"], STEPS) for n in starts)
        return self.fit.pulses.advantage(cut, self.pulse.attempt) > MARGIN**2

    @cached_property
    def instrument(self) -> SavedInstrument:
        """The known one, or else one that is learned in this medium."""
        if self.known:
            return self.known
        cleaned, offsets, elements = self.cleaned, self.pulse.attempt.offsets, []
        found, phase = self.fit.instrument(offsets), cleaned.options.phase
        found = replace(found, band=self.band, phase=found.phase if phase is None else phase)
        if len(cleaned.scan.frames.with_signal) >= FRAMES and not cleaned.scan.is_volume:
            fit = self.fit_on(len(cleaned.dead), 2 * PAIRS[2], as_heard=True)
            elements = learned_elements(fit, self.fit.values(offsets), cleaned)
        return SavedInstrument.of(found, cleaned.scan, doubts_of(self.fit, self.pulse), elements)
