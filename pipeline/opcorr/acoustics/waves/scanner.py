"""A real scanner's operator, and delay-and-sum, on data reduced to what the image can explain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.geometry.timing import Timing
from opcorr.acoustics.waves.adjustable import LEEWAY
from opcorr.acoustics.waves.delays import Delays
from opcorr.acoustics.waves.response import Instrument, pulses
from opcorr.acoustics.waves.travel_time import TravelTime
from opcorr.errors import InputError
from opcorr.operators.base import Diagonal, Operator
from opcorr.operators.measures import rough_norm
from opcorr.operators.spaces import scales

BINS_A_PIXEL = 3
MIN_SAMPLES = 8
RAMP_WEIGHT = 0.5
# m: how thick the sources are taken to be, beside the plane. At a few MHz and some cm away, a
# slice this thick is about as loud as a 2D wave, so the slope hardly changes an image's unit.
SLICE = 5e-3
MOST_POWER = 15  # of a cosine, that the kernels take
MIN_SENSITIVITY = 0.1  # of the mean: pixels that are hardly heard are not amplified further
NORM_STEPS, NORM_SAFETY = 4, 1.08
WIENER_FLOOR = 0.05  # of a response's peak: delay-and-sum undoes no more than this


def quick_norm(operator: Operator) -> float:
    """The spectrum of a scanner's operator is flat at its top, so a few steps find that."""
    return NORM_SAFETY * rough_norm(operator, NORM_STEPS)


def arrivals(
    grid: Grid, detectors: Detectors, medium: Medium, timing: Timing, mute: float, leeway: float = 0
) -> slice:
    """The samples after `mute` that sound from the image can reach, give or take a share."""
    first = grid.distances(detectors.positions)[0].min() * grid.pixel / np.max(medium.sound_speed)
    last = grid.last_arrival(detectors.positions, medium)
    seen = timing.between(max(first * (1 - leeway), mute), last * (1 + leeway))
    if seen.stop - seen.start < MIN_SAMPLES:
        raise InputError(
            f"sound from the view arrives from {first * 1e6:.3g} to {last * 1e6:.3g} µs, but the "
            f"usable record lasts from {max(timing.t0, mute) * 1e6:.3g} to "
            f"{timing.duration * 1e6:.3g} µs. Check --axes, --dt, --t0, --view and the detectors"
        )
    return seen


