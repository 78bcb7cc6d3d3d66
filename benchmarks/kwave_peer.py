"""Simulate absorbing media with k-wave-python's NumPy solver, in an environment of its own.

    python benchmarks/kwave_peer.py tests/data/absorbing.npz

The file gets each case's inputs, in opcorr's terms, and k-Wave's data [time, detector].
"""

import sys
from unittest.mock import patch

import numpy as np

# On import, kwave downloads its C++ programs, which the NumPy solver does not need.
with patch("urllib.request.urlretrieve", side_effect=TimeoutError):
    from kwave.kgrid import kWaveGrid
    from kwave.kmedium import kWaveMedium
    from kwave.ksensor import kSensor
    from kwave.ksource import kSource
    from kwave.kspaceFirstOrder import kspaceFirstOrder

DX, DT, STATED_AT = 1e-4, 4e-8, 5e6
SUBSTEPS = 16  # k-Wave's loss lags by half a step, so it needs short ones to serve as the truth
# The shape, the samples, whether it has layers, dB/cm at 1 MHz, and the power.
CASES = {
    "layers": ((72, 48), 130, True, 1.5, 1.5),
    "viscous": ((72, 48), 130, False, 0.75, 2.0),
    "volume": ((36, 24, 24), 60, False, 3.0, 1.5),
}


def simulate(shape, samples, has_layers, absorption, power):
    """A ball near the bottom, under some detectors at depth 0."""
    places = np.indices(shape)
    centre = [shape[0] - 8, *(side // 2 - 1 for side in shape[1:])]
    image = np.exp(-sum((at - to) ** 2 for at, to in zip(places, centre, strict=True)) / 4.5)
    is_deep = has_layers & (places[0] > shape[0] / 2 + places[-1] / 4)
    speed, density = np.where(is_deep, 1600.0, 1480.0), np.where(is_deep, 1100.0, 950.0)
    mask = (places[0] == 0) & (places[1:] % 8 == 3).all(axis=0)
    # k-Wave's speed holds at 0 Hz, and opcorr's at 5 MHz.
    nepers = absorption * 100 / 8.686 * (STATED_AT / 1e6) ** power
    at_rest = 1 / (1 / speed - nepers * np.tan(np.pi * power / 2) / (2 * np.pi * STATED_AT))
    grid = kWaveGrid(shape, (DX,) * len(shape))
    grid.setTime((samples - 1) * SUBSTEPS + 1, DT / SUBSTEPS)
    medium = kWaveMedium(at_rest, density=density, alpha_coeff=absorption, alpha_power=power)
    source = kSource()
    source.p0 = image
    layer = 20 if len(shape) == 2 else 10
    result = kspaceFirstOrder(
        grid, medium, source, kSensor(mask), pml_size=layer, smooth_p0=False, quiet=True
    )
    arrays = {"image": image, "sound_speed": speed, "density": density}
    arrays["data"] = result["p"].T[::SUBSTEPS]
    stated = {"dx": DX, "dt": DT, "absorption": absorption, "absorption_power": power}
    stated["detectors"] = DX * np.argwhere(mask)[:, ::-1]
    return stated | {name: values.round(7).astype("f4") for name, values in arrays.items()}


if __name__ == "__main__":
    results = {name: simulate(*case) for name, case in CASES.items()}
    flat = {f"{name}.{key}": v for name, result in results.items() for key, v in result.items()}
    np.savez_compressed(sys.argv[1], **flat)
