"""Random scanners with known truth.

    python benchmarks/scanner_bench.py instruments|bodies FIRST LAST

instruments  Each seed draws an array, a causal transducer, a polarity, flaws and an object, and
             radiates in 3D with physics written apart from opcorr's. The yardstick is a
             delay-and-sum that is told the true response.
bodies       Each seed draws a body with organs in water, inside a ring or a 270° arc. The
             yardsticks are opcorr told only the water's speed, and opcorr told the true map.
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

import opcorr

ARRAYS = ("line", "arc120", "arc270", "ring")
OBJECTS = ("points", "discs", "vessels", "body")
HALF, FINE = 6.0, 0.04  # mm: half the view, and the pixel that the sound comes from
AXIS = np.arange(-HALF + FINE / 2, HALF, FINE)
Z, X = np.meshgrid(AXIS, AXIS, indexing="ij")
SLACK = 0.05  # in correlation, below the informed delay-and-sum


def blob(rng, z, x, height, width, waviness=0.08):
    angle = np.arctan2(Z - z, X - x)
    edge = 1 + waviness * sum(np.cos(n * angle + rng.uniform(0, 6.3)) / (n - 1) for n in (2, 3))
    return np.hypot((Z - z) / height, (X - x) / width) < edge


def vessels(rng, count):
    image = np.zeros_like(Z)
    for _ in range(count):
        turn = rng.uniform(0, 6.3) + rng.normal(0, 0.06, 120).cumsum()
        path = rng.uniform(-3, 3, 2) + FINE * np.c_[np.sin(turn), np.cos(turn)].cumsum(0)
        drawn = np.ones(Z.shape, bool)
        drawn[tuple(((path.clip(-5, 5) + HALF) / FINE).astype(int).T)] = False
        near = ndimage.distance_transform_edt(drawn) * FINE < rng.uniform(0.08, 0.25)
        image = np.maximum(image, near * rng.uniform(0.4, 1))
    return image


def draw(kind, rng):
    if kind == "vessels":
        return vessels(rng, 7)
    if kind == "body":
        inside = blob(rng, *rng.uniform(-0.4, 0.4, 2), *rng.uniform(3.8, 4.8, 2))
        under = ndimage.distance_transform_edt(inside) * FINE
        return inside * np.exp(-under / 4) * (0.15 + 0.5 * np.exp(-under / 0.15) + vessels(rng, 5))
    count, radii = (14, (0.06, 0.15)) if kind == "points" else (3, (0.8, 1.6))
    places = rng.uniform(-1, 1, (count, 2)) * (5.5 - radii[1])
    shapes = [np.hypot(Z - z, X - x) < rng.uniform(*radii) for z, x in places]
    return np.max([shape * rng.uniform(0.5, 1) for shape in shapes], axis=0)


def array(kind, rng):
    """Positions and unit tangents as (lateral, depth) in mm, and an element's width."""
    if kind == "line":
        lateral = (np.arange(96) - 47.5) * (pitch := rng.uniform(0.2, 0.3))
        places = np.c_[lateral, np.full(96, -HALF - rng.uniform(1, 4))]
        return places, np.tile([1.0, 0.0], (96, 1)), 0.9 * pitch
    span, count = {"arc120": (120, 96), "arc270": (270, 128), "ring": (360, 160)}[kind]
    angle = np.radians(-90 + span * ((np.arange(count) + 0.5) / count - 0.5))
    radius = rng.uniform(14, 30)
    ray = np.c_[np.cos(angle), np.sin(angle)]
    return radius * ray, ray[:, ::-1] * [-1, 1], min(0.5, 0.9 * radius * np.radians(span) / count)


