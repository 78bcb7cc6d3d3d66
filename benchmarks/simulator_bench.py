"""Learning a PDE solver.

    python benchmarks/simulator_bench.py [--seed N] [PROBLEM ...]

`opcorr.learn` gets 256 forward calls of a NumPy function, with default settings but for the noise,
and `Model.reconstruct` is scored. The two marks are the accurate and the cheap operator under the
solver below, with lambda and the stop chosen on other images.
"""

import argparse
import time

import numpy as np
import torch
from scipy import special
from scipy.ndimage import gaussian_filter
from torch.nn.functional import avg_pool2d

import opcorr

N, NOISE = 20, 0.002


def blobs(rng, count):
    """One to three soft inclusions, with values up to 1."""
    r, c = np.indices((N, N))
    images = np.zeros((count, N, N))
    for image in images:
        for a, b, radius, value in rng.uniform(
            [5, 5, 2, 0.5], [N - 6, N - 6, 4, 1], (rng.integers(1, 4), 4)
        ):
            image[np.hypot(r - a, c - b) < radius] = value
    return torch.tensor(gaussian_filter(images, (0, 0.6, 0.6)), dtype=torch.float32)


def rim(n, count, offset):
    """Soft points [pixel, count] around the edge of an n × n grid."""
    turn = (np.arange(count) + offset) * 2 * np.pi / count
    places = (
        np.c_[np.cos(turn), np.sin(turn)]
        / np.maximum(abs(np.cos(turn)), abs(np.sin(turn)))[:, None]
    )
    pixels = (np.indices((n, n)).reshape(2, -1).T + 0.5) * 2 / n - 1
    weights = np.exp(-np.square(pixels[:, None] - 0.95 * places).sum(-1) / 0.02)
    return torch.tensor(weights / weights.sum(0), dtype=torch.float32)


def linearised(forward):
    """The derivative at the empty image, as a matrix."""
    return torch.func.jacrev(lambda x: forward(x[None])[0].flatten())(torch.zeros(N, N)).flatten(1)


def diffusion(n):
    """Diffuse light: the attenuation that absorbers add, between 12 sources and 12 detectors."""
    line = 2 * torch.eye(n) - torch.eye(n).roll(1, 0).tril() - torch.eye(n).roll(1, 0).tril().T
    line[0, 0] = line[-1, -1] = 1 + 0.4 * N / n
    empty = (torch.kron(line, torch.eye(n)) + torch.kron(torch.eye(n), line)) * (
        n / N
    ) ** 2 + 0.02 * torch.eye(n * n)
    sources, detectors = rim(n, 12, 0), rim(n, 12, 0.5)

    def light(x):
        matrix = empty + torch.diag_embed(0.3 * avg_pool2d(x, N // n).flatten(1))
        return (detectors.T @ torch.linalg.solve(matrix, sources.expand(len(x), -1, -1))).log()

    return lambda x: light(torch.zeros(1, N, N)) - light(x)


def optical():
    """The cheap operator is the linearisation."""
    return (accurate := diffusion(N)), linearised(accurate)


def optical_coarse():
    """The cheap operator is a nonlinear torch function: the same PDE on a grid half as fine."""
    return diffusion(N), diffusion(N // 2)


def scattering():
    """Plane waves scattered many times by an object 2.5 wavelengths wide, against Born's once."""
    k, pixels = 2 * np.pi / 8, np.indices((N, N)).reshape(2, -1).T - (N - 1) / 2
    apart = np.hypot(*(pixels[:, None] - pixels).T) + 0.34 * np.eye(N * N)
    green = torch.tensor(0.25j * special.hankel1(0, k * apart), dtype=torch.complex64)
    turn = np.arange(12) * np.pi / 6
    waves = torch.tensor(
        np.exp(1j * k * pixels @ [np.cos(turn), np.sin(turn)]), dtype=torch.complex64
    )

    def accurate(x):
        contrast = 0.6 * k**2 * x.flatten(1)
        inside = torch.linalg.solve(
            torch.eye(N * N) - green * contrast[:, None], waves.expand(len(x), -1, -1)
        )
        return (
            torch.view_as_real(waves.conj().T @ (contrast[..., None] * inside)).movedim(-1, 1) / 20
        )

    return accurate, linearised(accurate)


PROBLEMS = {"optical": optical, "optical_coarse": optical_coarse, "scattering": scattering}


def errors(x, truth):
    return (x - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)


def tuned_error(forward, data, truth, norm):
    """Lambda and the stop are chosen on the first half of the images, and the rest are scored."""
    half, curves = len(truth) // 2, []
    for weight in (1e-6, 1e-5, 1e-4):
        x = ahead = torch.zeros_like(truth)
        for step in range(1, 201):
            z = ahead.clone().requires_grad_()
            rough = (z.diff(dim=1)[:, :, 1:] ** 2 + z.diff(dim=2)[:, 1:] ** 2 + 1e-4).sqrt().sum()
            ((forward(z) - data).square().sum() / 2 / norm + weight * rough).backward()
            new = (ahead - z.grad / 1.2).clamp(min=0)
            x, ahead = new, new + (step - 1) / (step + 2) * (new - x)
            curves.append(errors(x, truth))
    return float(min(curves, key=lambda each: each[:half].mean().nan_to_num(9))[half:].mean())


def closed(make, seed=0, marks=None):
    """The share of the gap closed, and the CPU seconds that `learn` spent outside the simulator."""
    rng, (accurate, cheap), calls = np.random.default_rng(seed), make(), []
    truth, images = blobs(rng, 24), blobs(rng, 256)
    data = accurate(truth)
    data += (
        NOISE
        * data.flatten(1).abs().amax(1).view(-1, *[1] * (data.ndim - 1))
        * torch.tensor(rng.normal(size=data.shape)).float()
    )
    batched = (
        cheap if callable(cheap) else lambda x: (x.flatten(1) @ cheap.T).view(-1, *data.shape[1:])
    )
    if marks is None:
        norm = float(torch.linalg.matrix_norm(linearised(accurate), 2)) ** 2
        marks = [tuned_error(forward, data, truth, norm) for forward in (accurate, batched)]

    def simulator(x):
        began = time.process_time()
        answer = accurate(torch.tensor(np.array(x), dtype=torch.float32)[None])[0].numpy()
        calls.append(time.process_time() - began)
        return answer

    began = time.process_time()
    given = (lambda x: cheap(x[None])[0]) if callable(cheap) else cheap.numpy()
    model = opcorr.learn(
        simulator, given, images.numpy(), 256, noise=NOISE, data_shape=tuple(data.shape[1:])
    )
    spent = time.process_time() - began - sum(calls)
    learned = float(errors(torch.tensor(model.reconstruct(data[12:].numpy())), truth[12:]).mean())
    share = (marks[1] - learned) / (marks[1] - marks[0]) * (len(calls) <= 256)
    print(
        f"{make.__name__}: accurate {marks[0]:.4f}, uncorrected {marks[1]:.4f}, "
        f"learned {learned:.3f}: {share:.0%}, from {len(calls)} calls and {spent:.0f} CPU s",
        flush=True,
    )
    return share, spent


def command_line(description, problems):
    """The problems that it names, or else these; and the seed."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("problems", nargs="*", default=list(problems))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    return arguments.problems, arguments.seed


if __name__ == "__main__":
    names, seed = command_line(__doc__, PROBLEMS)
    for name in names:
        closed(PROBLEMS[name], seed)
