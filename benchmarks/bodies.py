"""The learned sound speed: on simulated bodies with known truth, and on the measured mouse."""

import argparse
import logging
import resource
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import opcorr
from accuracy import SCANS
from opcorr.phantoms.vessels import vessel_image

IMAGES = Path(__file__).parents[1] / "docs" / "images"
SIDE, PIXEL, DT, SAMPLES, WATER = 128, 1e-4, 3e-8, 330, 1500.0
AXIS = PIXEL * (np.arange(SIDE) - (SIDE - 1) / 2)
FLAGS = {"dt": DT, "view": (-SIDE * PIXEL / 2, SIDE * PIXEL / 2) * 2, "pixel": PIXEL}


def _arc(span: float, radius: float) -> np.ndarray:
    angles = np.radians(span * ((np.arange(128) + 0.5) / 128 - 0.5) - 90)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


ARRAYS = {
    "ring": _arc(360, 7e-3),
    "270° arc": _arc(270, 7e-3),
    "120° arc": _arc(120, 7.5e-3),
    "line": np.column_stack([1.1 * AXIS, np.full(SIDE, AXIS[0])]),
}


def _ellipse(centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return np.hypot((AXIS[:, None] - centre[0]) / radii[0], (AXIS - centre[1]) / radii[1]) < 1


def _case(
    array: str, seed: int, is_uniform: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Data, image and speeds: organs within a ring, and else one layer under a bent skin."""
    rng = np.random.default_rng(seed)
    inside = AXIS[:, None] > rng.uniform(-4.5e-3, -3e-3) + rng.uniform(0, 30) * AXIS**2
    if array == "ring":
        inside = _ellipse(np.zeros(2), rng.uniform(4.4e-3, 5.4e-3, 2))
    speeds = np.where(inside, rng.uniform(1560, 1640), WATER)
    for organ in (1650, 1450) if array == "ring" else ():
        speeds[_ellipse(rng.uniform(-2e-3, 2e-3, 2), rng.uniform(1.2e-3, 2e-3, 2))] = organ
    soft, speeds = gaussian_filter(1.0 * inside, 0.8), gaussian_filter(speeds, 1)
    vessels = gaussian_filter(vessel_image((SIDE, SIDE), rng), 0.8) * inside
    image = (vessels + 1.5 * soft * (1 - soft)) * _ellipse(np.zeros(2), np.full(2, 6e-3))
    place = {"detectors": ARRAYS[array], "origin": (AXIS[0], AXIS[0])}
    medium = (WATER, 1000.0) if is_uniform else (speeds, 1000 + 50 * soft)
    grid = opcorr.Acoustics((SIDE, SIDE), SAMPLES, PIXEL, DT, *medium, **place)
    data = (grid.stepper().as_scipy() @ image.ravel()).reshape(SAMPLES, -1)
    return data + 0.01 * data.max() * rng.normal(size=data.shape), image, speeds


def _error(image: np.ndarray, truth: np.ndarray) -> float:
    cosine = np.vdot(image, truth) / np.linalg.norm(image) / np.linalg.norm(truth)
    return float(np.sqrt(1 - cosine**2))


def _three_ways(
    array: str, seed: int
) -> tuple[list[opcorr.Reconstruction], list[float], np.ndarray]:
    """In water, in the learned medium and in the true one; their errors at the best scale."""
    data, truth, speeds = _case(array, seed)
    learned = {"sound_speed": "map" if array == "ring" else "body", "water_speed": WATER}
    media = ({"sound_speed": WATER}, learned, {"sound_speed": speeds})
    results = [opcorr.reconstruct(data, detectors=ARRAYS[array], **FLAGS, **m) for m in media]
    return results, [_error(result.image, truth) for result in results], speeds


def _harm(array: str, seed: int) -> float:
    """By how much `body` or `map` raises the error, where all is water."""
    data, truth, _ = _case(array, seed, is_uniform=True)
    media = [{"sound_speed": how, "water_speed": WATER} for how in ("body", "map")]
    plain, *learned = (
        _error(opcorr.reconstruct(data, detectors=ARRAYS[array], **FLAGS, **medium).image, truth)
        for medium in ({"sound_speed": WATER}, *media)
    )
    return max(learned) / plain - 1


def _draw(name: str, images: dict[str, np.ndarray], maps: dict[str, np.ndarray]) -> None:
    count = len(images) + len(maps)
    figure = Figure(figsize=(2.6 * count + 0.8, 2.9), layout="compressed")
    panels = figure.subplots(1, count, subplot_kw={"xticks": [], "yticks": []})
    limits = {"vmin": np.min(list(maps.values())), "vmax": np.max(list(maps.values()))}
    for panel, (title, values) in zip(panels, (images | maps).items(), strict=True):
        style = limits if title in maps else {"cmap": "magma", "vmax": np.percentile(values, 99.9)}
        drawn = panel.imshow(values, **style)
        panel.set_title(title, fontsize=10)
    figure.colorbar(drawn, ax=panels[-1], label="m/s")
    figure.savefig(IMAGES / name, dpi=140)


def _mouse() -> None:
    scan, results = SCANS / "mouse_arc.hdf5", []
    for wavelength, speed in ((700, None), (700, "map"), (730, "map")):
        began = time.perf_counter()
        results.append(opcorr.reconstruct(scan, wavelength=wavelength, sound_speed=speed))
        print(
            f"mouse at {wavelength} nm, {speed or 'as stated'}: {time.perf_counter() - began:.1f} s"
        )
    plain, first, second = results
    print(f"peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
    print(f"the speed in the middle: {first.sound_speed[166, 166]:.0f} m/s")
    differences = (first.sound_speed - second.sound_speed)[plain.image > np.median(plain.image)]
    print(f"the maps differ by {abs(differences).max():.0f} m/s at most")
    judged = opcorr.reconstruct(scan, wavelength=700, sound_speed="map", leave_out=4)
    print(f"left-out detectors: {judged.left_out_error:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4, help="bodies for each array")
    parser.add_argument("--pictures", action="store_true", help="replace the one in docs/images")
    arguments = parser.parse_args()
    logging.disable()
    if arguments.pictures:
        results, errors, speeds = _three_ways("ring", 1000)
        names = (
            f"{n}: error {e:.2f}"
            for n, e in zip(("water", "learned", "true map"), errors, strict=True)
        )
        maps = {"learned speed": results[1].sound_speed, "true speed": speeds}
        _draw("speed.png", {name: r.image for name, r in zip(names, results, strict=True)}, maps)
    for array in ("120° arc", "line") if arguments.seeds else ():
        rows = [_three_ways(array, 2000 + seed)[1] for seed in range(arguments.seeds)]
        water, learned, true = np.mean(rows, axis=0)
        closed = (water - learned) / (water - true)
        print(
            f"{array}: water {water:.2f}, body {learned:.2f}, true {true:.2f}; {closed:.0%} closed"
        )
    for array in ARRAYS if arguments.seeds else ():
        harm = max(_harm(array, 4000 + seed) for seed in range(arguments.seeds))
        print(f"{array}, uniform: body and map raise the error by {harm:.1%} at most")
    if SCANS.exists():
        _mouse()


if __name__ == "__main__":
    main()
