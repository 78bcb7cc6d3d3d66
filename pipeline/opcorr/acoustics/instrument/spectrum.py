"""The band that a scan's signal occupies, and its noise."""

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.files.scan import Scan
from opcorr.acoustics.instrument.cleaning import Cleaned, clean
from opcorr.acoustics.waves.response import ROLL_OFF, Band
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.evaluation.fit import any_noise_sigma

# Linear probes are built with a pitch of about one wavelength at their centre frequency.
WAVES_A_PITCH = 1.5
SEGMENT = 128  # samples
FEWEST_STRETCHES = 4  # of that length, for one of them to be quiet
LOW_EDGE, HIGH_EDGE = 0.1, 0.01  # of the power at the band's centre
CLEAR = 0.5  # of the noise's power
FADED_EDGE, FAINTEST_EDGE = 0.03, 1e-3
SMOOTHING = 1.2  # the power is averaged from f / this to f x this


def _power(segments: np.ndarray | Tensor) -> np.ndarray:
    """The power density of [..., time, sensor], averaged over the sensors."""
    # A flat top, so that signals near either end count too.
    window = np.minimum(1, 4 * np.hanning(segments.shape[-2] + 2)[1:-1, None])
    values = torch.as_tensor(segments)
    centred = (values - values.mean(-2, keepdim=True)).float()
    spectra = torch.fft.rfft(centred * torch.from_numpy(window).to(centred), dim=-2)
    power = (spectra.real**2 + spectra.imag**2).mean(-1)
    return np.asarray(power.numpy(force=True) / (window**2).sum())


def _smoothed(power: np.ndarray) -> np.ndarray:
    index, total = np.arange(len(power)), np.concatenate([[0], np.cumsum(power, dtype=float)])
    first = (index / SMOOTHING).astype(int)
    last = np.minimum(np.ceil(index * SMOOTHING).astype(int) + 1, len(power))
    return np.asarray((total[last] - total[first]) / (last - first))


def noise_power(record: np.ndarray | Tensor, frequencies: np.ndarray) -> np.ndarray:
    """The noise's power at each frequency: that of the quietest stretch, since signals pass.

    `frequencies` are in cycles a sample. In a record with too few stretches it counts as white.
    """
    count = len(record) // SEGMENT
    if count < FEWEST_STRETCHES:
        sigma = any_noise_sigma(torch.as_tensor(record).numpy(force=True))
        return np.full_like(frequencies, sigma**2)
    stretches = _power(record[: count * SEGMENT].reshape(count, SEGMENT, -1))
    quietest = np.min([_smoothed(power) for power in stretches], axis=0)
    return np.asarray(np.interp(frequencies, np.fft.rfftfreq(SEGMENT), quietest))


def _holds_edges(strength: np.ndarray) -> np.ndarray:
    """True at each frequency that is strong beside those just below it.

    `strength` is power times frequency squared, which is what delay-and-sum shows of an object.
    Judged against the whole spectrum, large smooth objects would outweigh small ones.
    """
    nearby = np.array([strength[n // 4 : n + 1].max() for n in range(len(strength))])
    return np.asarray((strength > FADED_EDGE * nearby) & (nearby > FAINTEST_EDGE * strength.max()))


def signal_band(record: np.ndarray, seen: slice, dt: float, resolved: float = np.inf) -> Band:
    """The band around the strongest octave of `record[seen]`, [time, sensor].

    `resolved` is the highest frequency that the detectors' spacing suits. A band is followed
    beyond it only if it peaks there.
    """
    record = record / (np.abs(record).max() or 1.0)
    cycles = np.fft.rfftfreq(len(record[seen]))
    frequencies, noise = cycles / dt, noise_power(record, cycles)
    excess = np.maximum(_smoothed(_power(record[seen])) - 1.2 * noise, 0)
    octaves = excess * frequencies
    centre = int(np.where(frequencies <= resolved, octaves, 0).argmax())
    while centre + 1 < len(octaves) and octaves[centre + 1] > octaves[centre]:
        centre += 1
    lowest, highest = frequencies[1] / 2, 0.5 / dt / (1 + ROLL_OFF)
    if not centre:  # nothing stands out of the noise
        return Band(lowest, min(highest, max(resolved, 4 * lowest)))
    weak = np.flatnonzero(excess[1:centre] < LOW_EDGE * excess[centre])
    faded = np.flatnonzero(excess[centre:] < HIGH_EDGE * excess[centre])
    high = frequencies[centre + faded[0]] if len(faded) else highest
    usable = (excess > CLEAR * noise) & (frequencies <= resolved)
    high = max(high, frequencies[_holds_edges(octaves * frequencies * usable)].max(initial=0))
    high = min(high, highest, max(resolved, 1.5 * frequencies[centre]))
    low = frequencies[1 + weak[-1]] if len(weak) else lowest
    return Band(float(min(low, high / 4)), float(high))


def band_of(cleaned: Cleaned, saved: Band | None = None) -> Band:
    """The band as it is given or saved, or else as the first frame with a signal shows it."""
    timing, detectors = cleaned.scan.timing, cleaned.scan.detectors
    if known := cleaned.options.band or saved:
        low, high = known
        if low >= 0.5 / timing.dt / (1 + ROLL_OFF):
            name = "--band" if cleaned.options.band else "the instrument's band"
            raise InputError(f"{name} lies above what {1e-6 / timing.dt:g} MHz can sample")
        return Band(low, min(high, 0.5 / timing.dt / (1 + ROLL_OFF)))
    first = timing.between(cleaned.mute, cleaned.mute).start
    seen = slice(cleaned.seen.start - first, cleaned.seen.stop - first)
    resolved = WAVES_A_PITCH * cleaned.scan.medium.speed / detectors.pitch
    record = cleaned.example[first:]
    band = signal_band(record, seen, timing.dt, resolved if detectors.is_straight else np.inf)
    # Faint low frequencies fill solid shapes, but from one side they cannot be told from clutter.
    lowest = 0.5 / timing.dt / (seen.stop - seen.start)
    return band._replace(low=min(band.low, lowest)) if detectors.surround else band


def noise_of(cleaned: Cleaned, frame: np.ndarray | Tensor, frequencies: np.ndarray) -> np.ndarray:
    """The power of a mended frame's noise at some frequencies, in Hz."""
    timing = cleaned.scan.timing
    record = frame[timing.between(cleaned.mute, cleaned.mute).start :]
    return noise_power(record, frequencies * timing.dt)


def live_band(scan: Scan, options: ReconstructOptions) -> Band:
    cleaned = clean(scan, options)
    return band_of(cleaned.without(cleaned.dead))
