"""What real detectors and their electronics do to a wave."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.waves.travel_time import bin_gain

ROLL_OFF = 0.2  # the gain falls from 1 to 0 between 80% and 120% of the band's upper edge
TABLE_STEP = 1 / 64  # pixels between the values that a pulse is interpolated from
FFT_SAMPLES = 2**19  # transformed at once


def _falling(frequencies: np.ndarray, start: float, stop: float) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip((stop - frequencies) / (stop - start), 0, 1)) ** 2


class Band(NamedTuple):
    """The two frequencies, in Hz, at which the gain is one half."""

    low: float
    high: float

    @property
    def top(self) -> float:
        """Nothing above this passes."""
        return (1 + ROLL_OFF) * self.high

    def gain(self, frequencies: np.ndarray) -> np.ndarray:
        rising = 1 - 0.5 ** ((frequencies / self.low) ** 2) if self.low else 1.0
        return np.asarray(rising * _falling(frequencies, (1 - ROLL_OFF) * self.high, self.top))

    def __str__(self) -> str:
        return f"{self.low / 1e6:.3g} to {self.high / 1e6:.3g} MHz"


@dataclass(frozen=True, eq=False)
class Instrument:
    """A pixel at distance r gives the pulse (k / 2 pi r)^slope e^(i phase) / 2, lengths in pixels.

    Slope 1/2 and phase 45° is the far field of the 2D wave equation. Slope 1 and phase 90° is a
    sheet, one pixel thick, that radiates in 3D. Inverted polarity adds 180°.
    """

    band: Band
    phase: float = 45.0
    slope: float = 0.5
    directivity: int = 0  # the power of the cosine of the angle of incidence
    latency: float = 0.0  # s by which the electronics delay a pulse
    filter: np.ndarray | None = None  # rows of frequencies, gains, and further phases in radians
    impulse_response: np.ndarray | None = None  # centred, and sampled like the data

    def measured_gain(self, frequencies: np.ndarray, dt: float) -> np.ndarray:
        """The impulse response's spectrum, with a peak of 1."""
        if self.impulse_response is None:
            return np.ones_like(frequencies)
        count = len(self.impulse_response)
        size = max(4096, 2 * count)
        padded = np.roll(np.pad(self.impulse_response, (0, size - count)), -(count // 2))
        spectrum = np.fft.rfft(padded)
        return np.interp(frequencies, np.fft.rfftfreq(size, dt), spectrum / np.abs(spectrum).max())


def _spectrum(
    instrument: Instrument, k: np.ndarray, delays: np.ndarray, pixel_time: float, dt: float
) -> np.ndarray:
    """A pulse's spectrum before it travels, at k radians a pixel, for samples `dt` s apart."""
    frequencies = k / (2 * np.pi * pixel_time)
    # Flat over the band, and gone before the sampling could fold it back into the band.
    end = min(1.25 * instrument.band.top, 0.5 / dt)
    passed = _falling(frequencies, min(instrument.band.top, 0.9 * end), end)
    spectrum = passed * k**instrument.slope * np.exp(1j * np.radians(instrument.phase))
    spectrum *= instrument.measured_gain(frequencies, dt) / bin_gain(k, delays)
    if instrument.filter is not None:
        gains, turns = (
            np.interp(frequencies, instrument.filter[0], v) for v in instrument.filter[1:]
        )
        spectrum *= gains * np.exp(1j * turns)
    return np.asarray(spectrum)


def _shifted_pulses(
    instrument: Instrument, times: np.ndarray, delays: np.ndarray, pixel_time: float
) -> np.ndarray:
    """Without absorption all pulses have one shape, which is read from a table."""
    arrivals = delays + instrument.latency / pixel_time
    exact = np.subtract.outer(times / TABLE_STEP, arrivals / TABLE_STEP)
    lags = np.floor(exact).astype(np.int32)
    size = 1 << int(3 * np.abs(lags).max()).bit_length()
    k, dt = 2 * np.pi * np.fft.rfftfreq(size, TABLE_STEP), (times[1] - times[0]) * pixel_time
    spectrum = _spectrum(instrument, k[k < 2 * np.pi], delays, pixel_time, dt)
    pulse = np.fft.irfft(spectrum / TABLE_STEP, size).astype(np.float32)
    # Rounding the lags would be louder than the pulse's own lowest frequencies.
    return np.asarray(
        pulse[lags] + (exact - lags).astype(np.float32) * (np.roll(pulse, -1) - pulse)[lags]
    )


def _absorbed_pulses(
    instrument: Instrument, times: np.ndarray, delays: np.ndarray, pixel_time: float, medium: Medium
) -> np.ndarray:
    """With absorption each distance has a shape of its own, and so an FFT of its own."""
    step, lags = times[1] - times[0], times[0] - delays - instrument.latency / pixel_time
    size = 1 << int(3 * max(-lags.min() / step, lags.max() / step + len(times))).bit_length()
    k = 2 * np.pi * np.fft.rfftfreq(size, step)
    spectrum = _spectrum(instrument, k[k < 2 * np.pi], delays, pixel_time, step * pixel_time)
    spectrum = np.trim_zeros(spectrum / step, "b")
    k = k[: len(spectrum)]
    loss = medium.loss(k / (2 * np.pi * pixel_time)) * (pixel_time * medium.speed)
    sampled = np.empty((len(times), len(delays)), np.float32)
    for part in np.array_split(np.arange(len(delays)), 1 + len(delays) * size // FFT_SAMPLES):
        exponent = np.outer(lags[part], 1j * k) - np.outer(delays[part], loss)
        spectra = (spectrum * np.exp(exponent)).astype(np.complex64)
        sampled[:, part] = np.fft.irfft(spectra, size)[:, : len(times)].T
    return sampled


def pulses(
    instrument: Instrument,
    times: np.ndarray,
    delays: np.ndarray,
    pixel_time: float,
    nearest: float = 1.0,
    medium: Medium | None = None,
) -> np.ndarray:
    """H [time, delay] of an instrument, apart from its band, which filters data and model alike.

    Times are in pixels, of `pixel_time` seconds each. Spreading starts at the distance `nearest`.
    The medium absorbs along the whole of each delay.
    """
    if medium and medium.absorption:
        sampled = _absorbed_pulses(instrument, times, delays, pixel_time, medium)
    else:
        sampled = _shifted_pulses(instrument, times, delays, pixel_time)
    spreading = 0.5 * (2 * np.pi * np.maximum(delays, nearest)) ** -instrument.slope
    return np.asarray(sampled * spreading.astype(np.float32))
