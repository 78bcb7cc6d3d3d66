"""What a learned prior gains in a volume of 32³: `python benchmarks/volume_prior.py [ARRAY ...]`.

A prior is learned on opcorr's own vessels, and tried on tubes that wander at random and on solid
balls. Their sound comes from a grid twice as fine, by physics that is written apart from opcorr's.
Errors are relative, at the best scale.
"""

import numpy as np
from scipy import ndimage

import opcorr
from priors import command_line, gain, learned

SIDE, FINE, SPEED, DT, SAMPLES = 64, 5e-5, 1500.0, 4e-8, 170
AXIS = FINE * (np.arange(SIDE) - (SIDE - 1) / 2)
HEIGHTS, TURNS = (np.arange(48) + 0.5) / 48, np.arange(48) * np.pi * (3 - 5**0.5)
ACROSS, ROW = np.sqrt(1 - HEIGHTS**2), 5e-4 * (np.arange(10) - 4.5)
ARRAYS = {
    "bowl": 6e-3 * np.c_[ACROSS * np.cos(TURNS), ACROSS * np.sin(TURNS), -HEIGHTS],
    "plane": np.array([(x, y, -2.6e-3) for y in ROW for x in ROW]),
}


def tubes(rng):
    lines = np.zeros((SIDE,) * 3)
    for _ in range(rng.integers(3, 9)):
        ways = rng.normal(size=3) + np.cumsum(0.07 * rng.normal(size=(120, 3)), axis=0)
        path = np.cumsum(0.5 * ways / np.linalg.norm(ways, axis=1, keepdims=True), axis=0)
        path += SIDE * rng.uniform(0.3, 0.7, 3) - path.mean(axis=0)
        inside = path[(abs(path - SIDE / 2) < 0.42 * SIDE).all(axis=1)]
        lines[*inside.astype(int).T] = rng.uniform(0.5, 1)
    section = np.linalg.norm(np.indices((9, 9, 9)) - 4, axis=0) < rng.uniform(2.2, 4)
    return ndimage.grey_dilation(lines, footprint=section)


def balls(rng):
    centres = SIDE * rng.uniform(0.3, 0.7, (rng.integers(1, 4), 3))
    distances = [np.linalg.norm(np.indices((SIDE,) * 3).T - at, axis=-1) for at in centres]
    return np.max([rng.uniform(0.5, 1) * (own < rng.uniform(6, 13)) for own in distances], axis=0)


def recorded(image, places, rng):
    """Spherical waves from each voxel, through a Gaussian of 25 to 55 ns, with 1% noise."""
    points, values = AXIS[np.argwhere(image)[:, ::-1]], image[image > 0]
    shells = np.zeros((8 * SAMPLES, len(places)))
    for sensor, place in enumerate(places):
        distance = np.linalg.norm(points - place, axis=1)
        slots = np.rint(distance / SPEED / DT * 8).astype(int)
        shells[:, sensor] = np.bincount(slots, values / distance, 8 * SAMPLES)
    width = rng.uniform(2.5e-8, 5.5e-8) / DT * 8
    data = ndimage.gaussian_filter1d(shells, width, axis=0, order=1)[::8]
    return data / abs(data).max() + 0.01 * rng.normal(size=data.shape)


def error(result, image):
    truth = image.reshape((SIDE // 2, 2) * 3).mean((1, 3, 5))
    return np.sqrt(
        1 - np.vdot(result.image, truth) ** 2 / (result.image**2).sum() / (truth**2).sum()
    )


def simulated(name, asked):
    flags = {"detectors": ARRAYS[name], "dt": DT, "sound_speed": SPEED, "pixel": 2 * FINE}
    flags |= {"view": (-SIDE * FINE / 2, SIDE * FINE / 2) * 3, "operator": "scanner"}
    rng = np.random.default_rng([asked.seed, len(name)])
    example = recorded(tubes(rng), ARRAYS[name], rng)
    path = learned(asked.out / f"{name}.safetensors", example, asked, **flags)
    for draw in (tubes, balls):
        rows = []
        for image in (draw(rng) for _ in range(asked.count)):
            data = recorded(image, ARRAYS[name], rng)
            usual, ours = (opcorr.reconstruct(data, prior=own, **flags) for own in (None, path))
            rows.append([error(usual, image), error(ours, image), len(ours.without_prior)])
        print(f"{name}, {draw.__name__}: {gain(*np.transpose(rows))}", flush=True)


if __name__ == "__main__":
    asked = command_line(__doc__, list(ARRAYS)).parse_args()
    for name in asked.checks:
        simulated(name, asked)
