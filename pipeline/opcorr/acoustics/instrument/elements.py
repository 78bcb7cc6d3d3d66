"""Each element's own gain and delay, from many frames."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from opcorr.acoustics.instrument.channels import NEIGHBOURS
from opcorr.acoustics.instrument.cleaning import Cleaned, Elements
from opcorr.acoustics.instrument.fit import STEPS, ScannerFit

FRAMES = 8  # that it takes


def _agreed(halves: np.ndarray) -> np.ndarray:
    """The part that two estimates share, or zero if that is within three standard errors."""
    first, second = halves
    shared, whole = first @ second, np.sum((first + second) ** 2) / 4
    if shared <= 3 * np.linalg.norm(first * second):
        return np.zeros_like(first)
    return np.asarray(shared / whole * (first + second) / 2)


def learned_elements(fit: ScannerFit, values: dict[str, Any], cleaned: Cleaned) -> Elements:
    """Fit each element's gain and delay to the images of some frames, by a Gauss-Newton move.

    `values` are the pulse's. What neighbours have in common is left alone, as an image or the
    medium could cause it.
    """
    frames, examples = cleaned.scan.frames, cleaned.examples(FRAMES)
    y = fit.data(examples / np.abs(examples).max((1, 2), keepdims=True))
    on_all = replace(fit.times, y=y, kept=torch.ones_like(fit.times.kept))
    found = on_all.solved(fit.offsets(**values), [], 2 * STEPS)
    turned = fit.operator.at(fit.offsets(found.offsets, phase=values["phase"] - math.pi / 2))
    rates = torch.from_numpy(math.tau * fit.scanner.frequencies).to(y)[:, None]
    by_gain, by_delay = found.residual + y, rates * turned.forward(found.images)
    changes = torch.stack([by_gain, by_delay]).double().unflatten(1, (-1, 2))
    slopes = -(changes * found.residual.unflatten(0, (-1, 2))).sum((1, 3))
    # [unknown, half of the frames, detector]
    moves = (slopes / changes.square().sum((1, 3)).clamp(min=1e-300)).cpu().numpy()
    moves -= np.median(moves[..., fit.scanner.detectors.neighbours(NEIGHBOURS)], axis=-1)
    gains, delays = np.zeros((2, frames.size("sensor")))
    gains[frames.channels], delays[frames.channels] = map(_agreed, moves)
    rows = zip(
        (1 + gains.clip(-0.5, 0.5)).round(3).tolist(), delays.round(10).tolist(), strict=True
    )
    return list(rows) if gains.any() or delays.any() else []
