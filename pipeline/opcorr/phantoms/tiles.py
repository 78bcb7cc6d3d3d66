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


def cut_tiles(image: np.ndarray, shape: Shape, shrink: float, min_mean: float) -> np.ndarray:
    """Shrink by area averaging, scale to a peak of 1, and keep the whole tiles with content."""
    size = [max(1, int(side / shrink)) for side in image.shape]
    if shrink > 1:
        box = (0, 0, min(size[1] * shrink, image.shape[1]), min(size[0] * shrink, image.shape[0]))
        image = np.asarray(
            Image.fromarray(image).resize((size[1], size[0]), Image.Resampling.BOX, box)
        )
    image = image.clip(min=0) / (image.max() if image.max() > 0 else 1)
    rows, columns = size[0] // shape[0], size[1] // shape[1]
    whole = image[: rows * shape[0], : columns * shape[1]]
    tiles = whole.reshape(rows, shape[0], columns, shape[1]).swapaxes(1, 2).reshape(-1, *shape)
    return tiles[tiles.mean(axis=(1, 2)) > min_mean].astype(np.float32)
