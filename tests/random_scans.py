"""Small scans, drawn at random over arrays, objects, noise and file forms; and mistakes in them."""

import logging
from dataclasses import dataclass, replace

import h5py
import numpy as np
import scipy.io
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter
from scipy.signal import butter, lfilter

import opcorr
from scanners import arc, discs_on

SIDE, PIXEL = 32, 2e-4
AXIS = PIXEL * np.arange(SIDE)
MISTAKES = ("axes", "sign", "wiring", "gap", "start", "speed")


@dataclass(frozen=True)
class Case:
    stored: dict
    truth: np.ndarray
    flags: dict
    form: str
    label: str


def _object(kind, rng):
    if kind == "vessels":
        image = np.zeros((SIDE, SIDE))
        for _ in range(3):
            turn = rng.uniform(0, 6.3) + rng.normal(0, 0.15, 30).cumsum()
            path = rng.uniform(10, 22, 2) + 0.5 * np.c_[np.sin(turn), np.cos(turn)].cumsum(0)
            image[tuple(path.clip(6, 26).astype(int).T)] = rng.uniform(0.5, 1)
    else:
        count, radii = (6, (1.5e-4, 3e-4)) if kind == "points" else (2, (5e-4, 9e-4))
        places = rng.uniform(1.6e-3, 4.8e-3, (count, 2))
        image = discs_on(
            AXIS, AXIS, [(*n, rng.uniform(*radii), rng.uniform(0.5, 1)) for n in places]
        )
    return gaussian_filter(image.astype(float), 0.9)


def sound(seed):
    rng = np.random.default_rng(seed)
    array = rng.choice(["line", "line", "arc120", "arc270", "ring"])
    kind, noise = rng.choice(["points", "discs", "vessels"]), rng.choice([0.003, 0.01, 0.03, 0.1])
    speed, truth, flags = rng.uniform(1470, 1560), _object(kind, rng), {}
    dt = rng.choice([0.3, 0.4]) * PIXEL / speed
    stored, positions = {"dt": dt, "sound_speed": speed, "dx": PIXEL}, None
    if array != "line":
        half = {"arc120": 60, "arc270": 135, "ring": 180}[array]
        positions = AXIS.mean() + arc(64, -90 - half, -90 + half, 4.6e-3)
        stored["detectors"], flags["view"] = positions, (-PIXEL / 2, AXIS[-1] + PIXEL / 2) * 2
        if rng.random() < 0.5:
            del stored["dx"]
    samples = round(9.4e-3 / speed / dt)
    grid = opcorr.Acoustics((SIDE, SIDE), samples, PIXEL, dt, speed, detectors=positions)
    data = (grid.stepper().as_scipy() @ truth.ravel()).reshape(samples, -1)
    if is_real := rng.random() < 0.3:
        data = lfilter(*butter(1, 3e5, "high", fs=1 / dt), data, axis=0)
    stored["data"] = data + noise * np.abs(data).max() * rng.normal(size=data.shape)
    form = rng.choice(["npz", "mat", "h5"])
    return Case(stored, truth, flags, form, f"{seed} {array} {kind} {noise} filtered={is_real}")


def mistaken(case, seed):
    rng, stored = np.random.default_rng([seed, 1]), dict(case.stored)
    data, mistake = stored["data"].copy(), MISTAKES[seed % len(MISTAKES)]
    if mistake == "gap":
        data[(start := rng.integers(20, len(data) // 2)) : start + 20] = 0
    stored["data"] = {
        "axes": data.T,
        "sign": -data,
        "wiring": np.roll(data, data.shape[1] // 2, 1)
        if seed % 12 < 6
        else rng.permutation(data, 1),
        "start": data[rng.integers(3, 15) :],
    }.get(mistake, data)
    if mistake == "speed":
        stored["sound_speed"] *= 1 + rng.choice([-1, 1]) * rng.uniform(0.04, 0.1)
    return replace(case, stored=stored, label=f"{case.label} {mistake}")


def outcome(case, folder, **flags):
    """The image's error at its best scale, and the warnings. A refusal counts as one."""
    path = folder / f"scan.{case.form}"
    if case.form == "h5":
        with h5py.File(path, "w") as file:
            file.update(case.stored)
    else:
        np.savez(path, **case.stored) if case.form == "npz" else scipy.io.savemat(path, case.stored)
    said, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: said.append(record.getMessage())
    logging.getLogger("opcorr").addHandler(handler)
    try:
        result = opcorr.reconstruct(path, **case.flags, **flags)
    except opcorr.InputError as error:
        return 1.0, [str(error)]
    finally:
        logging.getLogger("opcorr").removeHandler(handler)
    lateral = result.lateral - result.lateral.mean() + AXIS.mean()
    at = RegularGridInterpolator(
        (result.depth, lateral), result.image, bounds_error=False, fill_value=0
    )
    seen = at(tuple(np.meshgrid(AXIS, AXIS, indexing="ij")))
    cosine = np.sum(seen * case.truth) / (np.linalg.norm(seen) * np.linalg.norm(case.truth) + 1e-30)
    return float(np.sqrt(1 - cosine**2)), said
