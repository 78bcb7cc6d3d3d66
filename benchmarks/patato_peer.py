"""Time PATATO's model-based solver on a scan. Runs in its own environment and prints JSON."""

import json
import resource
import sys
import time

import h5py
import numpy as np
from patato.recon.model_based.model_based import ModelBasedReconstruction

SIDE, VIEW, STEPS = 333, 0.024975, 20


def main(path: str) -> None:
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
    operator, image, timings = solver._model_matrix[0], np.ones(SIDE**2, np.float32), []
    for _ in range(3):
        began = time.perf_counter()
        operator.rmatvec(operator.matvec(image))
        timings.append(time.perf_counter() - began)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"seconds": seconds, "pair": min(timings), "megabytes": megabytes}))


if __name__ == "__main__":
    main(sys.argv[1])
