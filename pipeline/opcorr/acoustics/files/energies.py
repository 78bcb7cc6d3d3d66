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


def with_usable_energies(frames: Frames, ignored: bool) -> Frames:
    """A pulse that gave no light takes the usual energy, so that its noise is not amplified."""
    energies, shape = frames.energies, (frames.size("frame"), frames.size("wavelength"))
    if energies is None or ignored:
        return replace(frames, energies=None)
    if energies.shape != shape:
        log.warning(
            "warning: the file's laser energies, of shape %s, do not fit its %d frame(s) and %d "
            "wavelength(s), so they are not applied.",
            energies.shape,
            *shape,
        )
        return replace(frames, energies=None)
    known = np.nan_to_num(energies, posinf=0.0)
    fired = known > MISFIRED * known.max(axis=0).clip(min=0)
    usual = [
        np.median(e[f] if f.any() else known[fired]) for e, f in zip(known.T, fired.T, strict=True)
    ]
    if missing := [shot for shot in frames.shots if not fired[shot]]:
        log.warning(
            "warning: the file states little or no laser energy for %d frame(s), first for %s. "
            "Those are divided by the usual energy, so their amplitudes cannot be compared.",
            len(missing),
            frames.name(missing[0]),
        )
    return replace(frames, energies=np.where(fired, known, usual))
