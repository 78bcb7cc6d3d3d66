"""A scanner's operator for any values of its unknowns, with its derivatives by them.

| unknown | what it is |
|---|---|
| gain, phase, slope, and those of `pulse_shape` | the instrument's gain at each frequency |
| directivity | the power of the cosine of incidence. Like the slope, it takes few values |
| latency | s by which every pulse comes late |
| stretch | the share by which the array is larger, or the medium slower: data cannot tell which |
| a body's own | its slowness, in a medium that is otherwise uniform |

From one side, a latency or a slower medium would mostly move the image, and a fit would crawl after
it. So the detectors move instead, and the image stays. From all sides, a stretch would mostly delay
the pulses, and that part of it is left to the latency.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.waves.adjustable import AdjustableDelays
from opcorr.acoustics.waves.pulse_shape import log_filter
from opcorr.acoustics.waves.scanner import BINS_A_PIXEL, NORM_SAFETY, Scanner, quick_norm
from opcorr.acoustics.waves.travel_time import TravelTime
from opcorr.calibration.adjustable import Adjustable
from opcorr.calibration.unknowns import Unknowns
from opcorr.operators.base import Operator

NUDGE = 1e-4  # spreads, for finite differences


class Body(Protocol):
    """A map of slowness with unknowns of its own."""

    @property
    def cells(self) -> Grid: ...

    def slowness(self, values: Mapping[str, Tensor]) -> Tensor: ...

    def penalty(self, values: Mapping[str, Tensor]) -> Tensor: ...


class AdjustableScanner(Adjustable):
    """For one image, over `Scanner.pixel_weights`. Phase and latency add to the scanner's own.

    More gain is the same as a weaker prior. So the gain's logarithm is levelled: its mean over
    `power`, the data's share at each frequency, is the unknown `gain`. Any `mixing` then acts on
    the data, across the detectors.
    """

    def __init__(
        self,
        scanner: Scanner,
        unknowns: Unknowns,
        power: np.ndarray,
        body: Body | None = None,
        mixing: Operator | None = None,
    ) -> None:
        super().__init__(unknowns)
        self.scanner, self.power, self.body, self.mixing = scanner, power, body, mixing
        self.lowest[unknowns.places["corner"]] = 0.0
        instrument, detectors, waves = scanner.instrument, scanner.detectors, scanner.operator
        turned = scanner.response(replace(instrument, phase=instrument.phase + 90), waves.delays)
        self.responses = torch.stack([waves.response, scanner.thickness * turned])
        loudness = waves.response.norm(dim=1).cpu().numpy()
        self.passed = loudness / loudness.max()
        facing = detectors.facing(scanner.grid.view.centre).mean(axis=0)
        self.forwards = facing * scanner.medium.speed * (not detectors.surround)  # in m/s
        ring = detectors.circle if detectors.surround else None
        self.middle = ring[0] if ring else detectors.positions.mean(axis=0)
        self.radius = ring[1] if ring else 0.0
        self._falling_off = cache(self._with_falloff)
        # A fit asks for these several times in a row, with the same tensors.
        self._table, self._parts = lru_cache(1)(self._mean_slowness), lru_cache(1)(self._both_parts)
        self._gain_at = lru_cache(1)(self._gains)

    def _with_falloff(self, power: int, slope: float) -> tuple[AdjustableDelays, float]:
        """Delays for a directivity and a slope's spreading, and the operator's norm with them.

        They take the solver's image. Its pixels stay as loud under any spreading, so that the prior
        has no say in the slope. From one side, spreading cannot be told from a directivity.
        """
        scanner, own = self.scanner, self.scanner.instrument
        place = scanner.grid, scanner.detectors, scanner.medium, BINS_A_PIXEL
        delays, plain = AdjustableDelays(*place, power).to(scanner.device), scanner.operator.delays
        spreading = torch.from_numpy(delays.times.clip(min=scanner.nearest)).to(self.responses)
        spreading **= (own.slope - slope) * bool(self.radius)
        energy = self.responses[0].square().sum(0).expand(len(scanner.detectors), -1)
        before, after = plain.adjoint(torch.stack([energy, energy * spreading**2]))
        delays.detector_gain = delays.detector_gain * spreading
        levelling = (before / after).sqrt().nan_to_num(0.0)
        delays.pixel_gain = delays.pixel_gain * scanner.pixel_weights * levelling
        is_own = power == own.directivity and (slope == own.slope or not self.radius)
        return delays, 1.0 if is_own else quick_norm(TravelTime(delays, self.responses[0]))

    def _value(self, offsets: Tensor, name: str) -> float:
        unknown, place = self.unknowns.each[name], self.unknowns.places[name]
        return float(unknown.value + unknown.spread * float(offsets[place]))

    def _gains(self, offsets: Tensor) -> np.ndarray:
        """[..., frequency], for offsets with any leading axes."""
        values = {name: v.numpy() for name, v in self.unknowns.values(offsets).items()}
        frequencies, own = self.scanner.frequencies, self.scanner.instrument
        phase, slope, latency = (values[name][..., None] for name in ("phase", "slope", "latency"))
        gains = log_filter(frequencies, own.band.high, values)
        gains += (slope - own.slope) * np.log(frequencies.clip(min=frequencies[1] / 2))
        gains += 1j * (phase - math.tau * frequencies * latency)
        return np.asarray(np.exp(gains + (values["gain"] - gains.real @ self.power)[..., None]))

    def _as_parts(self, gains: np.ndarray) -> Tensor:
        return torch.from_numpy(np.stack([gains.real, gains.imag], -2)).to(self.responses)

    @torch.enable_grad()
    def _mean_slowness(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The table, and the copy of the offsets that autograd leads back to."""
        assert self.body
        leaf, delays = offsets.clone().requires_grad_(), self._plain(offsets)[0]
        slowness = self.body.slowness(self.unknowns.values(leaf)).float()
        return delays.mean_slowness(slowness, self.body.cells), leaf

    def _plain(self, offsets: Tensor) -> tuple[AdjustableDelays, float]:
        power, slope = (self._value(offsets, name) for name in ("directivity", "slope"))
        return self._falling_off(round(power), round(slope, 6))

    def delays(self, offsets: Tensor) -> AdjustableDelays:
        delays = self._plain(offsets)[0]
        if self.body:
            return delays.with_table(self._table(offsets)[0], self.body.cells)
        positions, stretch = self.scanner.detectors.positions, self._value(offsets, "stretch")
        moved = positions + stretch * (positions - self.middle)
        moved += self._value(offsets, "latency") * self.forwards
        return delays.moved(moved, stretch * self.radius)

    def _response(self, offsets: Tensor) -> Tensor:
        real, imaginary = self._as_parts(self._gain_at(offsets))[..., None]
        return (real * self.responses[0]).addcmul_(imaginary, self.responses[1])

    def at(self, offsets: Tensor) -> Operator:
        waves = TravelTime(self.delays(offsets), self._response(offsets))
        return self.mixing @ waves if self.mixing else waves

    def norm(self, offsets: Tensor) -> float:
        """It takes the operator's spectrum to be flat, which is only nearly so."""
        largest = float((np.abs(self._gain_at(offsets)) * self.passed).max())
        return NORM_SAFETY * largest * self._plain(offsets)[1]

    def _both_parts(self, offsets: Tensor, x: Tensor) -> Tensor:
        """[2, frequency, sensor]: the data under a gain of 1, and under a gain of i."""
        parts = self.responses @ self.delays(offsets).forward(x)[0].T
        return self.mixing.forward(parts) if self.mixing else parts

    def data(self, offsets: Tensor, x: Tensor) -> Tensor:
        gains = self._as_parts(self._gain_at(offsets))[..., None]
        return (gains * self._parts(offsets, x)).sum(0, keepdim=True)

    def changes(self, offsets: Tensor, x: Tensor, indices: Sequence[int]) -> Tensor:
        """As far as the offsets set the gain at each frequency. The others have to be searched."""
        axes = torch.stack([self.unknowns.axis(index) for index in indices])
        slopes = (self._gains(offsets + NUDGE * axes) - self._gain_at(offsets)) / NUDGE
        parts, (real, imaginary) = self._parts(offsets, x), self._as_parts(slopes).unbind(1)
        return (real[..., None] * parts[0]).addcmul_(imaginary[..., None], parts[1])[:, None]

    def slope(self, offsets: Tensor, x: Tensor, residual: Tensor) -> Tensor:
        """By a body's unknowns alone, which take one more sweep of the delays for all of them."""
        table, leaf = self._table(offsets)
        residual = self.mixing.adjoint(residual) if self.mixing else residual
        binned = residual[0].T.contiguous() @ self._response(offsets)
        pulled = self.delays(offsets).table_gradient(x[0], binned).to(table)
        with torch.enable_grad():  # of a sum, as `grad_outputs` would import sympy
            return torch.autograd.grad((table * pulled).sum(), leaf, retain_graph=True)[0]

    @torch.enable_grad()
    def prior_slope(self, offsets: Tensor) -> Tensor:
        assert self.body
        leaf = offsets.clone().requires_grad_()
        return torch.autograd.grad(self.body.penalty(self.unknowns.values(leaf)), leaf)[0]

    def backprojections(self, offsets: Tensor, y: Tensor, latencies: np.ndarray) -> Tensor:
        """One for each further latency. With a further phase, it is Re(e^(-i phase) this)."""
        real, imaginary = self._as_parts(self._gain_at(offsets))[..., None] * y
        plain, turned = self.responses
        binned = torch.stack(
            [real.T @ plain + imaginary.T @ turned, real.T @ turned - imaginary.T @ plain]
        )
        bins = latencies * self.scanner.medium.speed / self.scanner.grid.pixel * BINS_A_PIXEL
        shifted = [torch.nn.functional.pad(binned, (-round(n), round(n))) for n in bins]
        parts = self.delays(offsets).adjoint(torch.cat(shifted))
        return torch.complex(parts[::2], parts[1::2])
