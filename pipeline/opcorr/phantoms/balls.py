"""One disc or sphere on an empty background."""

import numpy as np

from opcorr.config.fields import Shape

RADIUS = 6


def ball(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Radius 6, centre uniform in [7, size - 8] on each axis, intensity uniform in [0.75, 1]."""
    centre = [
        rng.uniform(min(RADIUS + 1, (size - 1) / 2), max(size - RADIUS - 2, (size - 1) / 2))
        for size in shape
    ]
    inside = np.linalg.norm(np.indices(shape).T - centre, axis=-1).T <= RADIUS
    return (inside * rng.uniform(0.75, 1)).astype(np.float32)
