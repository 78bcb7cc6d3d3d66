"""Finding the faults of a scan's channels in its first frame, and mending them in every frame."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.files.scan import ESTIMATED, GIVEN, Scan, image_view
from opcorr.acoustics.geometry.grid import Grid, View
from opcorr.acoustics.geometry.timing import Timing, resample
from opcorr.acoustics.instrument import channels
from opcorr.acoustics.instrument.offsets import fitted_offsets, may_have_offsets
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.acoustics.waves.scanner import arrivals
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.io.frames import selected
from opcorr.operators.base import Operator

log = logging.getLogger(__name__)

MAX_LISTED = 12
MUCH_CLIPPED = 0.002

Elements = list[tuple[float, float]]  # the gain and the delay, in s, of each of a file's channels


def origin(value: object) -> str:
    return ESTIMATED if value is None else GIVEN


def outline(view: View) -> Grid:
    return Grid.covering(view, view.size.min() / 256)


@dataclass(frozen=True)
class IdealDetectors:
    """A problem whose detectors hear all frequencies, and which the scan's frames are fitted to."""

    acoustics: Acoustics
    operator: Callable[[], Operator]  # a linear one for it, which judges offsets
    timing: Timing  # of the frames
    # The scan's channel for each of its detectors.
    order: np.ndarray | slice = field(default_factory=lambda: slice(None))
    masks_late_start: bool = True  # or else the time before the record counts as silence

    def data(self, frames: np.ndarray) -> np.ndarray:
        grid, timing = self.acoustics, self.timing
        return resample(frames[:, :, self.order], timing.dt, timing.t0, grid.interval, grid.samples)


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A scan, and how to mend its frames."""

    scan: Scan
    options: ReconstructOptions
    dead: np.ndarray  # true for each such channel
    mute: float  # the time before which samples are left out
    seen: slice  # the samples that sound from the view can reach
    declips: bool
    offsets: np.ndarray | float | None  # None takes each frame's own medians
    notes: str = ""
    elements: np.ndarray | None = None

    def mended(self, frames: np.ndarray) -> np.ndarray:
        return self.mended_on(torch.device("cpu"), frames).numpy()

    def mended_on(self, device: torch.device, frames: np.ndarray) -> Tensor:
        """Frames [batch, time, sensor] without clipping, offsets, a spike or a wrong sign."""
        values, timing = torch.from_numpy(np.ascontiguousarray(frames)), self.scan.timing
        values = values.to(device, copy=True)
        for index in channels.maybe_clipped(values[:, self.seen]) if self.declips else ():
            values[index, self.seen] = torch.tensor(channels.declipped(frames[index, self.seen]))
        offsets = channels.medians(values) if self.offsets is None else np.asarray(self.offsets)
        values -= torch.as_tensor(offsets).to(values)
        if self.mute:  # a resampler would carry a spike past the samples that are left out
            muted = min(timing.between(self.mute, self.mute).start, timing.samples - 1)
            values[:, :muted] = values[:, muted, None]
        if self.elements is not None:
            gains, delays = torch.from_numpy(self.elements[self.scan.frames.channels].T).to(values)
            traces, rates = values.mT, 2 * np.pi * np.fft.rfftfreq(2 * timing.samples, timing.dt)
            turns = torch.outer(delays, torch.from_numpy(rates).to(values))
            spectra = torch.fft.rfft(torch.cat([traces, traces.flip(2)], 2))
            spectra *= torch.complex(turns.cos(), turns.sin()) / gains[:, None]
            values = torch.fft.irfft(spectra)[..., : timing.samples].mT
        return -values if self.options.negate else values

    def with_elements(self, elements: Elements) -> "Cleaned":
        return replace(self, elements=np.array(elements)) if elements else self

    @cached_property
    def example(self) -> np.ndarray:
        return self.mended(self.scan.example[None])[0]

    def examples(self, most: int) -> np.ndarray:
        """Frames with a signal, evenly spread from the first to the last."""
        frames = self.scan.frames
        count = len(frames.with_signal)
        others = np.linspace(0, count - 1, min(most, count)).round().astype(int)[1:]
        mended = [self.mended(frames.read(frames.with_signal[n])[None])[0] for n in others]
        return np.array([self.example, *mended])

    def without(self, dropped: np.ndarray) -> "Cleaned":
        """Drop some detectors, for an operator that takes any and so needs no mask."""
        scan = self.scan.with_sensors(np.flatnonzero(~dropped))
        return replace(self, scan=scan, dead=self.dead[~dropped])

    def mask(self, ideal: IdealDetectors) -> np.ndarray:
        """Which of an ideal problem's data [time, sensor] were recorded, and are kept."""
        grid, timing = ideal.acoustics, ideal.timing
        first = timing.t0 - timing.dt / 2 if ideal.masks_late_start else 0.0
        rows = np.arange(grid.samples) * grid.interval >= max(first, self.mute)
        if not (used := np.outer(rows, ~self.dead[ideal.order])).any():
            raise InputError("--mute and --dead-channels leave no data")
        return used


