"""Faults of a scanner's channels: offsets, the laser's spike, dead channels and clipping.

A function takes one frame [time, sensor], or a tensor of several.
"""

from itertools import pairwise

import numpy as np
from torch import Tensor

from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.timing import Timing

SPIKE_WITHIN = 6e-7  # s after the laser pulse, in which sound travels under 1 mm
SPIKE_HEIGHT = 2.0  # times anything that later reaches most channels at once
NEIGHBOURS = 17
QUIET, LOUD = 0.1, 10.0  # a dead channel's strength, against that of its neighbours
SILENT = 0.02  # the same against all channels, for a block too wide for its neighbours to show
ABRUPT = 0.4  # of the mean strength: a channel this strong cannot truly border on silence
CLIPPED_RUNS = 8  # flat tops at an extreme value that chance does not explain
FEWEST_CHANNELS, STRETCHES, BEYOND_CHANCE = 16, 8, 4.5  # the last in standard errors
MIN_BLANK = 4  # samples
DECLIP_ROUNDS, MAX_DECLIPPED, MAX_OVERSHOOT = 6, 300, 4.0


def offsets(frame: np.ndarray) -> np.ndarray:
    return np.asarray(np.median(frame, axis=0))


def medians(frames: Tensor) -> Tensor:
    """`offsets` of a batch, as [batch, 1, sensor]. torch's own median is the lower middle value."""
    lower, upper = (sign * (sign * frames.mT).contiguous().median(2).values for sign in (1, -1))
    return lower.lerp(upper, 0.5)[:, None]


