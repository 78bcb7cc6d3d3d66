"""What a scan's first frame shows of its channels and its band, before any image is made."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from opcorr.acoustics import channels
from opcorr.acoustics.grid import Grid, View
from opcorr.acoustics.instrument import ROLL_OFF, Band
from opcorr.acoustics.layout import choose_pixel, image_view
from opcorr.acoustics.scan import ESTIMATED, GIVEN, Scan
from opcorr.acoustics.scanner import arrivals
from opcorr.acoustics.spectrum import FEWEST_STRETCHES, SEGMENT, noise_power, signal_band
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.evaluation.fit import noise_sigma
from opcorr.io.frames import selected

# Linear probes are built with a pitch of about one wavelength at their centre frequency.
WAVES_A_PITCH = 1.5
MOSTLY_INSIDE = 0.7  # of the signal's energy
MAX_LISTED = 12


def origin(value: object) -> str:
    return ESTIMATED if value is None else GIVEN


def _outline(view: View) -> Grid:
    return Grid.covering(view, view.size.min() / 256)


def named_channels(scan: Scan, given: str) -> np.ndarray:
    """The places, in the scan's sequence, of channels that are named by the file's numbers."""
    named = (
        [] if given == "none" else selected(given, scan.frames.size("sensor"), "--dead-channels")
    )
    return np.flatnonzero(np.isin(scan.frames.channels, named))


def listing(indices: np.ndarray) -> str:
    shown = ", ".join(map(str, np.sort(indices)[:MAX_LISTED])) or "none"
    return shown + f" and {len(indices) - MAX_LISTED} more" * (len(indices) > MAX_LISTED)


@dataclass(frozen=True, eq=False)
class Screened:
    """A scan without its dead channels, and how to mend each of its frames."""

    scan: Scan
    options: ReconstructOptions
    mute: float  # the time before which samples are left out
    seen: slice  # the samples that sound from the view can reach
    notes: str

    def mended(self, frame: np.ndarray) -> np.ndarray:
        """Without offsets and clipping, for any of the scan's channels."""
        frame = frame.copy()
        if not self.options.keep_clipped:
            frame[self.seen] = channels.declipped(frame[self.seen])
        given = self.options.offsets
        frame -= channels.offsets(frame) if given is None else given
        return -frame if self.options.negate else frame

    def noise(self, frame: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The power of a mended frame's noise, as a function of the frequency in Hz."""
        timing = self.scan.timing
        record = frame[timing.between(self.mute, self.mute).start :]
        if len(record) < FEWEST_STRETCHES * SEGMENT:
            return lambda frequencies: np.full_like(frequencies, noise_sigma(record) ** 2)
        return lambda frequencies: noise_power(record, frequencies * timing.dt)

    def sources(self, view: View) -> View:
        """The view, or all that the array looks at, if much of the signal comes from outside."""
        scan = self.scan
        outer = view.joined(replace(scan, region=scan.stated_region).view)
        travelled = scan.timing.times[1:, None] * scan.medium.speed
        # Differences drop the slow drift, which comes from no source.
        energy = np.diff(scan.example / np.abs(scan.example).max(), axis=0) ** 2
        energy[scan.timing.times[1:] < self.mute] = np.nan
        energy -= np.nanquantile(energy.mean(axis=1), 0.2)
        heard = []
        for region in (view, outer):
            outline = _outline(region)
            nearest, farthest = np.multiply(
                outline.distances(scan.detectors.positions), outline.pixel
            )
            heard.append(np.nansum(energy, where=(travelled >= nearest) & (travelled <= farthest)))
        return outer if heard[0] < MOSTLY_INSIDE * heard[1] else view

    def band(self) -> Band:
        timing, detectors = self.scan.timing, self.scan.detectors
        if self.options.band:
            low, high = self.options.band
            if low >= 0.5 / timing.dt / (1 + ROLL_OFF):
                raise InputError(f"--band lies above what {1e-6 / timing.dt:g} MHz can sample")
            return Band(low, min(high, 0.5 / timing.dt / (1 + ROLL_OFF)))
        first = timing.between(self.mute, self.mute).start
        seen = slice(self.seen.start - first, self.seen.stop - first)
        resolved = WAVES_A_PITCH * self.scan.medium.speed / detectors.pitch
        record = self.mended(self.scan.example)[first:]
        return signal_band(record, seen, timing.dt, resolved if detectors.is_straight else np.inf)


def screen(scan: Scan, options: ReconstructOptions) -> Screened:
    frame, view = scan.example, image_view(scan, options.pixel)
    mute = (channels.spike_end(frame, scan.timing) or 0.0) if options.mute is None else options.mute
    seen = arrivals(_outline(view), scan.detectors, scan.medium, scan.timing, mute)
    if options.dead_channels is None:
        dead = channels.dead_channels(frame[seen], scan.detectors)
    else:
        dead = named_channels(scan, options.dead_channels)
    live = np.setdiff1d(np.arange(len(scan.detectors)), dead)
    if len(live) < 4:
        raise InputError(f"only {len(live)} channel(s) carry a signal from the view; it takes 4")
    offsets = np.abs(channels.offsets(frame) if options.offsets is None else options.offsets).max()
    clipped = channels.clipped_samples(frame[seen][:, live]).mean()
    treatment = "kept" if options.keep_clipped else "interpolated"
    spike = f"the first {mute * 1e6:.3g} µs are left out" if mute else "none"
    notes = (
        f"channel offsets: up to {offsets:.4g} taken off ({origin(options.offsets)})\n"
        f"laser spike: {spike} ({origin(options.mute)})\n"
        f"dead channels: {listing(scan.frames.channels[dead])} ({origin(options.dead_channels)})\n"
        f"clipped samples: {f'{clipped:.2%}, {treatment}' if clipped else 'none'}"
    )
    return Screened(scan.with_sensors(live), options, mute, seen, notes)


def ideal_pixel(scan: Scan, options: ReconstructOptions) -> float:
    """The pixel size for an operator with no band of its own: stated, a map's, or estimated."""
    if stated := options.pixel or scan.pixel:
        return stated
    if scan.medium.shape:
        return float(image_view(scan).size[0] / scan.medium.shape[1])
    return choose_pixel(scan, None, scan.medium.speed / (2 * screen(scan, options).band().top))[0]
