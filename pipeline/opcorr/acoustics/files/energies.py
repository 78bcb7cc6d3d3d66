"""The laser energies that a file states, which images are divided by."""

import logging
from dataclasses import replace

import numpy as np

from opcorr.io.frames import Frames

log = logging.getLogger(__name__)

MISFIRED = 0.05  # of the strongest pulse at its wavelength


def are_stated(energies: np.ndarray) -> bool:
    """Writers fill in NaN, zeros or ones where they know none, or have applied them already."""
    known = energies[np.isfinite(energies)]
    return bool((known > 0).any() and (known != 1).any())


def _split(energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each shot's mean over its sensors, and each sensor's share of that."""
    known = np.nan_to_num(energies, posinf=0.0)
    fired = known > MISFIRED * np.median(known, axis=-1, keepdims=True).clip(min=0)
    means = (known * fired).sum(axis=-1) / fired.sum(axis=-1).clip(min=1)
    return means, np.divide(known, means[..., None], out=np.ones_like(known), where=fired)


def with_usable_energies(frames: Frames, ignored: bool) -> Frames:
    """A pulse that gave no light takes the usual energy, so that its noise is not amplified."""
    energies, shape = frames.energies, (frames.size("frame"), frames.size("wavelength"))
    if energies is None or ignored:
        return replace(frames, energies=None)
    if energies.shape == (*shape, frames.size("sensor")):
        energies, shares = _split(energies)
        frames = replace(frames, energy_shares=shares)
    if energies.shape != shape:
        log.warning(
            f"warning: the file's laser energies, of shape {energies.shape}, do not fit its "
            f"{shape[0]} frame(s) and {shape[1]} wavelength(s), so they are not applied."
        )
        return replace(frames, energies=None)
    known = np.nan_to_num(energies, posinf=0.0)
    fired = known > MISFIRED * known.max(axis=0).clip(min=0)
    pulses = zip(known.T, fired.T, strict=True)
    usual = [np.median(own[lit] if lit.any() else known[fired]) for own, lit in pulses]
    if missing := [shot for shot in frames.shots if not fired[shot]]:
        log.warning(
            f"warning: the file states little or no laser energy for {len(missing)} frame(s), "
            f"first for {frames.name(missing[0])}. Those are divided by the usual energy, so their "
            "amplitudes cannot be compared."
        )
    return replace(frames, energies=np.where(fired, known, usual))