@dataclass(frozen=True, eq=False)
class Scanner:
    """One matrix band-passes and thins both a frame and the operator's output.

    So the two agree exactly, also at the window's ends. The filter works on the cosine series,
    which has no jump there, and whose first term is each channel's offset.
    """

    grid: Grid
    detectors: Detectors
    medium: Medium
    timing: Timing
    instrument: Instrument
    device: torch.device
    mute: float = 0.0  # the time before which samples are left out
    balanced: bool = True  # for a solver: without drift, and so that all frequencies converge alike
    adjustable: bool = False  # whether its window and its bins leave room for other travel times

    def with_instrument(self, **changes: object) -> "Scanner":
        return replace(self, instrument=replace(self.instrument, **changes))  # type: ignore[arg-type]

    @cached_property
    def seen(self) -> slice:
        latency, timing = self.instrument.latency, self.timing
        earlier = replace(timing, t0=timing.t0 - latency)
        leeway = LEEWAY * (self.adjustable and self.detectors.surround)
        mute = self.mute - latency
        return arrivals(self.grid, self.detectors, self.medium, earlier, mute, leeway)

    @cached_property
    def frequencies(self) -> np.ndarray:
        count = self.seen.stop - self.seen.start
        every = np.arange(count) / (2 * count * self.timing.dt)
        return every[: max(MIN_SAMPLES, math.ceil(self.instrument.band.top / every[1]))]

    @cached_property
    def _gain(self) -> np.ndarray:
        band, frequencies = self.instrument.band, self.frequencies
        tilt = (0.5 - self.instrument.slope) * self.balanced
        balance = (np.maximum(frequencies, frequencies[1]) / band.high) ** tilt
        return np.asarray(band.gain(frequencies) * balance, np.float32)

    @cached_property
    def _reducer(self) -> Tensor:
        """[frequency, seen sample]: the weights of a signal's cosines, times their gains."""
        count = self.seen.stop - self.seen.start
        turns = torch.outer(torch.arange(len(self._gain)), 2 * torch.arange(count) + 1) % (
            4 * count
        )
        cosines = (turns.float() * (math.pi / (2 * count))).cos() * math.sqrt(2 / count)
        cosines[0] /= math.sqrt(2)
        if self.balanced and self.instrument.band.low:
            # A ramp can be a body that fills the view, or an amplifier that recovers from a spike.
            ramp = torch.linspace(-1, 1, count, dtype=torch.float32)
            cosines -= (1 - RAMP_WEIGHT) * torch.outer(cosines @ ramp, ramp) / (ramp @ ramp)
        return (cosines * torch.from_numpy(self._gain)[:, None]).to(self.device)

    def data(self, frames: np.ndarray | Tensor) -> Tensor:
        """Frames [batch, time, sensor] as the operator gives them, in their own precision."""
        values = torch.as_tensor(frames[:, self.seen]).to(self.device)
        unit = scales(values)
        return (self._reducer @ (values / unit).float()) * unit

    def noise_norm(self, power: Callable[[np.ndarray], np.ndarray]) -> float:
        """The norm that noise with this power at each frequency has in `data`."""
        return math.sqrt(len(self.detectors) * np.sum(power(self.frequencies) * self._gain**2))

    def delays(self, directivity: int) -> Delays:
        place = self.grid, self.detectors, self.medium, BINS_A_PIXEL, directivity
        return Delays(*place, coarse=True, leeway=LEEWAY * self.adjustable).to(self.device)

    @property
    def nearest(self) -> float:
        """In pixels. Within two wavelengths an element is no point, and the far field fails."""
        return 2 * self.medium.speed / (self.instrument.band.high * self.grid.pixel)

    def response(self, instrument: Instrument, delays: Delays) -> Tensor:
        pixel_time = self.grid.pixel / self.medium.speed
        times = self.timing.times[self.seen] / pixel_time
        recorded = pulses(instrument, times, delays.times, pixel_time, self.nearest, self.medium)
        return self._reducer @ torch.from_numpy(recorded).to(self.device)

    @property
    def thickness(self) -> float:
        """In pixels, to the power of the axes that the sources have and the image lacks."""
        missing_axes = 2 * self.instrument.slope + 1 - len(self.grid.shape)
        return float((SLICE / self.grid.pixel) ** missing_axes)

    @cached_property
    def operator(self) -> TravelTime:
        delays = self.delays(self.instrument.directivity)
        return TravelTime(delays, self.thickness * self.response(self.instrument, delays))

    def _sensitivity(self) -> Tensor:
        """The energy of each pixel's data. None counts as unheard."""
        waves, directivity = self.operator, self.instrument.directivity
        energy = waves.response.square().sum(0).expand(1, len(self.detectors), -1)
        delays = self.delays(min(2 * directivity, MOST_POWER)) if directivity else waves.delays
        heard = delays.adjoint(energy)[0]
        return heard.clamp(min=MIN_SENSITIVITY * float(heard.mean()))

    @cached_property
    def pixel_weights(self) -> Tensor:
        """The operator times these has a norm of 1, and deep and shallow pixels converge alike."""
        waves, weights = self.operator, self._sensitivity().rsqrt()
        if not weights.isfinite().all():
            raise InputError("no detector faces the view; check --view, or give --directivity 0")
        return weights / quick_norm(waves @ Diagonal(waves.image_space, weights))

    @property
    def recorded_bins(self) -> slice:
        """The operator's travel times that lie within the record."""
        times = self.operator.delays.times * self.grid.pixel / self.medium.speed
        first, last = np.searchsorted(times, self.timing.times[self.seen][[0, -1]])
        return slice(first, last) if last > first else slice(None)

    def summation(self, quadrature: bool = False) -> TravelTime:
        """The adjoint of this is delay-and-sum, which undoes phase, impulse response and loss."""
        instrument = self.instrument
        plain = replace(instrument, slope=0.0, phase=instrument.phase + 90 * quadrature)
        if (table := instrument.filter) is not None:
            plain = replace(plain, filter=np.array([table[0], np.ones_like(table[1]), table[2]]))
        delays = self.delays(instrument.directivity)
        response = self.response(plain, delays)
        measured = np.abs(instrument.measured_gain(self.frequencies, self.timing.dt))[:, None]
        if self.medium.absorption:
            loss = self.medium.loss(self.frequencies).real
            measured = measured * np.exp(-np.outer(loss, delays.times * self.grid.pixel))
        undone = (1 + WIENER_FLOOR**2) / (measured**2 + WIENER_FLOOR**2)
        # The band is in the data already, and a sum over samples stands for an integral.
        scale = 2 * self.timing.dt * self.medium.speed / self.grid.pixel / self._gain.clip(1e-6)
        return TravelTime(delays, response * torch.from_numpy(undone * scale[:, None]).to(response))
