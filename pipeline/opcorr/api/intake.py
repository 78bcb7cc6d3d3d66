"""Mending a scan's channels for a method that assumes ideal detectors.

Sound data pass unchanged: each fault must be plain, or win a trial, before it is mended.
"""

import logging
from collections.abc import Callable

import numpy as np
import torch

from opcorr.acoustics import channels
from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.offsets import fitted_offsets, may_have_offsets
from opcorr.acoustics.scan import Scan
from opcorr.acoustics.screening import listing, named_channels, origin
from opcorr.api.model_imager import Intake, Transform
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.operators.base import Operator

log = logging.getLogger(__name__)

MUCH_CLIPPED = 0.002


def _dead(scan: Scan, options: ReconstructOptions) -> np.ndarray:
    if options.dead_channels is not None:
        return named_channels(scan, options.dead_channels)
    switched_off = np.flatnonzero(scan.frames.switched_off)
    return np.union1d(channels.gaps(scan.example), switched_off).astype(int)


def scan_intake(
    scan: Scan,
    grid: Acoustics,
    regrid: Transform,
    judge: Callable[[], Operator],
    options: ReconstructOptions,
    start: float,
) -> Intake:
    """`regrid` puts frames on `grid`, which has no data before the time `start`.

    `judge` gives a linear operator on that grid, for the trial of offsets.
    """
    timing, dead, mute = scan.timing, _dead(scan, options), options.mute or 0.0
    muted = min(timing.between(mute, mute).start, timing.samples - 1) if mute else 0
    live = np.ones(scan.example.shape)
    live[:, dead] = 0
    rows = np.arange(grid.samples) * grid.interval >= max(start - timing.dt / 2, mute)
    used = np.outer(rows, regrid(live[None])[0].max(axis=0) > 0.5)
    if not used.any():
        raise InputError("--mute and --dead-channels leave no data")
    # A clean flat top can lie at the limit too, but then no noise lies around it.
    clipped = channels.clipped_samples(scan.example).mean() * channels.has_noise(scan.example)
    if clipped > MUCH_CLIPPED and not options.keep_clipped:
        log.warning(
            "warning: %.1f%% of the samples are clipped, and are interpolated.", 100 * clipped
        )

    def mended(frames: np.ndarray, offsets: np.ndarray | float) -> np.ndarray:
        if clipped and not options.keep_clipped:
            frames = np.array([channels.declipped(frame) for frame in frames])
        frames = (frames - offsets) * (-1 if options.negate else 1)
        # The resampler would carry a spike past the samples that are left out.
        frames[:, :muted] = frames[:, muted, None]
        return regrid(frames)

    given, fitted = options.offsets or 0.0, None
    example = mended(scan.example[None], given)[0]
    heard = example[used].reshape(rows.sum(), -1)
    from_the_pulse = bool(rows[0] and timing.t0 <= 0)
    if options.offsets is None and may_have_offsets(heard, from_the_pulse):
        operator = judge()
        mask = torch.from_numpy(used)[None].float().to(operator.device)
        fitted = fitted_offsets(operator, example, mask, from_the_pulse)
    recorded = regrid(np.ones_like(live)[None])[0]
    level = 0.0 if fitted is None else fitted * recorded
    largest = abs(given) if fitted is None else np.abs(fitted).max()
    notes = [
        f"channel offsets: up to {largest:.4g} taken off ({origin(options.offsets)})"
        * bool(largest),
        f"the first {mute * 1e6:.3g} µs are left out (given)" * bool(mute),
        f"dead channels: {listing(scan.frames.channels[dead])} ({origin(options.dead_channels)})"
        * bool(len(dead)),
    ]
    return Intake(
        scan.frames,
        lambda frames: mended(frames, given) - level,
        used,
        timing,
        "\n".join(filter(None, notes)),
    )
