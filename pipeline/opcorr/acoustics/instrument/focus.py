"""Finding the sound speed that focuses the image."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from opcorr.acoustics.files.interpretation import scan_from
from opcorr.acoustics.files.scan import Recording, Scan, image_view
from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.instrument.cleaning import clean
from opcorr.acoustics.instrument.spectrum import band_of
from opcorr.acoustics.waves.delays import Delays
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.acoustics.waves.response import Band
from opcorr.config.options import ReconstructOptions

log = logging.getLogger(__name__)

SPEEDS = np.arange(1350.0, 1701.0, 10.0)  # m/s: from fat to skin
MAX_SIDES = {2: 384, 3: 64}  # pixels, by the number of axes
MOST_DETECTORS = 1024
UPSAMPLING = 4
DISTINCT = 1.03  # the sharpness must fall by this factor on both sides of its peak


def _focused(scan: Scan, options: ReconstructOptions, device: torch.device) -> tuple[float, bool]:
    """The speed that makes the envelope of delay-and-sum sparsest, and whether clearly so.

    Sharpness is the L2 norm over the L1 norm. A higher moment would prefer the caustics that curved
    vessels throw at a wrong speed.
    """
    cleaned, view = clean(scan, options), image_view(scan, options.pixel)
    rank, step = scan.detectors.rank, math.ceil(len(scan.detectors) / MOST_DETECTORS)
    cleaned = cleaned.without(cleaned.dead | (np.arange(len(scan.detectors)) % step > 0))
    timing, detectors = scan.timing, cleaned.scan.detectors
    pixel = max(scan.medium.speed / (2 * band_of(cleaned).high), view.size.max() / MAX_SIDES[rank])
    high = scan.medium.speed / (2 * pixel)
    frame = cleaned.example
    # What all channels share would focus at a ring's centre, whatever the speed.
    frame = (frame - frame.mean(axis=1, keepdims=True)) * (timing.times >= cleaned.mute)[:, None]
    gain = Band(high / 5, high).gain(np.fft.rfftfreq(timing.samples, timing.dt))
    spectrum = np.fft.rfft(frame / (np.abs(frame).max() or 1.0), axis=0).T * gain
    analytic = torch.fft.ifft(
        torch.from_numpy(spectrum).to(torch.complex64), UPSAMPLING * timing.samples
    )
    signals = torch.view_as_real(analytic).movedim(-1, 0).to(device)
    grid, middle = Grid.covering(view, pixel), detectors.positions.mean(axis=0)

    def sharpness(speed: float) -> float:
        # A faster medium puts each source farther away. The pixels follow, so none leaves the view.
        stretch = speed / scan.medium.speed
        moved = Grid(grid.shape, stretch * pixel, tuple(middle + stretch * (grid.origin - middle)))
        delays = Delays(moved, detectors, Medium(), 3, options.directivity or 0).to(device)
        arrival = delays.times * moved.pixel / speed + (options.latency or 0.0) - timing.t0
        samples = torch.from_numpy(np.rint(arrival / timing.dt * UPSAMPLING)).long().to(device)
        recorded = (samples >= 0) & (samples < signals.shape[2])
        power = (
            delays.adjoint(signals[:, :, samples * recorded] * recorded).double().square().sum(0)
        )
        return float((power.mean() / power.sqrt().mean() ** 2).nan_to_num(0.0))

    scores = np.array([sharpness(speed) for speed in SPEEDS])
    peak = int(scores.argmax())
    best = float(max(SPEEDS[peak] + np.arange(-8, 9, 2), key=sharpness))
    return best, scores[peak] > DISTINCT * max(scores[: peak + 1].min(), scores[peak:].min())


def focused_scan(
    recording: Recording,
    options: ReconstructOptions,
    device: torch.device,
    improved: Callable[[Scan], Scan] = lambda scan: scan,
) -> Scan:
    """The recording's scan, with its sound speed found if the options ask for that.

    `improved` may replace the sharpest speed with one that it has better evidence for.
    """
    scan = scan_from(recording, options, Acoustics())
    if options.learned_speed != "auto":
        return scan
    best, is_distinct = _focused(scan, options, device)
    scan = improved(replace(scan, medium=replace(scan.medium, sound_speed=best)))
    if not is_distinct and scan.medium.speed == best:
        log.warning(
            "warning: no sound speed from %g to %g m/s gives a distinct focus, so %g m/s is a "
            "guess. Give the value with --sound-speed.",
            *SPEEDS[[0, -1]],
            best,
        )
    return scan
