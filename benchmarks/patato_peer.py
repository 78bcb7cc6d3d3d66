"""Time PATATO's model-based solver on a scan, and let it unmix opcorr's image of that scan.

Runs in its own environment and prints JSON.
"""

import json
import resource
import sys
import time

import h5py
import numpy as np
import patato
from patato.recon.model_based.model_based import ModelBasedReconstruction

SIDE, VIEW, STEPS = 333, 0.024975, 20


def _saturations(path: str, output: str) -> list[float]:
    """The medians over the brighter half of the stored image, for opcorr's and for that."""
    theirs = patato.PAData.from_hdf5(path).get_scan_reconstructions()
    stored = theirs["Reference Backprojection", "1"]
    scan = patato.PAData.from_hdf5(output)
    first = np.asarray(stored.raw_data)[0, 0]
    unmixer, medians = patato.SpectralUnmixer(["Hb", "HbO2"], scan.get_wavelengths()), []
    for images in (scan.get_scan_reconstructions()["opcorr", "0"], stored):
        so2 = patato.SO2Calculator().run(unmixer.run(images, scan)[0], scan)[0]
        medians.append(
            float(np.nanmedian(np.asarray(so2.raw_data)[0, 0][first > np.median(first)]))
        )
    return medians


def main(path: str, output: str) -> None:
    with h5py.File(path) as file:
        data, positions = file["raw_data"][0, :1].astype(np.float32), file["GEOMETRY"][()]
        rate, speed = float(file.attrs["fs"]), float(file.attrs["speedofsound"])
    data -= data.mean(axis=-1, keepdims=True)
    pixels, view = (SIDE, SIDE, 1), (VIEW, VIEW, 0)
    geometry = {"geometry": positions, "fs": rate, "nt": data.shape[-1], "c": speed}
    began = time.perf_counter()
    solver = ModelBasedReconstruction(
        pixels, view, kwargs_model=geometry, regulariser="identity", reg_lambda=1e-3, iter_lim=STEPS
    )
    solver.reconstruct(data, rate, positions, pixels, view, speed)
    seconds = time.perf_counter() - began
    solver.reconstruct(data, rate, positions, pixels, view, speed)
    further = time.perf_counter() - began - seconds
    operator, image, timings = solver._model_matrix[0], np.ones(SIDE**2, np.float32), []
    for _ in range(3):
        began = time.perf_counter()
        operator.rmatvec(operator.matvec(image))
        timings.append(time.perf_counter() - began)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    figures = {"seconds": seconds, "further": further, "pair": min(timings), "megabytes": megabytes}
    print(json.dumps(figures | {"so2": _saturations(path, output)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
