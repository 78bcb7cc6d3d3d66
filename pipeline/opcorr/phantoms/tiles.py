"""Cutting users' images into phantoms, and splitting their sources."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from PIL import Image

from opcorr.config.fields import Shape
from opcorr.errors import InputError

Source = TypeVar("Source")
HELD_OUT = 0.15  # the share of sources for validation, and again for test


def split_sources(sources: Sequence[Source], split: str, seed: int) -> list[Source]:
    """A split's own sources. They do not depend on how many items any split asks for."""
    if len(sources) < 3:
        raise InputError(
            f"{len(sources)} distinct image(s) or frame(s) cannot feed separate training, "
            "validation and test splits; at least 3 are needed"
        )
    order = np.random.default_rng(seed).permutation(len(sources))
    held = max(1, round(HELD_OUT * len(sources)))
    parts = {"test": order[:held], "validation": order[held : 2 * held], "train": order[2 * held :]}
    return [sources[index] for index in parts[split]]


def _shrunk(image: np.ndarray, shrink: float) -> np.ndarray:
    """By averaging over areas. A volume's planes are shrunk first, and then its depth."""
    if image.ndim == 3:
        planes = np.array([_shrunk(plane, shrink) for plane in image])
        return _resized(planes.reshape(len(planes), -1), (shrink, 1)).reshape(-1, *planes.shape[1:])
    return _resized(image, (shrink, shrink))


def _resized(image: np.ndarray, factors: tuple[float, float]) -> np.ndarray:
    size = np.maximum(1, np.divide(image.shape, factors).astype(int))
    bottom, right = np.minimum(size * factors, image.shape)
    box = (0, 0, right, bottom)
    return np.asarray(Image.fromarray(image).resize((size[1], size[0]), Image.Resampling.BOX, box))


def cut_tiles(image: np.ndarray, shape: Shape, shrink: float, min_mean: float) -> np.ndarray:
    """Shrink, scale to a peak of 1, and keep the whole tiles with content."""
    image = _shrunk(image, shrink) if shrink > 1 else image
    image = image.clip(min=0) / (image.max() if image.max() > 0 else 1)
    if any(np.less(image.shape, shape)):
        return np.zeros((0, *shape), np.float32)
    starts = (slice(None, None, side) for side in shape)
    tiles = np.lib.stride_tricks.sliding_window_view(image, shape)[*starts].reshape(-1, *shape)
    return tiles[tiles.mean(axis=tuple(range(1, tiles.ndim))) > min_mean].astype(np.float32)
