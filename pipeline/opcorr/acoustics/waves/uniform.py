"""The exact and the approximate photoacoustic operator of a uniform medium.

Lengths are in pixels: `courant` is c dt / dx, the pixels that sound travels between two samples.
`speeds` carry any absorption, which makes each standing wave decay and shifts its frequency.
`widths` are a `Grid`'s.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from opcorr.acoustics.waves.travel_time import ModeSpeeds, oscillation
from opcorr.config.fields import Shape
from opcorr.operators.base import Operator
from opcorr.operators.blocks import BlockOperator, lateral_wavenumbers
from opcorr.operators.plane_blocks import PlaneBlocks, PlaneModes

Widths = tuple[float, ...]
SLACK = 1e-2  # pixels; a rounding error in dx or dt must not change the size of a grid


def _in_blocks(
    across: Shape,
    periods: Shape,
    widths: Widths,
    shape: Shape,
    block: Callable[[float], np.ndarray],
) -> Operator:
    """Under a line or a plane. `block` gives a wavenumber's matrix, of `shape` [time, depth]."""
    modes = PlaneModes(across, periods, widths or (1, 1)) if len(across) == 2 else None
    wavenumbers = modes.wavenumbers if modes else lateral_wavenumbers(periods[0])
    blocks = np.fromiter(map(block, wavenumbers), np.dtype((np.float32, shape)), len(wavenumbers))
    if modes:
        return PlaneBlocks(torch.from_numpy(blocks), modes)
    return BlockOperator(blocks, across[0], periods[0])


def exact_operator(
    image_shape: Shape, samples: int, courant: float, speeds: ModeSpeeds, widths: Widths = ()
) -> Operator:
    """p^(k, t) = cos(c |k| t) x^(k), read at depth 0 of a grid too large for any wave to wrap."""
    depth, across = image_shape[0], tuple(image_shape[1:])
    travel = torch.arange(samples, dtype=torch.float64) * courant
    reach = math.ceil(travel[-1] - SLACK) + 1
    sides, height = zip(across, widths or (1, 1), strict=False), depth + reach
    periods = tuple(size + math.ceil(reach / width) for size, width in sides)
    if max(periods) < 2 * min(periods) and len(set(widths)) < 2:  # equal ones need fewer blocks
        periods = (max(periods),) * len(periods)
    axial = torch.from_numpy(lateral_wavenumbers(height))
    counts = torch.where(2 * torch.arange(len(axial)) % height == 0, 1, 2)[:, None]
    transform = counts * torch.outer(axial, torch.arange(depth)).cos() / height

    def block(k: float) -> np.ndarray:
        length = (axial**2 + k**2).sqrt().numpy()
        omega = torch.from_numpy(length * speeds(length))
        waves = torch.outer(travel, omega.real).cos_()  # torch's is quicker than `oscillation`
        if omega.is_complex():
            waves *= torch.outer(travel, -omega.imag).exp_()
        return (waves @ transform).numpy()

    return _in_blocks(across, periods, widths, (samples, depth), block)


def approximate_operator(
    image_shape: Shape,
    samples: int,
    courant: float,
    speeds: ModeSpeeds,
    widths: Widths = (),
    max_angle: float = 60.0,
) -> Operator:
    """The thresholded FFT model of Lunz et al., appendix A. Under a plane, k1 is |k|.

    The image's spectrum, mirrored about row 0, is regridded linearly from k2 to omega and weighted
    by omega / (c k2) up to `max_angle` degrees. No lateral padding: that aliasing is the model.
    """
    depth, across = image_shape[0], tuple(image_shape[1:])
    half = max(depth, math.ceil(samples * courant - SLACK))
    spacing = np.pi / half
    omega = np.arange(half + 1) * spacing
    spectrum = np.cos(np.outer(omega, np.arange(depth)))
    to_time = oscillation(np.arange(samples) * courant, omega * speeds(omega)) / half
    to_time[:, [0, -1]] /= 2

    def block(k: float) -> np.ndarray:
        axial = np.sqrt(np.maximum(omega**2 - k**2, 0))
        visible = (k <= omega * math.sin(math.radians(max_angle)) + 1e-12) & (axial > 1e-6)
        weight = np.divide(omega, axial, out=np.zeros_like(omega), where=visible)
        weight[0] = k == 0
        below = np.minimum((axial / spacing).astype(int), half - 1)
        fraction = (axial / spacing - below)[:, None]
        regridded = (1 - fraction) * spectrum[below] + fraction * spectrum[below + 1]
        return np.asarray(to_time @ (weight[:, None] * regridded))

    return _in_blocks(across, across, widths, (samples, depth), block)
