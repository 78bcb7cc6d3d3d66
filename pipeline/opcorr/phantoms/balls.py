"""Round things: one ball on an empty background, or a body of ellipses."""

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


def ellipses(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """A body of about 0.4, which holds eight smaller ellipses of any value from 0 to 1."""
    points = (np.indices(shape).T + 0.5) / shape * 2 - 1

    def inside(offset: float, least: float, most: float) -> np.ndarray:
        turn = np.linalg.qr(rng.normal(size=(len(shape),) * 2)).Q
        centre = rng.uniform(-offset, offset, len(shape))
        radii = rng.uniform(least, most, len(shape))
        return np.asarray(np.linalg.norm((points - centre) @ turn / radii, axis=-1).T <= 1)

    body = inside(0.05, 0.65, 0.9)
    image = body * rng.uniform(0.35, 0.45)
    for _ in range(8):
        image[body & inside(0.55, 0.06, 0.35)] = rng.uniform()
    return image.astype(np.float32)
