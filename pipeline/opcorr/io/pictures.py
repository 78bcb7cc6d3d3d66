"""Reading users' images, as pictures or as arrays."""

import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from opcorr.errors import InputError
from opcorr.io.containers import IN_MEMORY, choose_array, file_format, is_picture, list_arrays
from opcorr.io.entries import Entry, check_size, reading
from opcorr.io.formats.tiff import read_pixels

log = logging.getLogger(__name__)

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
AIR = -1000  # in Hounsfield units
FROM_HOUNSFIELD = "CT in Hounsfield units, and is rescaled so that air is 0 and water is 1"
SideCheck = Callable[[tuple[int, ...]], None]  # may refuse an image before it is decoded
Invert = bool | Literal["auto"]


def _brightness(picture: Image.Image) -> tuple[np.ndarray, np.ndarray]:
    """Grey level and opacity, both from 0 to 1."""
    picture = ImageOps.exif_transpose(picture)
    if picture.mode.startswith("I"):
        grey = np.asarray(picture, np.float32) / 65535
        return grey, np.ones_like(grey)
    colours = np.asarray(picture.convert("RGBA"), np.float32) / 255
    return colours[..., :3] @ LUMA, colours[..., 3]


def _is_dark_on_light(grey: np.ndarray, opacity: np.ndarray) -> bool:
    if opacity.mean() < 0.5:  # a drawing on a clear background: go by its ink
        return bool(grey[opacity > 0].max(initial=0) < 0.5)
    visible = grey[opacity > 0]
    return bool(np.median(visible) > (visible.min() + visible.max()) / 2 and np.ptp(visible) > 0)


def _decode(path: Path, check_sides: SideCheck) -> tuple[np.ndarray, np.ndarray]:
    """Grey levels and opacities of all of a picture's frames."""
    with warnings.catch_warnings(action="ignore"):
        try:
            picture = Image.open(path)
        except Image.DecompressionBombError as error:
            raise InputError(f"{path} is too large: {error}") from error
        with picture:
            check_sides(picture.size[::-1])
            check_size(path, (getattr(picture, "n_frames", 1), *picture.size))
            pages = [_brightness(page) for page in ImageSequence.Iterator(picture)]
    grey, opacity = pages[0] if len(pages) == 1 else np.stack(pages, axis=1)
    return grey, opacity


def _say_inverted(path: Path) -> None:
    log.info("%s looks dark on light, so it is inverted", path)


def _is_in_hounsfield_units(values: np.ndarray) -> bool:
    """Air makes a peak at -1000, which other signed images lack."""
    air, beside = (np.mean(np.abs(values - level) < 50) for level in (AIR, AIR + 300))
    return bool(air > max(0.005, 5 * beside) and values.max() > AIR / 2)


def _say_converted(path: Path) -> None:
    log.warning("warning: %s seems to be %s.", path, FROM_HOUNSFIELD)


def read_images(
    source: Path | np.ndarray,
    variable: str | None = None,
    invert: Invert = "auto",
    volumes: bool = False,
    rank: Callable[[Entry], int] = lambda _: 1,
    on_invert: Callable[[Path], object] = _say_inverted,
    check_sides: SideCheck = lambda _: None,
    axes: int = 2,
    on_ct: Callable[[Path], object] = _say_converted,
) -> np.ndarray:
    """One image [depth, lateral] or a stack [batch, depth, lateral], bright on dark.

    Pictures are scaled to [0, 1]; arrays keep their values, unless they are CT, and are inverted
    only on request. A volume is projected along its first axis. A 4D array is a stack of volumes.
    `rank` is for `choose_array`. With three `axes`, volumes are kept whole.
    """
    opacity: np.ndarray | None = None  # only pictures have one
    path, name = (source, file_format(source)) if isinstance(source, Path) else (IN_MEMORY, "")
    if is_picture(name):
        with reading(path):
            values, opacity = _decode(path, check_sides)
    elif name == "tiff":
        colours, opacity = read_pixels(path, check_sides)
        values = colours @ LUMA if colours.shape[-1] == 3 else colours[..., 0]
    else:
        entry = choose_array(path, list_arrays(source), variable, rank)
        check_sides(entry.shape[-axes:])
        values = entry.load()
    if opacity is not None:
        invert = _is_dark_on_light(values, opacity) if invert == "auto" else invert
        images = ((1 - values) if invert else values).clip(0, 1) * opacity
    else:
        with np.errstate(over="ignore"):
            images = values.astype(np.float32)
        if _is_in_hounsfield_units(images):
            images = (1 - images / AIR).clip(min=0)
            on_ct(path)
        images = images.max() - images if invert is True else images
    if invert is True:
        on_invert(path)
    if axes == 2 and (images.ndim == 4 or (volumes and images.ndim == 3)):
        images = images.max(axis=-3)
    if images.ndim not in (axes, axes + 1):
        wanted = "image, stack or volume" if axes == 2 else "volume, or stack of volumes"
        raise InputError(f"{path}: shape {images.shape} is no {wanted}")
    if not np.isfinite(images).all():
        raise InputError(f"{path}: some values are NaN, or too large for float32")
    return images.astype(np.float32)
