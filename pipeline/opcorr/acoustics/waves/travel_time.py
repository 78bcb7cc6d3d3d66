"""The wave equation along travel times, for detectors anywhere.

y(t, s) = sum over pixels of H(t, tau) a x, with tau the travel time from the pixel to detector s.
Lengths and times are in pixels, so k is both a wavenumber and a frequency, in radians a pixel.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.geometry.medium import Field, Medium
from opcorr.acoustics.waves.delays import Delays
from opcorr.config.fields import Shape
from opcorr.operators.base import Operator, built_in
from opcorr.operators.spaces import Space

NODES_AT_ONCE, SLICES = 512, 256
Gain = Callable[[np.ndarray], np.ndarray]  # of the angular frequency
ModeSpeeds = Callable[[np.ndarray], Field]  # of the wavenumber, as `Medium.mode_speeds` gives them


class TravelTime(Operator):
    """Sorts pixels by travel time, then applies one matrix H [time, bin] for all detectors."""

    response: Tensor

    def __init__(self, delays: Delays, response: np.ndarray | Tensor, plane: Shape = ()) -> None:
        data = Space((len(response), delays.data_shape[0]), plane=plane)
        super().__init__(delays.image_shape, data)
        self.delays = delays
        self.register_buffer("response", torch.as_tensor(response).float(), persistent=False)
        self.to(delays.device)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        return (self.delays.forward(x) @ self.response.T).mT.contiguous()

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        return self.delays.adjoint(y.mT.contiguous() @ self.response)

    def misfit_gradient(self, x: Tensor, y: Tensor, used: Tensor | int = 1) -> Tensor:
        """Detectors that are left out whole cost nothing. A GPU would have to wait to pick them."""
        if not isinstance(used, Tensor) or used.shape != y.shape[-1:] or used.is_cuda:
            return super().misfit_gradient(x, y, used)
        delays = self.delays.of_detectors(chosen := used > 0)
        missed = delays.forward(x) @ self.response.T - y.mT[:, chosen]
        return delays.adjoint(missed @ self.response)


class Waves(TravelTime):
    """With the response of the wave equation, sampled at `times`."""

    def __init__(
        self, delays: Delays, medium: Medium, times: np.ndarray, plane: Shape, speeds: ModeSpeeds
    ) -> None:
        super().__init__(delays, wave_response(times, delays, speeds), plane)
        self.medium, self.times, self.speeds = medium, times, speeds
        self._responses: dict[Gain, np.ndarray] = {}

    def through(self, gain: Gain) -> TravelTime:
        """Heard through a zero-phase filter."""
        if gain not in self._responses:
            self._responses[gain] = wave_response(self.times, self.delays, self.speeds, gain)
        return TravelTime(self.delays, self._responses[gain])


def oscillation(times: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """cos(omega t) as [time, omega]. An imaginary part of omega makes it decay."""
    waves = np.cos(np.outer(times, omega.real))
    return np.asarray(waves * np.exp(-np.outer(times, omega.imag)) if omega.imag.any() else waves)


def bin_gain(k: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """What the linear weights between two bins let through."""
    return np.sinc(k * (delays[1] - delays[0]) / (2 * np.pi)) ** 2


def _share_in_square(k: np.ndarray) -> np.ndarray:
    return np.asarray(1 - 4 / np.pi * np.arccos(np.minimum(np.pi / k, 1)))


def _share_in_cube(k: np.ndarray) -> np.ndarray:
    """A sphere's area is spread evenly along an axis, and each of its slices is a circle."""
    reach = np.minimum(k, np.pi)
    heights = np.outer((np.arange(SLICES) + 0.5) / SLICES, reach)
    shares = _share_in_square(np.sqrt(k**2 - heights**2)).clip(min=0)
    return np.asarray(shares.mean(axis=0) * reach / k)


def wave_response(
    times: np.ndarray, bins: Delays, speeds: ModeSpeeds, gain: Gain = np.ones_like
) -> np.ndarray:
    """H of the wave equation: the integral over k of cos(kt) W(k) times a standing wave.

    That is k J0(k tau) / 2 pi in 2D, and k sin(k tau) / (2 pi^2 tau) in 3D. W is the share of the
    circle or the sphere of radius k that lies inside the grid's band. Absorption changes the
    cosine alone.
    """
    from scipy.special import j0

    delays, is_flat = bins.times, len(bins.image_shape) == 2
    corner = math.pi * math.sqrt(len(bins.image_shape))
    count = math.ceil(2 * corner * (times.max() + delays.max() + 8) / math.pi)
    step = corner / count
    # The sum starts from the midpoint rule's error at k = 0.
    error = -step / 24 * float(gain(np.zeros(1))[0]) if is_flat else 0.0
    response = torch.full((len(times), len(delays)), error, dtype=torch.float32)
    nodes = (np.arange(count) + 0.5) * step
    for k in np.array_split(nodes[gain(nodes) != 0], math.ceil(count / NODES_AT_ONCE)):
        density = k * _share_in_square(k) if is_flat else k**2 / np.pi * _share_in_cube(k)
        waves = oscillation(times, k * speeds(k)) * (density * gain(k) / bin_gain(k, delays))
        phases = np.outer(k, delays)
        factors = (waves, j0(phases) if is_flat else np.sinc(phases / np.pi))
        response.addmm_(*(torch.from_numpy(factor).to(response) for factor in factors))
    return response.numpy() * np.float32(step / (2 * np.pi))
