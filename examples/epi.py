"""Remove the ghost of a measured echo-planar MRI scan.

    python examples/epi.py epi.npz [PICTURE]

Odd and even lines are read in opposite directions, so a delay and a phase turn them opposite ways.
docs/development.md says where the scan comes from.
"""

import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.fft import fft2, fftshift, ifftshift

import opcorr

data = np.load(sys.argv[1])["data"]
position, is_even = (torch.arange(60) - 30) / 60, torch.arange(60)[:, None] % 2 == 0


def spectrum(x):
    return fftshift(fft2(ifftshift(x), norm="ortho"))


def scanner(delay, phase):
    turn = torch.exp(1j * (2 * torch.pi * delay * position + phase))
    return lambda x: torch.where(is_even, spectrum(x * turn), spectrum(x * turn.conj()))


def ghost(image):
    """The mean above and below the phantom, as a share of that in its middle."""
    return np.r_[image[:5, 15:45], image[-5:, 15:45]].mean() / image[20:40, 20:40].mean()


unknowns = {"delay": (0, 0.5), "phase": (0, 0.5)}  # in samples, and in radians
model = opcorr.calibrate(scanner, data, unknowns, image_shape=(60, 60), constraint="none")
before = np.abs(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(data), norm="ortho")))
after = np.abs(model.reconstruct(data))
for name, value in model.parameters.items():
    print(f"{name}: {value:.3f} ± {model.uncertainty[name]:.3f}")
print(f"the ghost falls from {ghost(before):.1%} of the phantom to {ghost(after):.1%}")

if len(sys.argv) > 2:
    figure, images = Figure((6.4, 3.4), layout="constrained"), {"stated": before, "found": after}
    for panel, (title, image) in zip(figure.subplots(1, 2), images.items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=0, vmax=after.max())
        panel.set(title=f"{title} values: ghost {ghost(image):.1%}", xticks=[], yticks=[])
    figure.savefig(sys.argv[2], dpi=110, bbox_inches="tight")
