"""The operators in absorbing media, against the closed form and against k-wave-python.

    python benchmarks/absorption.py

It prints the tables of docs/absorption.md. kwave_peer.py makes k-Wave's data.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.special import hankel2

from opcorr import Acoustics

KWAVE = Path(__file__).parents[1] / "tests/data/absorbing.npz"
DX, DT, SPEED = 1e-4, 4e-8, 1500.0
WIDTH = 1.5 * DX  # the standard deviation of the Gaussian source
FORMS = ("accurate", "stepper", "travel_time")


def wavenumber(frequencies, absorption, power):
    """Szabo's power law with its dispersion, for a speed that holds at 5 MHz."""
    loss = absorption * 100 / 8.686 * (frequencies / 1e6) ** power
    if power == 1:
        lag = -2 / np.pi * np.log(frequencies / 5e6)
    else:
        lag = np.tan(np.pi * power / 2) * (1 - (5e6 / frequencies) ** (power - 1))
    return 2 * np.pi * frequencies / SPEED + loss * (lag - 1j)


def closed_form(distances, samples, rank, absorption, power):
    """Pressure [time, distance] around the Gaussian, from the Green's function in 2D or 3D."""
    frequencies = np.fft.rfftfreq(64 * samples, DT)[1:, None]
    k = wavenumber(frequencies, absorption, power)
    if rank == 2:
        green = hankel2(0, k * distances) / 4j
    else:
        green = np.exp(-1j * k * distances) / (4 * np.pi * distances)
    source = (2 * np.pi * WIDTH**2) ** (rank / 2) * np.exp(-((k * WIDTH) ** 2) / 2)
    spectrum = 2j * np.pi * frequencies / SPEED**2 * source * green
    return np.fft.irfft(np.pad(spectrum, [(1, 0), (0, 0)]), axis=0)[:samples] / DT


def gaussian_case(shape, absorption, power):
    """The problem, an image with the Gaussian near its bottom, and the closed form's data."""
    samples = round(1.9 * shape[0])
    grid = Acoustics(shape, samples, DX, DT, absorption=absorption, absorption_power=power)
    centre = DX * np.array([shape[0] - 8, *(side // 2 for side in shape[1:])])
    offsets = DX * np.moveaxis(np.indices(shape), 0, -1) - centre
    distances = np.linalg.norm(offsets, axis=-1)
    data = closed_form(distances[0].ravel(), samples, len(shape), absorption, power)
    return grid, np.exp(-((distances / WIDTH) ** 2) / 2), data


def kwave_case(name):
    """The problem, its image, and k-Wave's data."""
    with np.load(KWAVE) as file:
        case = {key.split(".")[1]: file[key][()] for key in file if key.startswith(name)}
    image, data = case.pop("image"), case.pop("data")
    return Acoustics(image.shape, len(data), **case), image, data


def miss(operator, image, data):
    found = operator.forward(torch.tensor(image[None], dtype=torch.float32))[0].numpy()
    return np.linalg.norm(found - data) / np.linalg.norm(data)


def print_row(title, grid, image, data, forms):
    operators = [getattr(grid, form)() for form in forms]
    operators.append(replace(grid, absorption=0.0).accurate())
    misses = " | ".join(f"{miss(operator, image, data):.1%}" for operator in operators)
    print(f"| {title} | {grid.absorption:g} | {grid.absorption_power:g} | {misses} |", flush=True)


def seconds(operator):
    """The least of several applications to two images."""
    images, times = torch.rand(2, *operator.image_shape), []
    for _ in range(5):
        began = time.process_time()
        operator.forward(images)
        times.append(time.process_time() - began)
    return min(times)


def main():
    print("closed form: dB/cm, power,", *FORMS, "and accurate without absorption")
    for shape in ((208, 32), (68, 16, 16)):
        for medium in ((0.0, 1.0), (1.0, 1.0), (0.75, 1.5), (0.25, 2.0), (10.0, 1.0)):
            title = f"{len(shape)}D, {(shape[0] - 8) * DX * 1e3:g} mm"
            print_row(title, *gaussian_case(shape, *medium), FORMS)
    print("k-Wave: dB/cm, power,", *FORMS[1:], "and accurate without absorption")
    for name in ("layers", "viscous", "volume"):
        print_row(name, *kwave_case(name), FORMS[1:])
    for shape in ((128, 128), (32, 32, 32)):
        grids = (Acoustics(shape, shape[0], absorption=value) for value in (0.0, 0.5))
        lossless, lossy = (seconds(grid.stepper()) for grid in grids)
        print(f"absorption makes the stepper {lossy / lossless:.2f} times as slow on {shape}")


if __name__ == "__main__":
    main()
