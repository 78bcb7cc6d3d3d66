"""Reading users' images, as pictures or as arrays."""

import logging
import warnings
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from opcorr.config.references import PICTURE_SUFFIXES
from opcorr.errors import InputError
from opcorr.io.containers import Entry, check_size, choose_array, list_arrays, reading

log = logging.getLogger(__name__)

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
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


def _decode(path: Path) -> tuple[np.ndarray, np.ndarray] | None:
    """Grey levels and opacities of all pages; None for a TIFF of plain numbers."""
    if path.suffix.lower() in (".tif", ".tiff"):
        import tifffile

        with tifffile.TiffFile(path) as file:
            series = file.series[0]
            colour = series.axes.endswith("S") and series.shape[-1] <= 4
            if (
                series.dtype.kind in "if"
                or series.dtype.itemsize > 2
                or ("S" in series.axes and not colour)
            ):
                return None
    with warnings.catch_warnings(action="ignore"):
        try:
            picture = Image.open(path)
        except Image.DecompressionBombError as error:
            raise InputError(f"{path} is too large: {error}") from error
        with picture:
            check_size(path, (getattr(picture, "n_frames", 1), *picture.size))
            pages = [_brightness(page) for page in ImageSequence.Iterator(picture)]
    grey, opacity = (
        np.squeeze(np.array(part), 0) if len(pages) == 1 else np.array(part)
        for part in zip(*pages, strict=True)
    )
    return grey, opacity


def read_images(
    path: Path,
    variable: str | None = None,
    invert: Invert = "auto",
    volumes: bool = False,
    ignore: tuple[str, ...] = (),
) -> np.ndarray:
    """One image [depth, lateral] or a stack [batch, depth, lateral], bright on dark.

    Pictures are scaled to [0, 1]; arrays keep their values, and are inverted only on request.
    A volume is projected along its first axis. A 4D array is a stack of volumes.
    Arrays named in `ignore` are never taken for the image.
    """
    decoded = None
    if path.suffix.lower() in PICTURE_SUFFIXES and path.is_file():
        with reading(path):
            decoded = _decode(path)
    if decoded is not None:
        grey, opacity = decoded
        if invert == "auto" and (invert := _is_dark_on_light(grey, opacity)):
            log.info("%s looks dark on light, so it is inverted", path)
        images = ((1 - grey) if invert else grey).clip(0, 1) * opacity
    else:
        entry: Entry = choose_array(path, list_arrays(path), variable, ignore)
        images = entry.load().astype(np.float32)
        images = images.max() - images if invert is True else images
    if images.ndim == 4 or (volumes and images.ndim == 3):
        images = images.max(axis=-3)
    if images.ndim not in (2, 3):
        raise InputError(f"{path}: shape {images.shape} is no image, stack or volume")
    if not np.isfinite(images).all():
        raise InputError(f"{path}: the values are too large for float32")
    return images.astype(np.float32)
