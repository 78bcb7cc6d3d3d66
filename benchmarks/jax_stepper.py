"""Print the seconds that a step of the stepper's scheme takes in jitted JAX, on a cubic grid."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

COURANT, PML, STEPS = 0.3, 11, 40


def main(side: int) -> float:
    cycles = [np.fft.fftfreq(side)] * 2 + [np.fft.rfftfreq(side)]
    k = np.meshgrid(*(2 * np.pi * along for along in cycles), indexing="ij", sparse=True)
    kappa = np.sinc(COURANT * np.sqrt(sum(n**2 for n in k)) / (2 * np.pi))
    ahead, behind = (
        jnp.asarray([1j * n * np.exp(1j * n * shift) * kappa for n in k], jnp.complex64)
        for shift in (0.5, -0.5)
    )
    inside = np.maximum(PML - np.arange(side), np.arange(side) - (side - 1 - PML)).clip(min=0)
    decay = np.exp(-COURANT * (inside / PML) ** 4).astype("f4")
    decays = [decay.reshape(-1, *[1] * (2 - axis)) for axis in range(3)]

    def simulate(volume, speed, mass, ahead, behind):
        def derivative(spectrum, symbol):
            return COURANT * jnp.fft.irfftn(spectrum * symbol, volume.shape)

        def step(state, _):
            spectrum = jnp.fft.rfftn(sum(state[0]))
            velocity = [
                d * (d * u - derivative(spectrum, symbol) / mass)
                for d, u, symbol in zip(decays, state[1], ahead, strict=True)
            ]
            split = [
                d * (d * p - derivative(jnp.fft.rfftn(u), symbol) * mass * speed**2)
                for d, p, u, symbol in zip(decays, state[0], velocity, behind, strict=True)
            ]
            return (split, velocity), sum(split)[PML]

        return jax.lax.scan(step, ([volume / 3] * 3, [0 * volume] * 3), length=STEPS)[1]

    maps = np.random.default_rng(0).uniform(0.9, 1, (3, side, side, side)).astype("f4")
    run, arguments, seconds = jax.jit(simulate), (*map(jnp.asarray, maps), ahead, behind), []
    for _ in range(3):
        began = time.perf_counter()
        run(*arguments).block_until_ready()
        seconds.append(time.perf_counter() - began)
    return min(seconds) / STEPS


if __name__ == "__main__":
    if jax.default_backend() != "gpu":
        sys.exit("this JAX has no GPU")
    print(main(int(sys.argv[1])))
