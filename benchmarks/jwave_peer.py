"""Time j-Wave on a k-Wave reference case. Runs in the peers' environment and prints JSON."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jwave import FourierSeries
from jwave.acoustics.time_varying import TimeWavePropagationSettings, simulate_wave_propagation
from jwave.geometry import Domain, Medium, Sensors, TimeAxis

PML = 20


def main(path: str) -> None:
    case = np.load(path)
    samples, sensors = case["data"].shape
    dx, dt = float(case["dx"]), float(case["dt"])
    p0 = jnp.asarray(np.pad(case["p0"], PML))
    domain = Domain(p0.shape, (dx, dx))

    def field(name: str) -> FourierSeries:
        return FourierSeries(jnp.asarray(np.pad(case[name], PML, mode="edge"))[..., None], domain)

    medium = Medium(domain, field("sound_speed"), field("density"), pml_size=PML)
    line = Sensors((np.full(sensors, PML), np.arange(sensors) + PML))

    def simulate(image: jax.Array) -> jax.Array:
        return simulate_wave_propagation(
            medium,
            TimeAxis(dt, (samples - 1.5) * dt),
            p0=FourierSeries(image[..., None], domain),
            sensors=line,
            settings=TimeWavePropagationSettings(smooth_initial=False, checkpoint=False),
        )

    seconds = {}
    for batch in (1, 8):  # j-Wave gets whichever suits it better
        run, images = jax.jit(jax.vmap(simulate)), jnp.stack([p0] * batch)
        data = np.asarray(run(images))[0, ..., 0]
        timings = []
        for _ in range(5):
            began = time.perf_counter()
            run(images).block_until_ready()
            timings.append((time.perf_counter() - began) / batch)
        seconds[batch] = min(timings)
    truth = case["data"][1:]  # j-Wave's first sample is at t = dt
    error = np.linalg.norm(data - truth) / np.linalg.norm(truth)
    print(json.dumps({"seconds": min(seconds.values()), "error": float(error)}))


if __name__ == "__main__":
    main(sys.argv[1])
