"""Images of any size for a prior to learn from: pieces of examples, and things unlike them."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from opcorr.config.fields import Shape
from opcorr.phantoms.vessels import vessel_bed

SOLID_SIDE = 96  # about one solid object lies in a square this large
VESSEL_ZOOMS = (0.8, 2.5)

Draw = Callable[[Shape, np.random.Generator], np.ndarray]


def _smooth_field(shape: Shape, width: float, rng: np.random.Generator) -> np.ndarray:
    """Of about unit variance."""
    nodes = rng.normal(size=[round(side / width) + 2 for side in shape]).astype("f4")
    return np.asarray(ndimage.zoom(nodes, np.divide(shape, nodes.shape), order=1))


def _magnified(piece: np.ndarray, factor: float, keeps_edges: bool) -> np.ndarray:
    larger = ndimage.zoom(piece, factor, order=1)
    if not keeps_edges or factor <= 1:
        return np.asarray(larger)
    top = ndimage.zoom(ndimage.maximum_filter(piece, 3), factor, order=1)
    return np.asarray(np.clip((larger - top / 2) * factor + top / 2, 0, top))


def _lay(image: np.ndarray, piece: np.ndarray, corner: np.ndarray) -> None:
    low, high = corner.clip(0, image.shape), (corner + piece.shape).clip(0, image.shape)
    if (high > low).all():
        part = image[*map(slice, low, high)]
        np.maximum(part, piece[*map(slice, low - corner, high - corner)], out=part)


def mosaic(
    pieces: Sequence[np.ndarray], zooms: tuple[float, float], shape: Shape, rng: np.random.Generator
) -> np.ndarray:
    """Pieces side by side, at one zoom. They are mirrored and dimmed, and some are missing."""
    image, factor = np.zeros(shape, "f4"), np.exp(rng.uniform(*np.log(zooms)))
    keeps_edges, filled, dimming = rng.random() < 0.7, rng.uniform(0.4, 1.6), rng.uniform(-0.5, 1.5)
    size = np.maximum(1, np.round(np.multiply(pieces[0].shape, factor))).astype(int)
    first = np.minimum(0, np.subtract(shape, size)) * rng.random(len(shape))
    first = np.where(size < shape, -size * rng.random(len(shape)), first).astype(int)
    while not image.any():
        for place in np.ndindex(*-((first - shape) // size)):
            if rng.random() < filled:
                piece = pieces[int(rng.integers(len(pieces)))]
                piece = np.flip(piece, tuple(np.flatnonzero(rng.random(len(shape)) < 0.5)))
                level = np.exp(-max(dimming, 0) * rng.random())
                _lay(image, level * _magnified(piece, factor, keeps_edges), first + place * size)
    return image


def solids(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Discs and ellipses of all sizes, from points to a third of the image, in [0, 1]."""
    image, rank = np.zeros(shape, "f4"), len(shape)
    largest = max(2.0, min(min(shape) / 4, 60) * 3 ** -rng.random())
    # Mostly few. A crowd hides the background, and would teach a prior to lay a haze around solids.
    count = 10 ** rng.uniform(-0.7, 0.3) * np.maximum(np.divide(shape, SOLID_SIDE), 1).prod()
    for _ in range(1 + round(count)):
        radius = largest * rng.uniform(0.3, 1)
        radius = radius if rng.random() < 0.5 else np.exp(rng.uniform(np.log(0.7), np.log(largest)))
        radii = radius * rng.uniform(0.5, 1, rank) ** (rng.random() < 0.4)
        half, turn = int(radius) + 2, np.linalg.qr(rng.normal(size=(rank, rank))).Q
        points = np.indices((2 * half + 1,) * rank).T - half + rng.uniform(-0.5, 0.5, rank)
        depth = (1 - np.linalg.norm(points @ turn / radii, axis=-1)) * radii.mean()
        level = rng.uniform(0.2, 1) if rng.random() < 0.8 else rng.uniform(0.03, 0.2)
        corner = (rng.uniform(0.1, 0.9, rank) * shape).astype(int) - half
        _lay(image, (level * np.clip(depth + 0.5, 0, 1)).astype("f4"), corner)
    return image / image.max()


def vessels(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Drawn in one piece, since cut ends would teach that vessels do not go on where they fade."""
    factor = np.exp(rng.uniform(*np.log(VESSEL_ZOOMS)))
    bed = vessel_bed(tuple(int(side / factor) + 2 for side in shape), rng)
    image = _magnified(bed, factor, rng.random() < 0.7)[*map(slice, shape)]
    return image if image.any() else vessels(shape, rng)


def scene(number: int, shape: Shape, draw: Draw, rng: np.random.Generator) -> np.ndarray:
    """Of every eight, five are drawn, one is drawn in a faint body, and two hold solids.

    A prior that has never seen a solid object would cut it into what it knows.
    """
    if number % 4 == 3:
        image = solids(shape, rng)
    else:
        image = draw(shape, rng)
        if number % 8 == 5:
            body = np.clip(40 * _smooth_field(shape, 120, rng), 0, 1)
            image += rng.uniform(0.05, 0.4) * body * np.exp(0.3 * _smooth_field(shape, 20, rng))
    if rng.random() < 0.4:  # light is uneven
        image = image * np.exp(rng.uniform(0, 0.7) * _smooth_field(shape, 100, rng))
    if rng.random() < 0.3:
        image = ndimage.gaussian_filter(image, rng.uniform(0.3, 0.9))
    return np.asarray(image / image.max(), "f4")
