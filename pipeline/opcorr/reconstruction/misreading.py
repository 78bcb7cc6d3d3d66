"""Other ways to read a record: with its axes in another order, or from another first channel."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import permutations

import numpy as np
import torch

from opcorr.acoustics.files.interpretation import scan_from
from opcorr.acoustics.files.scan import Recording, Scan
from opcorr.acoustics.instrument import channels
from opcorr.acoustics.instrument.cleaning import clean
from opcorr.acoustics.instrument.pulse import MARGIN
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.io.axis_names import NAMED_AXES
from opcorr.io.frames import Frames
from opcorr.reconstruction.coarse import CoarseScan
from opcorr.reconstruction.setup import Setup
from opcorr.runtime import quietly

Readings = Iterator[tuple[str, Scan]]  # each with what it would mean, if it were right


def _other_axes(frames: Frames) -> Iterator[tuple[str, Frames]]:
    """Each other order of the axes, with its flag. A plane's transpose cannot be told apart."""
    named = [axis for axis in frames.axes if axis in NAMED_AXES and axis != "wavelength"]
    for order in list(permutations(named))[1:]:
        others = iter(order)
        axes = tuple(next(others) if axis in named else axis for axis in frames.axes)
        sizes = dict(zip(axes, frames.entry.shape, strict=True))
        # Finely sampled times, taken for many sensors, are smooth enough to fit by chance.
        is_fair = sizes["time"] >= min(sizes["sensor"], frames.size("time"))
        by_rows = "elevation" not in order or order.index("elevation") < order.index("sensor")
        if is_fair and by_rows:
            flag = ",".join(axis for axis in axes if axis in NAMED_AXES)
            turned = replace(frames, axes=axes, chosen=[0], gain=1.0, energies=None)
            yield flag.replace("sensor", "lateral") if "elevation" in axes else flag, turned


def with_other_axes(recording: Recording, options: ReconstructOptions) -> Readings:
    if recording.axes_assumed or options.axes:  # or else the file says
        for flag, frames in _other_axes(recording.frames):
            with suppress(InputError):
                turned = scan_from(replace(recording, frames=frames), options, Acoustics())
                yield f"the axes are in another order: give --axes {flag}", turned


def with_other_wiring(scan: Scan) -> Readings:
    """The reading from another first channel. Around a whole ring it would only turn the image."""
    is_open = not scan.is_volume and scan.detectors.span < 330
    if is_open and (seam := channels.seam(scan.example, scan.neighbour_lag)):
        rolled = scan.with_sensors(np.roll(np.arange(len(scan.detectors)), -seam))
        cause = f"the channels are out of order: the array begins at {scan.frames.channels[seam]}"
        yield cause, replace(rolled, detectors=scan.detectors)


def _misfit(
    scan: Scan, options: ReconstructOptions, device: torch.device, coarse: CoarseScan | None = None
) -> float:
    """A reading's `CoarseScan.misfit`, which is infinite if it cannot be fitted."""
    with suppress(InputError):
        return (coarse or CoarseScan.of(clean(scan, options), device)).misfit
    return np.inf


@quietly()
def misreading(readings: Readings, setup: Setup, scan: Scan, device: torch.device) -> str | None:
    """The cause, if one of the readings is explained clearly better than the scan as it is."""
    found = [(_misfit(other, setup.options, device), cause) for cause, other in readings]
    if found and MARGIN * min(found)[0] < _misfit(scan, setup.options, device, setup.coarse):
        return f"It seems that {min(found)[1]}."
    return None