def instrument_case(seed):
    """The file's arrays, the truth, the informed delay-and-sum, and a description."""
    rng = np.random.default_rng(seed)
    layout, kind = ARRAYS[seed % 4], OBJECTS[seed // 4 % 4]
    truth = ndimage.gaussian_filter(draw(kind, rng), 0.7)
    places, tangents, width = array(layout, rng)
    speed, rate = rng.uniform(1.47, 1.55), rng.choice([25.0, 31.25, 40.0])  # mm/µs, MHz
    count = int((np.hypot(*places.T).max() + 2 * HALF) / speed * rate)
    z, x, value = Z[truth > 1e-3], X[truth > 1e-3], truth[truth > 1e-3]
    shells = np.zeros((8 * count, len(places)))
    for sensor, (place, tangent) in enumerate(zip(places, tangents, strict=True)):
        for px, pz in place + np.outer([-1 / 3, 0, 1 / 3], width * tangent):
            distance = np.hypot(x - px, z - pz)
            slots = np.rint(distance / speed * rate * 8).astype(int)
            shells[:, sensor] += np.bincount(slots, value / distance, 8 * count)[: 8 * count]
    low, high = np.exp(rng.uniform(np.log([0.05, 2.5]), np.log([0.8, 6.0])))
    orders, sign = rng.integers([1, 2], [3, 5]), rng.choice([-1, 1])
    f = np.fft.rfftfreq(2 * count, 1 / rate)
    response = (
        sign * 1j * f * signal.freqs(*signal.butter(orders[0], low, "high", analog=True), f)[1]
    )
    response *= signal.freqs(*signal.bessel(orders[1], high, analog=True, norm="mag"), f)[1]
    response *= np.exp(-((f / (0.4 * rate)) ** 8))
    spectrum = np.fft.rfft(shells, 16 * count, axis=0)[: len(f)] * response[:, None]
    data = np.fft.irfft(spectrum, axis=0)[:count] * rng.normal(1, 0.05, len(places))
    noise = rng.choice([0.01, 0.03, 0.08])
    data = data / np.abs(data).max() + noise * rng.normal(size=data.shape)

    gain = response / np.abs(response).max()
    undone = (
        np.fft.rfft(data, 2 * count, axis=0) * (f * gain.conj() / (abs(gain) ** 2 + 0.02))[:, None]
    )
    traces = np.fft.irfft(undone, 8 * count, axis=0)
    informed = sum(
        traces[np.rint(np.hypot(X - px, Z - pz) / speed * rate * 4).astype(int), sensor]
        for sensor, (px, pz) in enumerate(places)
    )
    data += rng.choice([0, 0.2]) * rng.normal(size=len(places))
    stored = {"data": data.astype("f4"), "dt": 1e-6 / rate, "detectors": places / 1e3}
    label = f"{layout} {kind} {low:.2f}-{high:.1f} MHz sign {sign:+d} noise {noise}"
    return stored | {"sound_speed": speed * 1e3}, truth, informed.clip(0), label


def body_case(seed):
    """The file's arrays, the truth, and the sound speed in the view."""
    rng = np.random.default_rng(seed)
    inside = blob(rng, *rng.uniform(-0.3, 0.3, 2), *rng.uniform(4, 5, 2))
    speed = np.where(inside, rng.uniform(1540, 1590), 1500.0)
    for organ in (1640, 1460, 1610):
        speed[blob(rng, *rng.uniform(-2.3, 2.3, 2), *rng.uniform(1.2, 2.2, 2), 0.12) & inside] = (
            organ
        )
    speed, soft = ndimage.gaussian_filter(speed, 2), ndimage.gaussian_filter(inside * 1.0, 1.5)
    truth = (
        ndimage.gaussian_filter(vessels(rng, 10) * inside, 1.2)
        + 1.5 * soft * (1 - soft)
        + 0.08 * soft
    )
    span = (360, 270)[seed % 2]
    angle = np.radians(-90 + span * ((np.arange(256) + 0.5) / 256 - 0.5))
    places, pixel = 6.6e-3 * np.c_[np.cos(angle), np.sin(angle)], 6e-5
    at = np.meshgrid(
        *[(np.arange(200) - 99.5) * 0.06 / FINE + (len(AXIS) - 1) / 2] * 2, indexing="ij"
    )
    image, medium = (ndimage.map_coordinates(field, at, order=1) for field in (truth, speed))
    origin = (-99.5 * pixel,) * 2
    grid = opcorr.Acoustics((200, 200), 360, pixel, 2.5e-8, medium, detectors=places, origin=origin)
    data = (grid.stepper().as_scipy() @ image.ravel()).reshape(360, 256)
    data = data + 0.01 * np.abs(data).max() * rng.normal(size=data.shape)
    stored = {"data": data.astype("f4"), "dt": 2.5e-8, "detectors": places, "sound_speed": 1500.0}
    return stored, truth, speed


def reconstructed(stored, **flags):
    """opcorr's image on the fine grid, and whether it warned."""
    said = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = said.append
    logging.getLogger("opcorr").addHandler(handler)
    try:
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := Path(folder, "scan.npz"), **stored)
            result = opcorr.reconstruct(path, view=(-HALF / 1e3, HALF / 1e3) * 2, **flags)
    except opcorr.InputError:
        return np.zeros_like(Z), True
    finally:
        logging.getLogger("opcorr").removeHandler(handler)
    at = [
        np.interp(AXIS / 1e3, axis, np.arange(len(axis))) for axis in (result.depth, result.lateral)
    ]
    return ndimage.map_coordinates(result.image, np.meshgrid(*at, indexing="ij"), order=1), bool(
        said
    )


