"""Spiral MRI in an uneven field: the exact sum (accurate) against a NUFFT that ignores the field.

Run this file once, to write the complex images that mri.yaml names.
"""

from pathlib import Path

import finufft
import numpy as np
import torch

import opcorr
from opcorr.phantoms.balls import ellipses

SHOTS, SAMPLES, READOUT = 12, 1024, 0.012  # the last in s
TIMES = np.tile(np.linspace(0, READOUT, SAMPLES), SHOTS)


def field_map(shape):
    """In Hz: a smooth slope, and a hot spot as over a sinus."""
    down, across = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    return 110 * np.exp(-((down + 0.45) ** 2 + across**2) / 0.12) - 40 * across**2 + 20 * down


def spiral(shape):
    """Frequencies [2, sample] in radians a pixel, and weights that even out their density."""
    share = TIMES / READOUT
    radius = share / np.sqrt(0.05 + 0.95 * share)  # slowly at first, and then at an even speed
    turns = shape[0] / 2 / SHOTS * radius + np.repeat(np.arange(SHOTS), SAMPLES) / SHOTS
    k = np.pi * radius * np.exp(2j * np.pi * turns)
    area = np.tile(np.gradient(radius[:SAMPLES] ** 2), SHOTS) * np.pi / 4 / SHOTS
    return np.array([k.real, k.imag]), np.sqrt(area)


class ExactSum(opcorr.Operator):
    """y(t) = sum over pixels of x exp(-i k(t) r - 2 pi i f t)."""

    def __init__(self, shape):
        super().__init__(shape, (SHOTS, SAMPLES))
        k, weights = spiral(shape)
        places = np.indices(shape).reshape(2, -1) - np.array(shape)[:, None] // 2
        self.samples = torch.tensor(np.vstack([k, 2 * np.pi * TIMES]).T).float()
        self.pixels = torch.tensor(np.vstack([places, field_map(shape).ravel()])).float()
        self.weights = torch.tensor(weights).float()

    def _blocks(self):
        for first in range(0, len(TIMES), 32):
            phase = self.samples[first : first + 32] @ self.pixels
            yield slice(first, first + 32), torch.complex(phase.cos(), phase.sin())

    def forward(self, x):
        data = x.new_empty(len(x), len(TIMES))
        for part, waves in self._blocks():
            data[:, part] = x.flatten(1) @ waves.mH
        return (data * self.weights).view(-1, SHOTS, SAMPLES)

    def adjoint(self, y):
        y = y.flatten(1) * self.weights
        return sum(y[:, part] @ waves for part, waves in self._blocks()).view(-1, *self.image_shape)


def nufft(shape):
    k, weights = spiral(shape)
    plan = finufft.Plan(2, shape, eps=1e-4, dtype="complex64", nthreads=1, upsampfac=1.25)
    plan.setpts(*k.astype(np.float32))
    weights = weights.astype(np.float32)
    return (
        lambda x: (weights * plan.execute(x)).reshape(SHOTS, SAMPLES),
        lambda y: plan.execute_adjoint(weights * y.ravel()),
    )


def time_segmented(shape, segments=6):
    """The specialist's fix, which needs the field map: least-squares time segmentation."""
    forward, adjoint = nufft(shape)
    field, knots = field_map(shape), np.linspace(0, READOUT, segments)
    phases = np.exp(-2j * np.pi * np.multiply.outer(knots, field)).astype(np.complex64)
    values = np.linspace(field.min(), field.max(), 64)
    waves = [np.exp(-2j * np.pi * np.outer(values, times)) for times in (knots, TIMES[:SAMPLES])]
    shares = np.linalg.lstsq(*waves)[0].astype(np.complex64)
    parts = list(zip(shares, phases, strict=True))
    return (
        lambda x: sum(share * forward(phase * x) for share, phase in parts),
        lambda y: sum(phase.conj() * adjoint(share.conj() * y) for share, phase in parts),
    )


if __name__ == "__main__":
    rng, points = np.random.default_rng(0), np.indices((128, 128)).T / 64 - 1
    phases = (np.exp(1j * (points @ rng.normal(0, 0.7, 2) + rng.normal())) for _ in range(320))
    Path("results").mkdir(exist_ok=True)
    np.save(
        "results/mri_images.npy", [(ellipses((128, 128), rng) * p).astype("c8") for p in phases]
    )
