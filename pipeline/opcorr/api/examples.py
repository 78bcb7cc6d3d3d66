"""Checking the images, and any data, that a user gives to learn from."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from opcorr.config.fields import IMAGE_AXES
from opcorr.corrections.arrays import as_batch
from opcorr.errors import InputError, naming
from opcorr.io.containers import as_source
from opcorr.operators.bounds import Bounds
from opcorr.operators.calling import as_tensor
from opcorr.operators.spaces import Space, in_single, peaks
from opcorr.runtime import progress_log

log = logging.getLogger(__name__)

MAX_PIXELS = 2**22  # of an image; the inputs of 256 calls then take 4 GB
SLIGHTLY = 1e-3  # of the images' range: values so far beyond the bounds are clipped in silence


def checked_images(images: Any) -> tuple[Tensor, Tensor, Bounds]:
    """Those that are not empty, which of all these are, and their range before any rounding."""
    if np.ma.is_masked(images):
        raise InputError("images: some pixels are masked; fill them in, as with images.filled(0)")
    values = as_source(images)
    if isinstance(values, Path) or values.ndim - 1 not in IMAGE_AXES or len(values) < 2:
        raise InputError(
            "images must be an array [count, *shape] of two or more, with 1 to 3 axes each"
        )
    if (pixels := values[0].size) > MAX_PIXELS:
        raise InputError(f"each image has {pixels:,} pixels, past learn's limit of {MAX_PIXELS:,}")
    if not (stack := as_tensor(values)).isfinite().all():
        raise InputError(
            f"each image must be finite; these are {len(stack)} of shape {list(stack.shape[1:])}"
        )
    if (count := int((kept := peaks(stack).flatten() > 0).sum())) < 2:
        raise InputError(f"images: only {count} of the {len(stack)} is not all zero")
    if count < len(stack):
        progress_log.info("note: %d empty image(s) are left out", len(stack) - count)
    parts = [values.real, values.imag] if stack.is_complex() else [values]
    exact = [part[kept.numpy()] if count < len(stack) else part for part in parts]
    seen = Bounds(float(min(map(np.min, exact))), float(max(map(np.max, exact))))
    if not seen.width:
        raise InputError(f"images: all their values are {seen.low:g}, so they teach nothing")
    return stack[kept], kept, seen


def checked_bounds(given: Any, seen: Bounds) -> Bounds:
    """A bound of None is no bound."""
    try:
        low, high = given
        bounds = Bounds(
            float(-math.inf if low is None else low), float(math.inf if high is None else high)
        )
    except (TypeError, ValueError):
        raise InputError(f"bounds: expected (least, most), got {given!r:.60}") from None
    if not max(bounds.low, seen.low) < min(bounds.high, seen.high):
        raise InputError(
            f"bounds: {tuple(bounds)} leave nothing of the images, whose values run from "
            f"{seen.low:g} to {seen.high:g}"
        )
    if max(bounds.low - seen.low, seen.high - bounds.high) > SLIGHTLY * seen.width:
        log.warning(
            f"warning: the images run from {seen.low:g} to {seen.high:g}, beyond the bounds "
            f"{tuple(bounds)}. The simulator and the model keep within those."
        )
    return bounds


def checked_data(data: Any, kept: Tensor, space: Space, unit: float) -> Tensor:
    """The data of the kept images, in the operators' unit."""
    with naming("data"):
        if isinstance(values := as_source(data), Path) or not values.ndim:
            raise InputError("expected an array [count, ...] with each image's data")
        if len(values) != len(kept):
            raise InputError(f"there are {len(kept)} images, but data of {len(values)}")
        given = np.ma.masked_array(values, np.ma.getmask(data))
        is_flat = given.size == len(kept) * space.size and 2 in (given.ndim, 1 + len(space.shape))
        batch = as_batch(given.reshape(len(kept), *space.shape) if is_flat else given, space)[kept]
        if not batch.any():
            raise InputError("they are all zero")
    return in_single(batch / unit)
