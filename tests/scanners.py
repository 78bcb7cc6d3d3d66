"""Scanners that share no code with opcorr: spheres in 3D, heard through causal filters."""

import h5py
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, lfilter

RATE, SPEED, HALF = 20e6, 1500.0, 4e-3
SPHERES = 1e-3 * np.array([(-2.5, -1.0), (0.4, 2.6), (2.2, -2.0), (-0.6, 0.3), (2.9, 1.4)])
VIEW = f"{-HALF},{HALF},{-HALF},{HALF}"


def arc(count, first, last, radius=0.015):
    angles = np.radians(np.linspace(first, last, count, endpoint=last - first < 360))
    return radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def line(count, pitch=3e-4, depth=-0.008):
    return np.stack([pitch * (np.arange(count) - (count - 1) / 2), np.full(count, depth)], axis=1)


def record(positions, band=None, noise=0.01, directivity=0, speed=SPEED, samples=400):
    """[time, sensor], with a peak of 1."""
    travelled = speed * np.arange(4 * samples)[:, None, None] / (4 * RATE)
    offsets = SPHERES[:, None] - positions
    distances = np.linalg.norm(offsets, axis=2)
    ahead, gains = distances - travelled, (np.abs(offsets[..., 1]) / distances) ** directivity
    pressure = (gains * ahead / distances * np.exp(-(ahead**2) / (2 * 1.3e-4**2))).sum(axis=1)
    if band:
        pressure = lfilter(*butter(2, band, "band", fs=4 * RATE), pressure, axis=0)
    data = pressure[::4] / np.abs(pressure).max()
    return data + noise * np.random.default_rng(0).normal(size=data.shape)


def sheet(positions, shapes, band=(0.2e6, 4e6), noise=0.01, samples=400):
    """Flat discs (lateral, depth, radius, height) that radiate in 3D, in a unit of their own."""
    axis = np.arange(-HALF, HALF, 4e-5)
    z, x = np.meshgrid(axis, axis, indexing="ij")
    image = discs_on(axis, axis, shapes)
    shells = np.zeros((8 * samples, len(positions)))
    for sensor, (lateral, depth) in enumerate(positions):
        distances = np.hypot(x - lateral, z - depth)[image > 0]
        slots = np.rint(8 * distances * RATE / SPEED).astype(int)
        shells[:, sensor] = np.bincount(slots, image[image > 0] / distances, 8 * samples)
    pressure = np.gradient(gaussian_filter1d(shells, 8, axis=0), axis=0)
    data = lfilter(*butter(1, band, "band", fs=8 * RATE), pressure, axis=0)[::8] / 15
    return data + noise * np.random.default_rng(0).normal(size=data.shape)


def discs_on(depth, lateral, shapes):
    return sum(h * (np.hypot(lateral - x, depth[:, None] - z) < r) for x, z, r, h in shapes)


def on_spheres(image, depth, lateral):
    """The farthest that a sphere's peak lies from it, and the share of the energy near them."""
    distances = np.hypot(lateral - SPHERES[:, :1, None], depth[:, None] - SPHERES[:, 1:, None])
    misses = [d.flat[np.where(d < 1e-3, image, -np.inf).argmax()] for d in distances]
    return max(misses), (image[distances.min(0) < 4e-4] ** 2).sum() / (image**2).sum()


def write_patato(path, data, positions, **arrays):
    """`data` is [frame, wavelength, time, sensor]."""
    with h5py.File(path, "w") as file:
        file["raw_data"] = np.round(2e4 * data + 3e4).astype(np.uint16).swapaxes(2, 3)
        file["GEOMETRY"] = np.pad(positions, ((0, 0), (0, 1)))
        file["wavelengths"] = 700.0 + 50 * np.arange(data.shape[1])
        file.attrs.update(fs=RATE, speedofsound=SPEED)
        file.update(arrays)


def bowl(count, radius):
    """A hemisphere around the origin, on the side of negative depth."""
    heights, turns = (np.arange(count) + 0.5) / count, np.pi * (1 + 5**0.5) * np.arange(count)
    rings = np.sqrt(1 - heights**2)
    return radius * np.column_stack([rings * np.cos(turns), rings * np.sin(turns), -heights])
