"""Time and memory of `opcorr reconstruct` for a coarse plane that is sampled finely in time.

It has 100 x 100 points at 1 mm, and is sampled at 50 MHz to a depth of 50 mm. The data of some
Gaussian absorbers come from the closed form, with noise, and perhaps through a detector's band.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

POINTS, PITCH, RATE, DEPTH, SPEED = 100, 1e-3, 50e6, 0.05, 1500.0


def record(centres: np.ndarray, sigma: float, band: list[float] | None) -> np.ndarray:
    """[time, elevation, lateral]."""
    travel = SPEED / RATE * np.arange(round(DEPTH / SPEED * RATE), dtype="f4")[:, None, None]
    y, x = PITCH * np.indices((POINTS, POINTS), "f4")
    data = np.zeros((len(travel), POINTS, POINTS), "f4")
    for lateral, elevation, depth in centres.tolist():
        distance = np.sqrt((x - lateral) ** 2 + (y - elevation) ** 2 + depth**2)
        ahead = (distance - travel).clip(-8 * sigma, 8 * sigma)
        data += ahead / (2 * distance) * np.exp(-0.5 * (ahead / sigma) ** 2)
    if band:
        frequencies = np.fft.rfftfreq(len(data), 1 / RATE).astype("f4")[:, None, None]
        gain = 0.5 ** ((2 * frequencies - sum(band)) / (band[1] - band[0])) ** 2
        data = np.fft.irfft(gain * np.fft.rfft(data, axis=0), len(data), axis=0)
    return data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sigma", type=float, default=3e-4, help="of an absorber, in m")
    parser.add_argument("--band", type=float, nargs=2, help="the detectors' edges, in Hz")
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    centres = rng.uniform([0.015, 0.015, 0.008], [0.085, 0.085, 0.04], (8, 3))
    data = record(centres, arguments.sigma, arguments.band)
    data += 0.01 * data.max() * rng.standard_normal(data.shape, "f4")
    with tempfile.TemporaryDirectory() as folder:
        scan, output = Path(folder, "plane.npz"), Path(folder, "volume.npz")
        np.savez(scan, data=data, dx=PITCH, fs=RATE, sound_speed=SPEED)
        command = ["reconstruct", scan, "--axes", "time,elevation,lateral", "-o", output]
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "opcorr", *command], check=True)
        seconds, result = time.perf_counter() - began, dict(np.load(output))
    axes = np.meshgrid(result["depth"], result["elevation"], result["lateral"], indexing="ij")
    places, image, misses = np.stack(axes[::-1], -1), result["image"], []
    near = np.zeros(image.shape, bool)
    for centre in centres:
        distances = np.linalg.norm(places - centre, axis=-1)
        apart = np.sort(np.linalg.norm(centres - centre, axis=1))[1]
        misses.append(distances.flat[(image * (distances < min(5e-3, apart / 2))).argmax()])
        near |= distances < 2e-3
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"{seconds:.0f} s ({used.ru_utime + used.ru_stime:.0f} CPU s), "
        f"{used.ru_maxrss / 1e6:.2f} GB; peaks within {1e3 * max(misses):.2f} mm; "
        f"{np.square(image[near]).sum() / np.square(image).sum():.0%} of the energy within 2 mm"
    )


if __name__ == "__main__":
    main()
