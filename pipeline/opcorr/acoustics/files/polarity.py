"""The sign of a plane's data, where the plane is too large to learn its instrument."""

import logging

import numpy as np
import torch

from opcorr.acoustics.files.scan import Scan
from opcorr.acoustics.files.voxels import is_too_large_for_rays
from opcorr.acoustics.geometry.timing import resample
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.options import ReconstructOptions
from opcorr.operators.base import Operator

log = logging.getLogger(__name__)

CLEARLY = 0.55  # the least skew that shows a sign; below it, the detectors have turned the phase


@torch.no_grad()
def skew(scan: Scan, grid: Acoustics, operator: Operator) -> float:
    """Of the back-projection, from -1 to 1. Absorbers make its highest peaks positive."""
    frame, timing = scan.example, scan.timing
    data = resample(frame[None], timing.dt, timing.t0, grid.interval, grid.samples)
    data -= np.median(data, axis=1)
    y = torch.from_numpy(data / (np.abs(data).max() or 1.0)).float().to(operator.device)
    back = operator.adjoint(y)[0, grid.shape[0] // 10 :]  # below any spike of the laser
    return float((back * back.abs() ** 3).sum() / (back**4).sum())


def with_polarity(
    options: ReconstructOptions, scan: Scan, grid: Acoustics, operator: Operator
) -> ReconstructOptions:
    """With --negate if the data ask for it, and the user has left the choice to opcorr."""
    if options.operator or options.negate or not is_too_large_for_rays(scan, grid.grid.sides):
        return options
    if abs(found := skew(scan, grid, operator)) < CLEARLY:
        log.warning(
            "warning: the data do not decide the polarity, and no phase is learned for so large a "
            "plane. Compare this volume with that of --negate."
        )
    elif found < 0:
        log.info("the back-projection's peaks are negative, so the polarity is inverted")
    return options.model_copy(update={"negate": found <= -CLEARLY})
