"""One disc on an empty background."""

import numpy as np

RADIUS = 6


def ball(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Radius 6, centre uniform in [7, size - 8] on both axes, intensity uniform in [0.75, 1]."""
    centre = [
        rng.uniform(min(RADIUS + 1, (size - 1) / 2), max(size - RADIUS - 2, (size - 1) / 2))
        for size in shape
    ]
    rows, columns = np.indices(shape)
    inside = np.hypot(rows - centre[0], columns - centre[1]) <= RADIUS
    return (inside * rng.uniform(0.75, 1)).astype(np.float32)