def likeness(image, truth, seed):
    """Correlation at 0.12 mm. From one side, the electronics' delay is an unknowable shift."""
    image, truth = (ndimage.gaussian_filter(field.astype(float), 3) for field in (image, truth))
    shifts = range(-10, 11) if ARRAYS[seed % 4] in ("line", "arc120") else [0]
    if not image.std():
        return 0.0
    return max(
        np.corrcoef(np.roll(image, shift, 0).ravel(), truth.ravel())[0, 1] for shift in shifts
    )


def instruments(seeds):
    """The counts of good, silently bad and needlessly warned cases, and both mean correlations."""
    rows = []
    for seed in seeds:
        stored, truth, informed, label = instrument_case(seed)
        image, warned = reconstructed(stored)
        ours, theirs = likeness(image, truth, seed), likeness(informed, truth, seed)
        good = ours >= theirs - SLACK
        rows.append((good, not (good or warned), good and warned, ours, theirs))
        marks = " BAD" * (not good) + " warned" * warned
        print(f"{seed} {label}: {ours:.2f} against {theirs:.2f}{marks}")
    return (*np.sum(rows, axis=0)[:3].astype(int), *np.mean(rows, axis=0)[3:])


def bodies(seeds, how="map"):
    """The mean share of the gap that `--sound-speed HOW` closes."""
    errors = []
    for seed in seeds:
        stored, truth, speed = body_case(seed)
        flags = {"operator": "scanner", "pixel": 8e-5}
        given = speed.reshape(150, 2, 150, 2).mean((1, 3))
        images = [reconstructed(stored, sound_speed=c, **flags)[0] for c in (1500.0, given, how)]
        cosines = [
            np.sum(x * truth) / (np.linalg.norm(x) * np.linalg.norm(truth) + 1e-30) for x in images
        ]
        errors.append(np.sqrt(1 - np.square(cosines)))
        print(
            "{}: water {:.3f}, true map {:.3f}, {} {:.3f}".format(
                seed, *errors[-1][:2], how, errors[-1][2]
            )
        )
    water, true, found = np.mean(errors, axis=0)
    return (water - found) / (water - true)


if __name__ == "__main__":
    seeds = range(int(sys.argv[2]), int(sys.argv[3]) + 1)
    if sys.argv[1] == "bodies":
        print(f"{bodies(seeds, *sys.argv[4:]):.0%} of the gap closed")
    else:
        summary = (
            "{} good, {} bad in silence, {} good but warned; correlation {:.2f} against {:.2f}"
        )
        print(f"Of {len(seeds)}: " + summary.format(*instruments(seeds)))
