"""Coarse images of a scan, on pixels of their own, from which its operator is learned."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from opcorr.acoustics.files.geometry import read_impulse_response
from opcorr.acoustics.files.scan import ASSUMED, ESTIMATED, Region, image_view
from opcorr.acoustics.geometry.grid import View
from opcorr.acoustics.geometry.medium import Field
from opcorr.acoustics.instrument import calibration
from opcorr.acoustics.instrument.cleaning import Cleaned, clean, outline
from opcorr.acoustics.instrument.saved import SavedInstrument, instrument_for
from opcorr.acoustics.instrument.spectrum import band_of
from opcorr.acoustics.waves.response import Band, Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.config.options import ReconstructOptions
from opcorr.reconstruction.layout import Layout, around_view

PARAMETERS = ("phase", "slope", "latency", "directivity")
PAIRS = 2e6  # of pixel and detector, unless the pixels would then be too large
PIXELS_A_WAVE = 1.4  # the least, for the band's shortest wave
MAX_SIDE, FRAMES, DETECTORS = 512, 3, 80
VOLUME_PAIRS, VOLUME_DETECTORS = (2e8, 3e7), 128  # the pairs at most, and as a rule
MOSTLY_INSIDE, FIRST_SIGNAL = 0.7, 0.03  # of the signal's energy
ROOM = 1.3  # times the distance of the farthest source from a ring's centre


def _carried(band: Band, speed: float, pixel: float) -> Band:
    """The part of a band whose waves are at least two pixels long."""
    high = min(band.high, speed / (2 * pixel))
    if high == band.high:
        return band
    return Band(min(band.low, high / 2), high)


def _arrivals(cleaned: Cleaned) -> tuple[np.ndarray, np.ndarray]:
    """How far sound has come at each sample, and the energy above the noise. Muted ones are NaN."""
    scan = cleaned.scan
    # Differences drop the slow drift, which comes from no source.
    energy = np.diff(scan.example / np.abs(scan.example).max(), axis=0) ** 2
    energy[scan.timing.times[1:] < cleaned.mute] = np.nan
    noise = np.nanquantile(energy.mean(axis=1), 0.2)
    return scan.timing.times[1:, None] * scan.medium.speed, energy - noise


def with_sources_in_view(cleaned: Cleaned) -> Cleaned:
    """In a ring, the assumed view grows if early signals show sources beyond it."""
    scan, circle = cleaned.scan, cleaned.scan.detectors.circle
    if (
        not (circle and scan.detectors.surround and scan.origins["view"] == ASSUMED)
        or scan.medium.shape
    ):
        return cleaned
    (centre, radius), (travelled, energy) = circle, _arrivals(cleaned)
    total = np.nancumsum(energy.mean(axis=1))
    farthest = radius - travelled[np.argmax(total > FIRST_SIGNAL * total[-1]), 0]
    if farthest <= scan.view.size.max() / 2 or total[-1] <= 0:
        return cleaned
    edges = np.add.outer(centre, np.array([-1, 1]) * min(radius, ROOM * farthest))
    origins = scan.origins | {"view": ESTIMATED}
    wider = replace(scan, region=Region.of(edges.ravel().tolist()), origins=origins)
    return clean(wider, cleaned.options)


def _sources(cleaned: Cleaned, view: View) -> View:
    """The view, or all that the array looks at, if much of the signal comes from outside."""
    scan = cleaned.scan
    outer = view.joined(replace(scan, region=scan.stated_region).view)
    travelled, energy = _arrivals(cleaned)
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


def scanner_on(
    cleaned: Cleaned, layout: Layout, instrument: Instrument, device: torch.device
) -> Scanner:
    scan = cleaned.scan
    carried = replace(
        instrument, band=_carried(instrument.band, scan.medium.speed, layout.grid.pixel)
    )
    return Scanner(
        layout.grid, scan.detectors, layout.medium, scan.timing, carried, device, cleaned.mute
    )


def _loaded(cleaned: Cleaned, path: Path) -> SavedInstrument:
    """With the user's flags in place of its own values."""
    saved, options = instrument_for(path, cleaned.scan), cleaned.options
    flags = options.model_dump(include=set(PARAMETERS), exclude_none=True)
    flags["band"] = band_of(cleaned, saved.instrument.band)
    flags["impulse_response"] = _given_response(options, saved.instrument.impulse_response)
    doubts = saved.doubts if options.phase is None else []
    changed = SavedInstrument.of(replace(saved.instrument, **flags), cleaned.scan, doubts)
    return changed.model_copy(update={"learned_from": saved.learned_from})


