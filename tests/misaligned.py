"""Small instruments that are a little off, as factories and with scans."""

import numpy as np
import torch
from scipy import ndimage

SIDE = 20
SHAPE = (SIDE, SIDE)
WAVES = 2 * np.pi * np.fft.fftfreq(SIDE)


def objects(count, shape=SHAPE, seed=0):
    noise = np.random.default_rng(seed).normal(size=(count, *shape))
    fields = ndimage.gaussian_filter(noise, (0, *[2] * len(shape)), mode="wrap")
    return ndimage.gaussian_filter(1.0 * (fields > 0), (0, *[0.6] * len(shape)), mode="wrap")


def scans(function, images, noise=0.01):
    clean = np.array([np.asarray(function(torch.tensor(x))) for x in images])
    parts = np.random.default_rng(1).normal(size=(2, *clean.shape))
    return clean + noise * (parts[0] + 1j * parts[1] if np.iscomplexobj(clean) else parts[0])


def frames(shifts):
    """The image itself, and one more frame for each shift along its rows. In torch."""
    moves = torch.cat([torch.zeros(1), torch.as_tensor(shifts).float().flatten()])
    ramps = torch.exp(-1j * moves[:, None, None] * torch.tensor(WAVES).float())
    return lambda x: torch.fft.ifft(torch.fft.fft(x) * ramps).real


def frames_matrix(shifts):
    """The same, in NumPy."""
    ramps = np.exp(-1j * np.outer(np.append(0, shifts), WAVES))
    rows = np.fft.ifft(ramps[:, :, None] * np.fft.fft(np.eye(SIDE)), axis=1).real
    return np.vstack([np.kron(np.eye(SIDE), each) for each in rows])


def frames_pair(shifts):
    ramps = np.exp(-1j * np.append(0, shifts)[:, None, None] * WAVES)
    return (
        lambda x: np.fft.ifft(np.fft.fft(x) * ramps).real,
        lambda y: np.fft.ifft(np.fft.fft(y) * ramps.conj()).real.sum(0),
    )


def truth():
    return frames_pair([1.4, -0.8])
