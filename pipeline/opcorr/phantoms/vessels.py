"""Random branching trees, grown in three dimensions: whole, or as maximum projections."""

import numpy as np
from scipy.ndimage import gaussian_filter

from opcorr.config.fields import Shape
from opcorr.errors import InputError

STEP = 0.7  # pixels between the spheres that make up a branch
MIN_RADIUS = 0.3
MAX_BRANCHES = 40
MIN_COVERAGE = {2: 0.025, 3: 0.004}  # by the number of axes
MAX_COVERAGE = 0.5


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.add.reduce(vectors * vectors, -1, keepdims=True))


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For one pair, np.cross takes twenty times as long."""
    (a0, a1, a2), (b0, b1, b2) = a.tolist(), b.tolist()
    return np.array([a1 * b2 - a2 * b1, a2 * b0 - a0 * b2, a0 * b1 - a1 * b0])


def _tree(shape: Shape, rng: np.random.Generator, stretch: float = 1.0) -> np.ndarray:
    """A tree that grows through the image, as rows of (*place, radius, brightness).

    `stretch` makes its branches longer, and leaves their width.
    """
    extent = np.array([*shape, 64.0 * stretch][:3])
    heading = _unit(rng.normal(size=3) * [1, 1, 0.4 if len(shape) == 2 else 1])
    root = rng.uniform(0.05, 0.95, 3) * extent - heading * rng.uniform(10, 50) * stretch
    tortuosity, reach = rng.uniform(0.02, 0.14) / stretch**0.5, rng.uniform(12, 45) * stretch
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
        branches.append(np.column_stack([path[:, : len(shape)], radii, levels]))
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


def _drawn(spheres: np.ndarray, shape: Shape, rounded: bool) -> np.ndarray:
    near = ((spheres[:, :-2] > -4) & (spheres[:, :-2] < np.add(shape, 4))).all(axis=1)
    columns = spheres[near].T[:, :, None]
    centres, (radius, level) = columns[:-2], columns[-2:]
    pixels = centres.round() + np.indices((9,) * len(shape)).reshape(len(shape), 1, -1) - 4
    distance = np.hypot.reduce(pixels - centres)
    values = level * np.clip(radius + 0.5 - distance, 0, 1)
    if rounded:
        values *= 1 - 0.5 * (distance / (radius + 0.5)).clip(max=1) ** 2
    drawn = (values > 0) & ((pixels >= 0) & (pixels < np.reshape(shape, (-1, 1, 1)))).all(axis=0)
    image = np.zeros(shape)
    np.maximum.at(image, tuple(pixels[:, drawn].astype(int)), values[drawn])
    return image


def vessel_bed(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Whole trees of any slenderness, from a few to a dense bed of them. It is never empty."""
    stretch, even = np.exp(rng.uniform(0, np.log(3))), rng.random()
    wanted = MIN_COVERAGE[len(shape)] * rng.uniform(1, 8)
    image = np.zeros(shape)
    while (image > 0).mean() < wanted:
        spheres = _tree(shape, rng, stretch)
        spheres[:, -1] **= even > 0.4
        image = np.maximum(image, _drawn(spheres, shape, rounded=even > 0.7))
    return image.astype(np.float32)


def vessel_image(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """A crop of a few trees in [0, 1]: thick or thin, even or fading, whole or broken."""
    if len(shape) == 1:
        raise InputError("vessels need two or three axes; use balls, or arrays of your own")
    least, fewest = MIN_COVERAGE[len(shape)], 1
    if len(shape) == 3:  # a tree fills far less of a volume than of its projection
        least, fewest = least * min(1.0, 64 / max(shape)) ** 2, 3
    while True:
        trees = rng.integers(fewest, fewest + 1 + round(3 * max(shape) / 64))
        spheres = np.concatenate([_tree(shape, rng) for _ in range(trees)])
        style = rng.uniform()
        if style < 0.25:  # an even brightness, as in a mask
            spheres[:, -1] = 1
        image = _drawn(spheres, shape, rounded=style > 0.5)
        if style > 0.6:  # gaps and speckle, as a threshold leaves in a noisy scan
            texture = gaussian_filter(rng.normal(size=shape), rng.uniform(0.7, 2.5))
            image *= np.exp(texture / texture.std() * rng.uniform(0.05, 0.3))
            image[image < rng.uniform(0.05, 0.3) * image.max()] = 0
        if least < (image > 0.1 * image.max()).mean() < MAX_COVERAGE:
            return (image / image.max()).astype(np.float32)
