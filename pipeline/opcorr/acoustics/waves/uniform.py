"""The exact and the approximate photoacoustic operator of a uniform medium.

Lengths are in pixels: `courant` is c dt / dx, the pixels that sound travels between two samples.
"""

import math

import numpy as np

from opcorr.config.fields import Shape
from opcorr.operators.blocks import BlockOperator, lateral_wavenumbers

SLACK = 1e-2  # pixels; a rounding error in dx or dt must not change the size of a grid


def exact_operator(image_shape: Shape, samples: int, courant: float) -> BlockOperator:
    """p^(k, t) = cos(c |k| t) x^(k), read on row 0 of a grid too large for any wave to wrap."""
    depth, lateral = image_shape
    travel = np.arange(samples) * courant
    reach = math.ceil(travel[-1] - SLACK) + 1
    period, height = lateral + reach, depth + reach
    axial = 2 * np.pi * np.fft.fftfreq(height)
    transform = np.cos(np.outer(axial, np.arange(depth))) / height
    blocks = [
        np.cos(np.outer(travel, np.hypot(k, axial))) @ transform
        for k in lateral_wavenumbers(period)
    ]
    return BlockOperator(np.array(blocks, np.float32), lateral, period)


def approximate_operator(
    image_shape: Shape, samples: int, courant: float, max_angle: float = 60.0
) -> BlockOperator:
    """The thresholded FFT model of Lunz et al., appendix A.

    The image's spectrum, mirrored about row 0, is regridded linearly from k2 to omega and weighted
    by omega / (c k2) up to `max_angle` degrees. No lateral padding: that aliasing is the model.
    """
    depth, lateral = image_shape
    half = max(depth, math.ceil(samples * courant - SLACK))
    spacing = np.pi / half
    omega = np.arange(half + 1) * spacing
    spectrum = np.cos(np.outer(omega, np.arange(depth)))
    to_time = np.cos(np.outer(np.arange(samples) * courant, omega)) / half
    to_time[:, [0, -1]] /= 2
    blocks = []
    for k in lateral_wavenumbers(lateral):
        axial = np.sqrt(np.maximum(omega**2 - k**2, 0))
        visible = (k <= omega * math.sin(math.radians(max_angle)) + 1e-12) & (axial > 1e-6)
        weight = np.divide(omega, axial, out=np.zeros_like(omega), where=visible)
        weight[0] = k == 0
        below = np.minimum((axial / spacing).astype(int), half - 1)
        fraction = (axial / spacing - below)[:, None]
        regridded = (1 - fraction) * spectrum[below] + fraction * spectrum[below + 1]
        blocks.append(to_time @ (weight[:, None] * regridded))
    return BlockOperator(np.array(blocks, np.float32), lateral, lateral)
