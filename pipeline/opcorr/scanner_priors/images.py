"""The images that a scanner's prior learns from: a generator's, or a user's."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.acoustics.files.vocabulary import image_rank
from opcorr.config.references import set_files
from opcorr.config.registry import GENERATORS, resolve
from opcorr.errors import InputError
from opcorr.io.containers import as_source
from opcorr.io.pictures import read_images
from opcorr.io.spacing import resized, shape_at, stated_spacing
from opcorr.phantoms.scenes import Draw, mosaic, vessels

PIECES, PIECE_SIDES = 160, {2: 64, 3: 32}  # that a generator draws, by the image's axes
# A generator's pixels mean nothing, so its images are tried at many scales. A user's are to scale.
ZOOMS, USERS_ZOOMS = (0.4, 2.0), (0.8, 1.25)
MOST_PIXELS = 2**26  # of a user's images, that are kept in memory
HELD_OUT = 8  # one piece in so many


def _users_images(
    sources: Sequence[Path | np.ndarray], axes: int, pixel: float
) -> list[np.ndarray]:
    """Each with a peak of 1, and on the scan's pixels if its file states its own."""
    images: list[np.ndarray] = []
    for source in sources:
        found = read_images(source, rank=image_rank, axes=axes).clip(min=0)
        if isinstance(source, Path) and (spacing := stated_spacing(source, axes)) is not None:
            found = resized(found, shape_at(found.shape, spacing, pixel))
        images += [own / own.max() for own in found.reshape(-1, *found.shape[-axes:]) if own.any()]
        if sum(image.size for image in images) > MOST_PIXELS:
            break
    if len(images) < 2 or min(min(image.shape) for image in images) < 4:
        kind = "volumes" if axes == 3 else "images"
        raise InputError(f"expected two or more {kind}, not empty and at least 4 pixels a side")
    return images


def sources_of(images: Any) -> Sequence[Path | np.ndarray]:
    """The files or the array. A generator has neither."""
    if not isinstance(images, str):
        return [as_source(images)]
    if images in GENERATORS:
        return []
    try:
        return set_files(images, "images")
    except InputError as error:
        raise InputError(f"{error}; opcorr draws {', '.join(GENERATORS)} itself") from None


def draws_of(images: Any, axes: int, pixel: float, rng: np.random.Generator) -> tuple[Draw, Draw]:
    """For training, and from other images for validation."""
    if sources := sources_of(images):
        pieces, zooms = _users_images(sources, axes, pixel), USERS_ZOOMS
    elif images == "vessels":
        return vessels, vessels
    else:
        draw, shape = resolve(GENERATORS[images]), (PIECE_SIDES[axes],) * axes
        pieces, zooms = [draw(shape, rng) for _ in range(PIECES)], ZOOMS
    held = max(1, len(pieces) // HELD_OUT)
    return partial(mosaic, pieces[held:], zooms), partial(mosaic, pieces[:held], zooms)
