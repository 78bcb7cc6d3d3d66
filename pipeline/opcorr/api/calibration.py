"""Finding an operator's unknowns in one call, with the code of the workflow's stage."""

import logging
import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opcorr.calibration.doubts import doubts
from opcorr.calibration.factory import AdjustableFactory
from opcorr.calibration.fit import fit
from opcorr.calibration.solver import tuned_on_left_out
from opcorr.calibration.unknowns import Unknowns
from opcorr.config.fields import MAX_PIXELS, Shape
from opcorr.config.loading import validated
from opcorr.config.pairs import PairSettings
from opcorr.config.registry import METHODS
from opcorr.config.settings import Solver
from opcorr.corrections.exports import model_from
from opcorr.corrections.model import Model
from opcorr.errors import InputError, naming
from opcorr.io.containers import as_source
from opcorr.io.schemas import Export
from opcorr.numerics import own_numerics
from opcorr.operators.external import as_operator, data_unit
from opcorr.operators.factories import Factory
from opcorr.operators.measures import signature
from opcorr.operators.pairs import Pair
from opcorr.operators.spaces import Space, in_single
from opcorr.runtime import choose_device

log = logging.getLogger(__name__)


def _read(values: Any) -> Tensor:
    """In double precision."""
    if isinstance(array := as_source(values), Path) or not array.size:
        raise InputError("expected an array [scan, ...] of numbers")
    if np.ma.is_masked(values):
        raise InputError("they are masked; fill them with 0, and mask the operator alike")
    return torch.from_numpy(np.array(array, complex if np.iscomplexobj(array) else float))


def _scan_shape(given: Shape, natural: Shape) -> Shape:
    """Of one scan in the data. It is the operator's own, unless either of the two is flat."""
    for shape in (given[1:], given):
        is_flat = 1 in (len(shape), len(natural)) and math.prod(shape) == math.prod(natural)
        if shape and (shape == natural or is_flat):
            return shape
    raise InputError(
        f"its operator gives scans of shape {natural}, so the data must be one of those or a "
        f"stack; they have shape {given}"
    )


class _Stack:
    """The scans that have a signal, read one at a time. An array on disk stays there."""

    def __init__(self, data: Any, space: Space) -> None:
        self.scans = [data[...]] if tuple(data.shape) == space.shape else data
        with naming("data"):
            peaks = [float(_read(self.scans[n]).abs().max()) for n in range(len(self.scans))]
            if not (finite := np.isfinite(peaks)).all():
                raise InputError(f"scan {finite.argmin()} holds NaN or infinite values")
            if not any(peaks):
                raise InputError("they are all zero")
        self.used, self.peak = np.flatnonzero(peaks).tolist(), max(peaks)

    def scan(self, unit: float, device: torch.device, index: int) -> Tensor:
        return in_single(_read(self.scans[self.used[index]]) / unit).to(device)


def _settings(image_shape: Shape, constraint: str, has_complex_data: bool) -> PairSettings:
    validated(Solver, {"constraint": constraint})
    values = {"pair": "custom", "approximate": "given to calibrate", "image_shape": image_shape}
    is_complex = has_complex_data and constraint == "none"
    settings = validated(PairSettings, values | {"complex_images": is_complex})
    if math.prod(settings.shape) > MAX_PIXELS:
        raise InputError(f"image_shape: it is past the limit of {MAX_PIXELS:,} pixels")
    return settings


@own_numerics()
def calibrate(
    factory: Callable[..., Any],
    data: Any,
    unknowns: Mapping[str, tuple[Any, Any]],
    *,
    image_shape: Shape,
    constraint: str = "nonnegative",
    device: str | torch.device = "cpu",
) -> Model:
    """A model of the operator whose unknowns explain the data, with their values and uncertainty.

    `factory` takes the unknowns as keywords. It returns a torch function of one image, or anything
    else that a factory may return.
    `data` is a stack of scans from one instrument, or a single scan.
    `unknowns` gives each name's (stated value, spread): a number or an array, and about how far off
    it may be.
    `constraint` is "none" for signed images. With complex data, they are then complex.
    """
    sought, place = Unknowns.checked(unknowns), choose_device(str(device))
    with naming("data"):
        data = data if getattr(data, "shape", ()) else torch.atleast_1d(_read(data))
        is_complex = _read(data[:1]).is_complex()
    settings = _settings(image_shape, constraint, is_complex)
    images, stated = Space(settings.shape, settings.complex_images), sought.values(sought.stated())
    layout = partial(_scan_shape, tuple(data.shape))
    builder = Factory(factory, stated, images, "the factory", layout)
    if (space := builder.operator.data_space).is_complex != is_complex:
        raise InputError(
            f"data: they are {'complex' if is_complex else 'real'}, but the operator gives {space} "
            f"data for {images} images"
        )
    stack = _Stack(data, space)
    adjustable = AdjustableFactory(builder, sought, data_unit(builder.operator), place)
    # A linear operator's images scale with the data, whose own unit may be beyond float32.
    scan = partial(stack.scan, stack.peak if adjustable.is_linear else adjustable.unit, place)
    log.info("calibrating %d value(s) on %d scan(s), %s", sought.size, len(stack.used), space)
    estimate = fit(adjustable, scan, len(stack.used), constraint)
    operator = adjustable.at(estimate.offsets)
    tuning = tuned_on_left_out(operator, estimate.scans.y, METHODS["calibrated"], constraint)
    export = Export(
        **dict(tuning.with_doubts(*doubts(estimate))),
        operators=settings,
        accurate_norm=tuning.slope or 1.0,
        data_shape=space.shape,
        complex_data=is_complex,
        data_unit=adjustable.unit,
        signature=signature(operator),
        is_linear=adjustable.is_linear,
    )
    absent = as_operator(None, images, space.shape, like=operator)
    model = model_from(export, estimate.tensors(), Pair(absent, operator), place)
    model.accurate = None
    return model
