"""The wave equation along travel times, for detectors anywhere in the plane.

y(t, s) = sum over pixels of H(t, tau) a x, with tau the travel time from the pixel to detector s.
Lengths and times are in pixels, so k is both a wavenumber and a frequency, in radians a pixel.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.waves.delays import Delays
from opcorr.operators.base import Operator, built_in

NODES_AT_ONCE = 512
Gain = Callable[[np.ndarray], np.ndarray]  # of the angular frequency


class TravelTime(Operator):
    """Sorts pixels by travel time, then applies one matrix H [time, bin] for all detectors."""

    response: Tensor

    def __init__(self, delays: Delays, response: np.ndarray) -> None:
        super().__init__(delays.image_shape, (len(response), delays.data_shape[0]))
        self.delays = delays
        self.register_buffer("response", torch.from_numpy(response).float(), persistent=False)
        self.to(delays.device)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        return (self.delays.forward(x) @ self.response.T).mT.contiguous()

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        return self.delays.adjoint(y.mT.contiguous() @ self.response)


class Waves(TravelTime):
    """With the response of the 2D wave equation, sampled at `times`."""

    def __init__(self, delays: Delays, medium: Medium, times: np.ndarray) -> None:
        super().__init__(delays, wave_response(times, delays.times))
        self.medium, self.times = medium, times
        self._responses: dict[Gain, np.ndarray] = {}

    def through(self, gain: Gain) -> TravelTime:
        """Heard through a zero-phase filter."""
        if gain not in self._responses:
            self._responses[gain] = wave_response(self.times, self.delays.times, gain)
        return TravelTime(self.delays, self._responses[gain])


def bin_gain(k: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """What the linear weights between two bins let through."""
    return np.sinc(k * (delays[1] - delays[0]) / (2 * np.pi)) ** 2


def wave_response(times: np.ndarray, delays: np.ndarray, gain: Gain = np.ones_like) -> np.ndarray:
    """H of the 2D wave equation: the integral of cos(kt) J0(k tau) k W(k) / 2 pi over k.

    W is the share of the circle of radius k that lies inside the grid's square band.
    """
    from scipy.special import j0

    corner = math.pi * math.sqrt(2)
    count = math.ceil(2 * corner * (times.max() + delays.max() + 8) / math.pi)
    step = corner / count
    # The sum starts from the midpoint rule's error at k = 0.
    error = -step / 24 * float(gain(np.zeros(1))[0])
    response = torch.full((len(times), len(delays)), error, dtype=torch.float32)
    nodes = (np.arange(count) + 0.5) * step
    for k in np.array_split(nodes[gain(nodes) != 0], math.ceil(count / NODES_AT_ONCE)):
        inside = 1 - 4 / np.pi * np.arccos(np.minimum(np.pi / k, 1))
        waves = np.cos(np.outer(times, k)) * (k * inside * gain(k) / bin_gain(k, delays))
        factors = (waves, j0(np.outer(k, delays)))
        response.addmm_(*(torch.from_numpy(factor).to(response) for factor in factors))
    return response.numpy() * np.float32(step / (2 * np.pi))
