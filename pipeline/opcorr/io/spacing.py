"""The size of the pixels that an image file states, and bringing an image to square ones."""

import pkgutil
from pathlib import Path

import numpy as np

from opcorr.config.fields import Shape
from opcorr.io.containers import file_format
from opcorr.io.entries import reading


def stated_spacing(path: Path, axes: int) -> np.ndarray | None:
    """In m, along an image's last axes. A volume that states no depth has that of its x."""
    if (name := file_format(path)) not in ("tiff", "nifti"):
        return None
    with reading(path):
        sides = np.array(pkgutil.resolve_name(f"opcorr.io.formats.{name}:{name}_spacing")(path))
    is_stated = np.isfinite(sides) & (sides > 0)
    if len(sides) < 2 or not is_stated[:2].all():
        return None
    # Seven digits are all that float32, or a ratio of whole numbers, has kept.
    return np.array([float(f"{side:.7g}") for side in [*sides[is_stated], sides[0]][:axes][::-1]])


def shape_at(shape: Shape, spacing: np.ndarray, pixel: float) -> Shape:
    """Of images once their last axes have pixels of that size."""
    sides = (np.array(shape[-len(spacing) :]) * spacing / pixel).round().clip(min=1)
    return (*shape[: -len(spacing)], *map(int, sides))


def resized(images: np.ndarray, shape: Shape) -> np.ndarray:
    """Over the same extent: interpolated linearly, and smoothed where pixels grow."""
    from skimage.transform import resize

    if images.shape == shape:
        return images
    return np.asarray(resize(images, shape, order=1, mode="edge", preserve_range=True), np.float32)
