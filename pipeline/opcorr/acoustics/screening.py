"""What a scan's first frame shows of its channels and its band, before any image is made."""

from dataclasses import dataclass

import numpy as np

from opcorr.acoustics import channels
from opcorr.acoustics.grid import Grid
from opcorr.acoustics.instrument import ROLL_OFF, Band
from opcorr.acoustics.layout import choose_pixel, image_view
from opcorr.acoustics.scan import ESTIMATED, GIVEN, Scan
from opcorr.acoustics.scanner import arrivals
from opcorr.acoustics.spectrum import signal_band
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.io.frames import selected

# Linear probes are built with a pitch of about one wavelength at their centre frequency.
WAVES_A_PITCH = 1.5
MAX_LISTED = 12


def origin(value: object) -> str:
    return ESTIMATED if value is None else GIVEN


def _dead(scan: Scan, frame: np.ndarray, given: str | None) -> np.ndarray:
    if given is None:
        return channels.dead_channels(frame, scan.detectors)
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
        return np.asarray(frame - (channels.offsets(frame) if given is None else given))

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
    outline = Grid.covering(view, view.size.min() / 256)
    seen = arrivals(outline, scan.detectors, scan.medium, scan.timing, mute)
    dead = _dead(scan, frame[seen], options.dead_channels)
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
