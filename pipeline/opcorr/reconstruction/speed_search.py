"""Short trials of one sound speed, for everything or for a body in water."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opcorr.acoustics.instrument.body import Body, distance_to_outline
from opcorr.acoustics.instrument.speed_fit import (
    QUICK_STEPS,
    Outcome,
    SpeedFit,
    Turn,
)
from opcorr.acoustics.waves.adjustable import map_grid
from opcorr.acoustics.waves.response import Band
from opcorr.reconstruction.pilot import Pilot

QUICK, CAREFUL, FINE = 2e6, 5e6, 1.2e7  # pairs of pixel and detector
FEW_DETECTORS, DETECTORS = 80, 250  # that a quick search needs, and any other on the whole band
FEWEST_PIXELS = 32  # along the longer side
STRONG_BAND = 0.7  # of a scan's band: little signal lies above
LOWEST = 0.1  # of the highest frequency. From all sides, lower ones fit at any speed
EXCESSES = np.linspace(-0.12, 0.12, 9)  # of slowness
FINE_EXCESSES = np.linspace(-0.12, 0.12, 33)
NEARBY = np.linspace(-0.02, 0.02, 3)
PEAKS = 2  # of the focus, that are solved for
NOTABLE = 0.025  # from one side, a smaller change of speed may be the trial's own error
A_LITTLE_BETTER = 0.98  # of the error on left-out detectors
BEYOND = 0.004  # the share of an image's energy that lies outside each side of an outline
SKIN_BENDS = (0, 20, 45)  # degrees by which the skin may turn away from an array on one side

Media = Callable[[float], Body | float]  # for each excess of slowness


class Best(NamedTuple):
    excess: float
    outcome: Outcome


def uniform(excess: float) -> float:
    return 1 + excess


class Search:
    """On `share` of the band that so many pairs can carry, in the water of `pilot`.

    The instrument is that of `learned`. Its latency may stand for a wrong speed, so each trial has
    to find that again, unless the instrument is a saved one, or `is_final` and ideal.
    """

    def __init__(
        self,
        pilot: Pilot,
        learned: Pilot,
        pairs: float,
        share: float = 1.0,
        is_final: bool = False,
    ) -> None:
        options, instrument = pilot.cleaned.options, learned.instrument.instrument
        self.surround = pilot.cleaned.scan.detectors.surround
        pilot = pilot.thinned(FEW_DETECTORS if pairs <= QUICK else round(DETECTORS * share))
        speed, band = pilot.cleaned.scan.medium.speed, instrument.band
        pixel = max(pilot.affordable_pixel(pairs), speed / (2 * STRONG_BAND * band.high)) / share
        pixel = min(pixel, speed / (4 * band.low or 1), pilot.sources.size.max() / FEWEST_PIXELS)
        if self.surround:
            high = min(band.high, speed / (2 * pixel))
            instrument = replace(instrument, band=Band(max(band.low, LOWEST * high), band.high))
        is_known = (is_final and learned.has_ideal_instrument) or pilot.loaded is not None
        self.turns_phase = not is_known and options.phase is None
        self.turns_latency = not is_known and options.latency is None and self.surround
        self.as_learned = Turn(0.0, instrument.latency * self.turns_latency)
        instrument = replace(instrument, latency=instrument.latency - self.as_learned.latency)
        scanner, self.cells = pilot.scanner(instrument, pixel), map_grid(pilot.sources)
        self.fit = SpeedFit(scanner, pilot.cleaned.example, (self.turns_phase, self.turns_latency))

    def outlines(self, image: np.ndarray) -> list[Body]:
        """Around an image, or from one side some shapes of skin before it."""
        lateral, depth = self.fit.delays.detectors.positions.mean(0) - self.cells.view.centre
        sides = [np.arctan2(depth, lateral) + np.radians(np.linspace(-n, n, 7)) for n in SKIN_BENDS]
        if self.surround:
            sides = [np.radians(np.arange(0, 360, 10))]
        grid, cells = self.fit.grid, self.cells
        return [Body(cells, distance_to_outline(image, grid, cells, n, BEYOND)) for n in sides]

    def least(self, media: Media, excesses: np.ndarray, steps: int = QUICK_STEPS) -> Best:
        """Of evenly spaced trials, and of the vertex of a parabola through the best three."""

        def tried(excess: float) -> Best:
            return Best(float(excess), self.fit.tried(media(excess), Turn(), steps))

        found = list(map(tried, excesses))
        errors = [best.outcome.left_out for best in found]
        if 0 < (at := int(np.argmin(errors))) < len(errors) - 1:
            before, least, after = errors[at - 1 : at + 2]
            shift = (before - after) / (2 * (before - 2 * least + after) or 1.0)
            return tried(excesses[at] + shift * (excesses[1] - excesses[0]))
        return found[at]

    def best(self, media: Media) -> Best:
        """Opposite views agree in a narrow range of speeds, which a first step shows."""
        from scipy.ndimage import maximum_filter1d

        if not self.surround:
            return self.least(media, EXCESSES)
        focused = [(*self.fit.focus(media(n)), float(n)) for n in FINE_EXCESSES]
        heights = [height for height, _, _ in focused]
        peaks = [focused[n] for n in np.flatnonzero(heights == maximum_filter1d(heights, 3))]
        found = [Best(n, self.fit.tried(media(n), turn)) for _, turn, n in sorted(peaks)[-PEAKS:]]
        return min(found, key=lambda best: best.outcome.left_out)
