"""Time a peer on a volume, without its compilation. Runs in that peer's environment."""

import sys
import time

import numpy as np

PML, PIXEL, SPEED, COURANT = 11, 1e-4, 1500.0, 0.3  # as k-Wave's 3D references have them


def jwave(*sizes: str) -> float:
    """One simulation under a plane of detectors, on the next grid whose FFTs are quick."""
    import jax
    from jwave import FourierSeries
    from jwave.acoustics.time_varying import TimeWavePropagationSettings, simulate_wave_propagation
    from jwave.geometry import Domain, Medium, Sensors, TimeAxis
    from scipy.fft import next_fast_len

    *shape, samples = map(int, sizes)
    domain = Domain(tuple(next_fast_len(side + 2 * PML, True) for side in shape), (PIXEL,) * 3)
    plane = Sensors(tuple(np.indices((1, *shape[1:])).reshape(3, -1) + PML))

    def simulate(volume: jax.Array) -> jax.Array:
        return simulate_wave_propagation(
            Medium(domain, SPEED, pml_size=PML),
            TimeAxis(COURANT * PIXEL / SPEED, (samples - 1) * PIXEL / SPEED),
            p0=FourierSeries(volume, domain),
            sensors=plane,
            settings=TimeWavePropagationSettings(smooth_initial=False, checkpoint=False),
        )

    volume = np.random.default_rng(0).random((*domain.N, 1), np.float32)
    run, began = jax.jit(simulate).lower(volume).compile(), time.perf_counter()
    run(volume).block_until_ready()
    return time.perf_counter() - began


def patato(path: str) -> float:
    """The quicker of two back-projections on 128³ voxels."""
    from patato.recon import ReferenceBackprojection

    scan, seconds = np.load(path), []
    grid = ((128,) * 3, (127 * PIXEL,) * 3)
    arguments = (scan["data"].T[None], 1 / float(scan["dt"]), scan["detectors"], *grid, SPEED)
    for _ in range(2):
        began = time.perf_counter()
        np.asarray(ReferenceBackprojection(*grid).reconstruct(*arguments))
        seconds.append(time.perf_counter() - began)
    return min(seconds)


if __name__ == "__main__":
    print({"jwave": jwave, "patato": patato}[sys.argv[1]](*sys.argv[2:]))