def spike_end(frame: np.ndarray, timing: Timing, first_sound: float = 0.0) -> float | None:
    """The time at which the laser's spike has rung down, if there is one.

    A flat layer such as skin also reaches most channels at once. But a spike begins with the pulse,
    or before the `first_sound` from the view, and then only dies away.
    """
    fired, tenth = timing.between(0, 0).start, max(4, timing.samples // 10)
    level = np.median(np.abs(frame - offsets(frame)), axis=1)[fired:]
    early = min(timing.between(0, max(SPIKE_WITHIN, first_sound)).stop - fired, tenth)
    if not 0 < early < len(level) or SPIKE_HEIGHT * level[:early].max() <= level.max():
        return None
    # What is louder than all that follows it, after a pause as long as all before it, is sound.
    crests = np.flatnonzero(level == np.maximum.accumulate(level[::-1])[::-1])
    sounds = crests[1:][crests[1:] > np.maximum(2 * crests[:-1], early)]
    later = min(2 * tenth, (early + len(level)) // 2, *sounds[:1])
    if not len(loud := np.flatnonzero(level[:later] > SPIKE_HEIGHT * level[later:].max())):
        return None
    return float(timing.times[fired + min(later, loud[-1] + 1 + (loud[-1] - loud[0] + 1) // 2)])


def dead_channels(frame: np.ndarray, detectors: Detectors) -> np.ndarray:
    """The indices of channels far quieter or louder than those around them."""
    strength = frame.std(axis=0)
    nearby = np.median(strength[detectors.neighbours(NEIGHBOURS)], axis=1)
    faint = strength <= np.maximum(QUIET * nearby, SILENT * np.median(strength))
    return np.flatnonzero(faint | (strength > LOUD * np.maximum(nearby, np.median(strength))))


def clipped_samples(frame: np.ndarray) -> np.ndarray:
    """True where the record stays at its highest or its lowest value."""
    clipped = np.zeros(frame.shape, bool)
    for limit in (frame.min(), frame.max()):
        at_limit = frame == limit
        at_limit &= at_limit.mean(axis=0) < 0.5  # or it is the channel's level of rest
        if (at_limit[1:] & at_limit[:-1]).sum() >= CLIPPED_RUNS:
            clipped |= at_limit
    return clipped


def maybe_clipped(frames: Tensor) -> list[int]:
    """The frames of a batch that reach an extreme value often enough to be worth a look."""
    limits = frames.amin((1, 2), keepdim=True), frames.amax((1, 2), keepdim=True)
    low, high = ((frames == limit).sum((1, 2)) for limit in limits)
    return (low.maximum(high) > CLIPPED_RUNS).nonzero()[:, 0].tolist()


def declipped(frame: np.ndarray) -> np.ndarray:
    """The frame with the likeliest values in each flat top, for a signal of its own spectrum."""
    clipped = clipped_samples(frame)
    if not clipped.any():
        return frame
    rest, size = offsets(frame), 2 * len(frame)
    recorded = frame - rest
    mended, counts = recorded.copy(), clipped.sum(axis=0)
    for _ in range(DECLIP_ROUNDS):  # clipping distorts the spectrum too, less so each round
        spectra = np.fft.rfft(mended, size, axis=0)
        power = (np.abs(spectra) ** 2).mean(axis=1)
        surprise = 1 / (power + 1e-6 * power.max())
        kernel, slopes = np.fft.irfft(surprise), np.fft.irfft(surprise[:, None] * spectra, axis=0)
        for sensor in np.flatnonzero((counts > 0) & (counts <= MAX_DECLIPPED)):
            lost = np.flatnonzero(clipped[:, sensor])
            change = np.linalg.solve(kernel[lost[:, None] - lost], slopes[lost, sensor])
            # The true value lies beyond the limit, and a long gap must not run away.
            bounds = np.sort(recorded[lost, sensor] * np.array([[1], [MAX_OVERSHOOT]]), axis=0)
            mended[lost, sensor] = (mended[lost, sensor] - change).clip(*bounds)
    return np.asarray(mended + rest)


def has_noise(frame: np.ndarray) -> bool:
    """Whether a frame changes from nearly every sample to the next, even where it is quietest."""
    steps = np.abs(np.diff(frame, axis=0))[~clipped_samples(frame)[1:]]
    return bool(steps.size and np.quantile(steps, 0.3) > 1e-4 * np.ptp(frame))


def gaps(frame: np.ndarray) -> np.ndarray:
    """The indices of channels that fall silent between loud ones, for detectors in sequence.

    This is stricter than `dead_channels`: in a short simulated record, silence can be true.
    """
    strength = frame.std(axis=0)
    loud = np.flatnonzero(strength >= ABRUPT * strength.mean())
    dead: list[int] = []
    for before, after in pairwise([-1, *loud, len(strength)]):
        borders = [strength[index] for index in (before, after) if 0 <= index < len(strength)]
        run = np.arange(before + 1, after)
        limit = QUIET * min(borders) if len(borders) == 2 else 0
        if 0 < len(run) <= len(strength) / 4 and strength[run].max() <= limit:
            dead += run.tolist()
    return np.array(dead, int)


def _normalised(frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel with a norm of 1, and its energy before."""
    traces = frame - frame.mean(axis=0)
    traces /= np.abs(traces).max() or 1.0
    energy = np.square(traces).sum(axis=0).clip(min=1e-30)
    return traces / np.sqrt(energy), energy


def _likeness_to_next(traces: np.ndarray, lag: int) -> np.ndarray:
    """Each channel's best correlation with the next, within `lag` samples. The row wraps round."""
    spectra = np.fft.rfft(traces, 2 * len(traces), axis=0)
    lags = np.arange(-(lag := min(lag, len(traces))), lag + 1)
    return np.asarray(np.fft.irfft(np.roll(spectra, -1, 1) * spectra.conj(), axis=0)[lags].max(0))


def out_of_order(frame: np.ndarray, lag: int) -> bool:
    """Whether channels resemble some other channel far more than the next one."""
    traces, energy = _normalised(frame)
    best = np.average((traces.T @ traces - 2 * np.eye(len(energy))).max(axis=1), weights=energy)
    weights = np.sqrt(energy[1:] * energy[:-1])
    next_one = np.average(_likeness_to_next(traces, lag)[:-1], weights=weights)
    return bool(best > 0.5 and next_one < min(0.7, 2 * best - 1))


def seam(frame: np.ndarray, lag: int) -> int:
    """The channel that least follows the one before it, if the first follows the last better.

    Then it may be the true first. Otherwise this is 0.
    """
    likeness = _likeness_to_next(_normalised(frame)[0], lag)
    is_seam = likeness[-1] > (likeness.min() + np.median(likeness)) / 2
    is_seam &= 1 - likeness.min() > 2 * (1 - np.quantile(likeness, 0.1))
    return int(likeness.argmin() + 1) % len(likeness) if is_seam else 0


def blank_stretch(frame: np.ndarray) -> range | None:
    """Samples that are zero in every channel, between some that are clearly not."""
    loudest = np.abs(frame).max(axis=1)
    heard = np.flatnonzero(loudest)
    for before, after in pairwise(heard):
        if after - before > MIN_BLANK and loudest[[before, after]].max() > SILENT * loudest.max():
            return range(before + 1, after)
    return None


def has_signal(frame: np.ndarray) -> bool:
    """Whether the loudness changes with time, or neighbours agree, by more than chance allows."""
    traces, count = _normalised(frame)[0], frame.shape[1]
    if count < FEWEST_CHANNELS or len(frame) < 4 * STRETCHES:
        return True
    loudness = [np.square(part).mean(axis=0) for part in np.array_split(traces, STRETCHES)]
    evidence = (loudness - np.mean(loudness, axis=0))[:, 1:]
    evidence = np.vstack([evidence, (traces[:, 1:] * traces[:, :-1]).sum(axis=0)])
    errors = evidence.std(axis=1, ddof=1) / np.sqrt(count - 1)
    return bool((np.abs(evidence.mean(axis=1)) > BEYOND_CHANCE * errors).any())