def _dead(scan: Scan, given: str | None, found: Callable[[], np.ndarray]) -> np.ndarray:
    """True at each dead channel. `given` names them by the file's numbers."""
    missing = scan.frames.missing
    if given is None:
        return np.isin(np.arange(len(scan.detectors)), found()) | scan.frames.switched_off | missing
    named = (
        [] if given == "none" else selected(given, scan.frames.size("sensor"), "--dead-channels")
    )
    return np.isin(scan.frames.channels, named) | missing


def _gaps(frame: np.ndarray, scan: Scan) -> np.ndarray:
    """Find silent channels. Around a volume the next may lie far away, so neighbours must agree."""
    found = channels.gaps(frame)
    if not scan.is_volume:
        return found
    return np.intersect1d(found, channels.dead_channels(frame, scan.detectors))


def _offsets(cleaned: Cleaned, ideal: IdealDetectors) -> np.ndarray | float:
    used, example = cleaned.mask(ideal), ideal.data(cleaned.example[None])[0]
    rows = np.asarray(used.any(axis=1))
    from_the_pulse = bool(rows[0] and ideal.timing.t0 <= 0)
    if not may_have_offsets(example[used].reshape(rows.sum(), -1), from_the_pulse):
        return 0.0
    operator, offsets = ideal.operator(), np.zeros(len(cleaned.dead))
    mask = torch.from_numpy(used)[None].float().to(operator.device)
    if (fitted := fitted_offsets(operator, example, mask, from_the_pulse)) is not None:
        offsets[ideal.order] = -fitted if cleaned.options.negate else fitted
    return offsets


def _notes(cleaned: Cleaned, clipped: float, lists_all: bool) -> Iterator[str]:
    options, offsets, mute = cleaned.options, cleaned.offsets, cleaned.mute
    largest = np.abs(channels.offsets(cleaned.scan.example) if offsets is None else offsets).max()
    if largest or lists_all:
        yield f"channel offsets: up to {largest:.4g} taken off ({origin(options.offsets)})"
    if mute or lists_all:
        spike = f"the first {mute * 1e6:.3g} µs are left out" if mute else "none"
        yield f"laser spike: {spike} ({origin(options.mute)})"
    if len(dead := np.sort(cleaned.scan.frames.channels[cleaned.dead])) or lists_all:
        shown = ", ".join(map(str, dead[:MAX_LISTED])) or "none"
        more = f" and {len(dead) - MAX_LISTED} more" if len(dead) > MAX_LISTED else ""
        yield f"dead channels: {shown}{more} ({origin(options.dead_channels)})"
    if clipped or lists_all:
        treatment = "interpolated" if cleaned.declips else "kept"
        yield f"clipped samples: {f'{clipped:.2%}, {treatment}' if clipped else 'none'}"


def clean(scan: Scan, options: ReconstructOptions, ideal: IdealDetectors | None = None) -> Cleaned:
    """Find the faults that `options` do not state.

    A real instrument passes no constant and always has noise, so an offset, a spike or a silent
    channel is plainly a fault. For `ideal` detectors each can be true signal, so it must stand out
    further, or win a trial, before it is mended.
    """
    frame, mute, seen = scan.example, options.mute or 0.0, slice(None)
    if ideal:
        dead = _dead(scan, options.dead_channels, partial(_gaps, frame, scan))
        # A clean flat top can lie at the limit too, but then no noise lies around it.
        clipped = channels.clipped_samples(frame).mean() if channels.has_noise(frame) else 0.0
    else:
        view = outline(image_view(scan, options.pixel))
        reached = partial(arrivals, view, scan.detectors, scan.medium, scan.timing)
        if options.mute is None:
            first_sound = scan.timing.times[reached(0.0).start]
            mute = channels.spike_end(frame, scan.timing, first_sound) or 0.0
        seen = reached(mute)
        found = partial(channels.dead_channels, frame[seen], scan.detectors)
        if (live := np.sum(~(dead := _dead(scan, options.dead_channels, found)))) < 4:
            raise InputError(f"only {live} channel(s) carry a signal from the view; it takes 4")
        clipped = channels.clipped_samples(frame[seen][:, ~dead]).mean()
    declips = not options.keep_clipped and bool(clipped or not ideal)
    cleaned = Cleaned(scan, options, dead, mute, seen, declips, options.offsets)
    if ideal and declips and clipped > MUCH_CLIPPED:
        log.warning(
            "warning: %.1f%% of the samples are clipped, and are interpolated.", 100 * clipped
        )
    if ideal and options.offsets is None:
        cleaned = replace(cleaned, offsets=_offsets(replace(cleaned, offsets=0.0), ideal))
    return replace(cleaned, notes="\n".join(_notes(cleaned, clipped, lists_all=not ideal)))
