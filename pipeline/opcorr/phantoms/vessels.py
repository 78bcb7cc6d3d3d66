"""Maximum-intensity projections of random branching trees, grown in three dimensions."""

import numpy as np
from scipy.ndimage import gaussian_filter

from opcorr.config.fields import Shape
from opcorr.errors import InputError

STEP = 0.7  # pixels between the spheres that make up a branch
MIN_RADIUS = 0.3
MAX_BRANCHES = 40
MIN_COVERAGE = 0.025
MAX_COVERAGE = 0.5


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.add.reduce(vectors * vectors, -1, keepdims=True))


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For one pair, np.cross takes twenty times as long."""
    (a0, a1, a2), (b0, b1, b2) = a.tolist(), b.tolist()
    return np.array([a1 * b2 - a2 * b1, a2 * b0 - a0 * b2, a0 * b1 - a1 * b0])


def _tree(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """A tree that grows through the image, as rows of (depth, lateral, radius, brightness)."""
    extent = np.array([*shape, 64.0])
    heading = _unit(rng.normal(size=3) * [1, 1, 0.4])
    root = rng.uniform(0.05, 0.95, 3) * extent - heading * rng.uniform(10, 50)
    tortuosity, reach = rng.uniform(0.02, 0.14), rng.uniform(12, 45)
    fading = rng.uniform(0, 0.7)  # how much dimmer a thinner branch is
    tips = [(root, heading, np.exp(rng.uniform(np.log(0.7), np.log(3.2))), rng.uniform(0.4, 1))]
    branches: list[np.ndarray] = []
    while tips and len(branches) < MAX_BRANCHES:
        start, heading, radius, brightness = tips.pop(0)
        count = int(reach * rng.uniform(0.5, 1.5) / STEP)
        headings = _unit(heading + rng.normal(0, tortuosity, (count, 3)).cumsum(0))
        path = start + STEP * headings.cumsum(0)
        radii = radius * np.linspace(1, rng.uniform(0.8, 1), count)
        levels = brightness * np.exp(rng.normal(0, 0.02 * fading, count).cumsum())
        branches.append(np.column_stack([path[:, :2], radii, levels]))
        if (np.abs(path[-1] - extent / 2) > extent / 2 + 40).any():
            continue
        share, sideways = rng.uniform(0.08, 0.5), _unit(_cross(headings[-1], rng.normal(size=3)))
        for flow, side in ((1 - share, 1), (share, -1)):
            # Murray's law: the cubes of the radii add up, and the thinner child turns further.
            ratio = flow ** (1 / 3)
            if radii[-1] * ratio > MIN_RADIUS:
                turned = _unit(headings[-1] + side * sideways * (1 - flow) * rng.uniform(0.6, 2))
                tips.append((path[-1], turned, radii[-1] * ratio, levels[-1] * ratio**fading))
    return np.concatenate(branches)


def _project(spheres: np.ndarray, shape: Shape, rounded: bool) -> np.ndarray:
    near = ((spheres[:, :2] > -4) & (spheres[:, :2] < np.add(shape, 4))).all(axis=1)
    depth, lateral, radius, level = spheres[near].T[:, :, None]
    offsets = np.indices((9, 9)).reshape(2, -1) - 4
    rows, columns = depth.round() + offsets[0], lateral.round() + offsets[1]
    distance = np.hypot(rows - depth, columns - lateral)
    values = level * np.clip(radius + 0.5 - distance, 0, 1)
    if rounded:
        values *= 1 - 0.5 * (distance / (radius + 0.5)).clip(max=1) ** 2
    drawn = (values > 0) & (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    image = np.zeros(shape)
    np.maximum.at(image, (rows[drawn].astype(int), columns[drawn].astype(int)), values[drawn])
    return image


def vessel_image(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """A crop of a few trees in [0, 1]: thick or thin, even or fading, whole or broken."""
    if len(shape) != 2:
        raise InputError("vessels are drawn in 2D only; use balls, or arrays of your own")
    while True:
        trees = rng.integers(1, 2 + round(3 * max(shape) / 64))
        spheres = np.concatenate([_tree(shape, rng) for _ in range(trees)])
        style = rng.uniform()
        if style < 0.25:  # an even brightness, as in a mask
            spheres[:, 3] = 1
        image = _project(spheres, shape, rounded=style > 0.5)
        if style > 0.6:  # gaps and speckle, as a threshold leaves in a noisy scan
            texture = gaussian_filter(rng.normal(size=shape), rng.uniform(0.7, 2.5))
            image *= np.exp(texture / texture.std() * rng.uniform(0.05, 0.3))
            image[image < rng.uniform(0.05, 0.3) * image.max()] = 0
        if MIN_COVERAGE < (image > 0.1 * image.max()).mean() < MAX_COVERAGE:
            return (image / image.max()).astype(np.float32)
