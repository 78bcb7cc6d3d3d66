"""Polychromatic CT with Monte Carlo scatter (accurate) against line integrals (approximate).

The accurate operator is nonlinear and noisy, and has no gradient. An image value of 0.4 is water,
and values above 0.5 hold more and more bone.
"""

import numba
import numpy as np
from scipy.ndimage import gaussian_filter

from ct import line_integrals

WIDTH = 20.0  # cm
SPECTRUM = np.array([0.2, 0.35, 0.3, 0.15])  # the photons' shares at 40, 60, 80 and 100 keV
# Attenuation at those energies, in 1/cm for an image value of 1.
SOFT, BONE = np.array([0.67, 0.51, 0.46, 0.43]), np.array([1.9, 0.7, 0.4, 0.28])
REFERENCE = 0.5  # the attenuation that line integrals assume
SCATTERED, PAST_THE_GRID = 0.75, 0.12  # shares: of soft tissue's interactions; of scattered photons


@numba.njit(fastmath=True)
def _scatter(total, scattering, angles, bins, photons):
    """The share of a bin's open beam that reaches it after scattering, by Woodcock tracking."""
    counts, size = np.zeros((angles, bins)), len(total)
    most, half = total.max() + 1e-6, size / 2
    for view in range(angles):
        sin, cos = np.sin(np.pi * view / angles), np.cos(np.pi * view / angles)
        for _ in range(photons):
            across, along = (np.random.random() - 0.5) * size, -half
            turn, aside, ahead = 0.0, 0.0, 1.0
            while ahead and max(abs(across), abs(along)) <= half:
                step = np.random.exponential(1 / most)
                across, along = across + step * aside, along + step * ahead
                row, column = across * sin + along * cos + half, across * cos - along * sin + half
                if 0 <= row < size and 0 <= column < size:
                    draw = np.random.random() * most
                    if draw < scattering[int(row), int(column)]:
                        turn += np.random.normal(0, 0.9)
                        aside, ahead = np.sin(turn), np.cos(turn)
                    elif draw < total[int(row), int(column)]:
                        ahead = 0.0  # absorbed
            if turn and ahead > 0.2:
                hit = across + (0.75 * size - along) * aside / ahead + bins / 2
                if 0 <= hit < bins:
                    counts[view, int(hit)] += size / photons
    return counts


def monte_carlo(shape, angles, bins, photons):
    rays, pixel = line_integrals(shape, angles, bins), WIDTH / shape[0]
    unit = np.sqrt(angles * shape[0])  # that line_integrals divides by

    def simulate(x):
        bone = np.maximum(x - 0.5, 0)
        soft = pixel * np.multiply.outer(SOFT, x - bone)
        total = soft + pixel * np.multiply.outer(BONE, bone)
        primary = np.exp(-unit * (rays @ total.reshape(len(SPECTRUM), -1).T)) @ SPECTRUM
        scatter = sum(
            share
            * _scatter(total[energy], SCATTERED * soft[energy], angles, bins, int(share * photons))
            for energy, share in enumerate(SPECTRUM)
        )
        smooth = gaussian_filter(scatter, (1.5, bins / 16))  # as is usual, to spare photons
        signal = primary.reshape(angles, bins) + PAST_THE_GRID * smooth
        return -np.log(signal) / (REFERENCE * pixel * unit)

    return simulate


def straight_rays(shape, angles, bins, photons):
    return line_integrals(shape, angles, bins)
