"""Learning further PDE solvers, on 32 × 32 pixels unless the solver is too slow to give a mark.

    python benchmarks/more_pdes.py [--seed N] [PROBLEM ...]

As in simulator_bench.py, `opcorr.learn` gets 256 calls of a NumPy function. The marks are the
accurate and the cheap operator under that script's solver.
"""

import time
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch.nn.functional import avg_pool2d

import opcorr
import simulator_bench
from simulator_bench import NOISE, errors, tuned_error

SCORED = 8  # images; as many again choose each mark's lambda and stop


def blobs(rng, count, n):
    """One to four soft inclusions, with values up to 1."""
    r, c = np.indices((n, n)) / n
    images = np.zeros((count, n, n))
    for image in images:
        low, high = [0.2, 0.2, 0.07, 0.4], [0.8, 0.8, 0.18, 1]
        for a, b, radius, value in rng.uniform(low, high, (rng.integers(1, 5), 4)):
            image[np.hypot(r - a, c - b) < radius] = value
    return torch.tensor(gaussian_filter(images, (0, 0.6, 0.6)), dtype=torch.float32)


def laplacian(u):
    return u.roll(1, -1) + u.roll(-1, -1) + u.roll(1, -2) + u.roll(-1, -2) - 4 * u


def stepped(rate, steps):
    def solve(u):
        for _ in range(steps):
            u = u + rate(u)
        return u

    return solve


def tumour():
    """A density that spreads and grows to saturation (Fisher and KPP), against spreading alone."""
    return (
        stepped(lambda u: 0.2 * laplacian(u) + 0.2 * u * (1 - u), 10),
        stepped(lambda u: 0.2 * laplacian(u), 10),
    )


def burgers():
    """A field that is carried along by itself, against the same on a grid half as fine."""

    def solver(h, steps):
        def rate(u):
            flux = u * u / 2
            carried = 2 * flux - flux.roll(1, -1) - flux.roll(1, -2)
            return (0.5 * laplacian(u) / h**2 - carried / h) * 3 / steps

        return stepped(rate, steps)

    fine, coarse = solver(1, 16), solver(2, 8)
    return lambda x: avg_pool2d(fine(x), 2), lambda x: coarse(avg_pool2d(x, 2))


def plume():
    """A tracer in a swirling flow, against diffusion alone. Both are linear."""
    r, c = torch.from_numpy(np.indices((32, 32)) * np.pi / 16).float()
    down, across = 0.2 * r.sin() * c.cos(), -0.2 * r.cos() * c.sin()

    def rate(u):
        slopes = [(u.roll(-1, axis) - u.roll(1, axis)) / 2 for axis in (-2, -1)]
        return 0.15 * laplacian(u) - down * slopes[0] - across * slopes[1]

    return stepped(rate, 12), stepped(lambda u: 0.15 * laplacian(u), 12)


def groundwater():
    """Heads between 16 wells, for a conductivity of 1 to 4, against a grid half as fine.

    Both solvers are singular on an empty image.
    """

    def solver(n):
        step = torch.eye(n).diff(dim=0)
        edges = torch.cat([torch.kron(step, torch.eye(n)), torch.kron(torch.eye(n), step)])
        pixels = (np.indices((n, n)).reshape(2, -1).T + 0.5) / n
        places = (np.indices((4, 4)).reshape(2, -1).T + 0.5) / 4
        near = np.exp(-np.square(pixels[:, None] - places).sum(-1) / 0.006)
        wells = torch.tensor(near / near.sum(0), dtype=torch.float32)
        wells, means = wells - wells.mean(1, keepdim=True), edges.abs() / 2
        ends = torch.stack([edges.argmin(1), edges.argmax(1)])
        entries = torch.cat([ends[i] * n * n + ends[j] for i in (0, 1) for j in (0, 1)])

        def heads(x):
            k = avg_pool2d(x, 16 // n).flatten(1) @ means.T
            matrix = k.new_full((len(x), n**4), 0.01).index_add(
                1, entries, torch.cat([k, -k, -k, k], 1)
            )
            return wells.T @ torch.linalg.solve(matrix.view(-1, n * n, n * n), wells[None])

        return heads

    return solver(16), solver(8)


class Problem(NamedTuple):
    make: object  # it gives both operators, on batches
    side: int = 32
    background: float = 0.0
    contrast: float = 1.0

    def images(self, rng, count):
        if self.side == simulator_bench.N:
            return simulator_bench.blobs(rng, count)
        return self.background + self.contrast * blobs(rng, count, self.side)


PROBLEMS = {
    "tumour": Problem(tumour),
    "burgers": Problem(burgers),
    "plume": Problem(plume),
    "groundwater": Problem(groundwater, 16, 1.0, 3.0),
}


def noisy(clean, level, rng):
    """With noise as a share of each scan's peak."""
    clean = np.asarray(clean)
    peaks = np.abs(clean).max(tuple(range(1, clean.ndim)), keepdims=True)
    return (clean + level * peaks * rng.normal(size=clean.shape)).astype(np.float32)


def learned(problem, rng):
    """The model, and the CPU seconds that `learn` spent outside the simulator."""
    (accurate, cheap), images, calls = problem.make(), problem.images(rng, 256), []

    def simulator(x):
        began = time.process_time()
        answer = accurate(torch.tensor(x, dtype=torch.float32)[None])[0].numpy()
        calls.append(time.process_time() - began)
        return answer

    given = (lambda x: cheap(x[None])[0]) if callable(cheap) else cheap
    shape, began = tuple(accurate(images[:1]).shape[1:]), time.process_time()
    model = opcorr.learn(simulator, given, images.numpy(), noise=NOISE, data_shape=shape)
    return model, time.process_time() - began - sum(calls)


def marks(problem, truth, data):
    """The errors of the accurate and the cheap operator. Both know the background."""
    operators = [lambda x, own=own: own(x + problem.background) for own in problem.make()]
    empty, direction = 0 * truth[:1], torch.ones_like(truth[:1])
    for _ in range(20):
        change = torch.func.jvp(operators[0], (empty,), (direction / direction.norm(),))[1]
        [direction] = torch.func.vjp(operators[0], empty)[1](change)
    norm, contrast = float(direction.norm()), truth - problem.background
    return [tuned_error(own, data, contrast, norm) for own in operators]


def closed(name, seed):
    """Errors are relative to the images' contrast."""
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    truth = problem.images(rng, 2 * SCORED)
    data = torch.from_numpy(noisy(problem.make()[0](truth), NOISE, rng))
    (model, spent), (accurate, uncorrected) = learned(problem, rng), marks(problem, truth, data)
    images = model.reconstruct(data[SCORED:]), truth[SCORED:]
    error = float(errors(*(own - problem.background for own in images)).mean())
    print(
        f"{name}: accurate {accurate:.3f}, uncorrected {uncorrected:.3f}, learned {error:.3f}: "
        f"{(uncorrected - error) / (uncorrected - accurate):.0%}, in {spent:.0f} CPU s",
        flush=True,
    )


if __name__ == "__main__":
    names, seed = simulator_bench.command_line(__doc__, PROBLEMS)
    for name in names:
        closed(name, seed)