@dataclass(frozen=True)
class Pilot:
    cleaned: Cleaned
    device: torch.device
    view: View
    sources: View  # the region that is solved for
    band: Band
    loaded: SavedInstrument | None

    @classmethod
    def of(cls, cleaned: Cleaned, device: torch.device) -> "Pilot":
        options, view = cleaned.options, image_view(cleaned.scan, cleaned.options.pixel)
        path = Path(options.instrument).expanduser() if options.instrument else None
        loaded = _loaded(cleaned, path) if path else None
        sources = _sources(cleaned, view) if options.margin is None else view
        band = loaded.instrument.band if loaded else band_of(cleaned)
        return cls(cleaned, device, view, sources, band, loaded)

    def in_medium(self, sound_speed: Field) -> "Pilot":
        """A map fills the sources' region, as a view may show only a part of the body."""
        is_wider = np.ndim(sound_speed) and self.sources != self.view
        scan = self.cleaned.scan.in_medium(sound_speed, self.sources if is_wider else None)
        return replace(self, cleaned=replace(self.cleaned, scan=scan))

    def thinned(self, wanted: int) -> "Pilot":
        """With at least so many detectors, if they surround the view or look at a volume."""
        count = len(self.cleaned.dead)
        if self.cleaned.scan.is_volume:  # at random, as every nth would leave stripes on a plane
            dropped = np.random.default_rng(0).permutation(count) >= max(wanted, VOLUME_DETECTORS)
        else:
            step = max(1, count // wanted) if self.cleaned.scan.detectors.surround else 1
            dropped = np.arange(count) % step > 0
        return replace(self, cleaned=self.cleaned.without(dropped))

    def scanner(self, instrument: Instrument, pixel: float) -> Scanner:
        size = self.sources.size
        pixel = max(min(pixel, size.min() / 16), size.max() / MAX_SIDE)
        if self.cleaned.scan.is_volume:  # coarser, but so that the band's lower half is carried
            finest, usual = map(self.affordable_pixel, VOLUME_PAIRS)
            carrying = self.cleaned.scan.medium.speed / sum(self.band)
            pixel = min(max(pixel, finest, min(usual, carrying)), self.view.size.min() / 5)
        layout = around_view(self.cleaned.scan, self.view, pixel, self.sources)
        return scanner_on(self.cleaned, layout, instrument, self.device)

    def affordable_pixel(self, pairs: float) -> float:
        """The one that gives so many pairs of pixel and detector."""
        size = self.sources.size
        return float((size.prod() * len(self.cleaned.dead) / pairs) ** (1 / len(size)))

    @cached_property
    def instrument(self) -> SavedInstrument:
        """The saved one, or else one that is learned in this medium."""
        if self.loaded:
            return self.loaded
        few = self.thinned(DETECTORS)
        scan, options, band = few.cleaned.scan, self.cleaned.options, self.band
        largest = scan.medium.speed / (PIXELS_A_WAVE * band.high)
        pixel = max(scan.medium.speed / (2 * band.top), min(few.affordable_pixel(PAIRS), largest))
        known = Instrument(band, impulse_response=_given_response(options, scan.impulse_response))
        found = calibration.learn(few.scanner(known, pixel), few.cleaned.examples(FRAMES), options)
        return SavedInstrument.of(replace(found.instrument, band=band), scan, found.doubts)

    def as_2d_wave(self) -> "Pilot | None":
        """With that for its instrument, unless it has it, or the user or the file rules it out."""
        options, instrument = self.cleaned.options, self.instrument.instrument
        stated = (options.phase, options.slope, options.latency, instrument.impulse_response)
        is_stated = self.loaded or any(value is not None for value in stated)
        if is_stated or (self.has_ideal_instrument and self.has_2d_pulse):
            return None
        wave = SavedInstrument.of(calibration.as_2d_wave(instrument), self.cleaned.scan, [])
        return replace(self, loaded=wave)

    @property
    def has_2d_pulse(self) -> bool:
        """That of a 2D wave, with no curve of phase that could excuse a speed."""
        return not self.instrument.filter and self.instrument.slope == calibration.SLOPE_2D

    @property
    def has_ideal_instrument(self) -> bool:
        """With no latency and no filter, which could stand in for a wrong speed."""
        instrument = self.instrument.instrument
        return instrument.filter is None and not instrument.latency
