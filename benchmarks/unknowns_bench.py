"""An operator's unknowns, from measurements alone.

    python benchmarks/unknowns_bench.py FIRST LAST [PROBLEM ...]

Each seed draws a misaligned instrument and records a few objects on a finer grid.
`opcorr.calibrate` gets the factory, the data and what was stated. The values that it finds are then
scored with the solver below: the share of the gap closed between the stated values and the true.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch.nn.functional import avg_pool2d, grid_sample

import opcorr

N = 48


class Problem(NamedTuple):
    factory: Callable  # takes the unknowns as keywords, and gives a function of one image
    unknowns: dict  # name: (stated value, expected spread)
    true: dict
    data: torch.Tensor
    images: torch.Tensor


def objects(rng, count):
    """At twice the resolution, and at the solver's."""
    fields = gaussian_filter(rng.normal(size=(count, 2 * N, 2 * N)), (0, 5, 5))
    fields /= fields.std()
    inside = np.hypot(*(np.indices((2 * N, 2 * N)) - N + 0.5)) < 0.8 * N
    fine = torch.tensor(
        (0.3 + 0.3 * (fields > 0) + 0.4 * (fields > 0.9)) * inside, dtype=torch.float32
    )
    return fine, avg_pool2d(fine, 2)


def noisy(rng, clean, share=0.005):
    return clean + share * clean.abs().max() * torch.tensor(
        rng.normal(size=clean.shape), dtype=torch.float32
    )


def sampled(x, across, down):
    """The image at these places, in pixels of the solver's grid from its centre."""
    places = torch.stack([across, down], -1).view(1, -1, across.shape[-1], 2) * 2 / N
    return grid_sample(x[None, None], places.to(x), align_corners=False).view(across.shape)


def tensor(value):
    return torch.as_tensor(value, dtype=torch.float32)


def ct(rng):
    """Parallel CT whose axis is some pixels off centre, and whose 40 angles each slip."""

    def factory(centre, slips):
        turn = (torch.arange(40) * np.pi / 40 + tensor(slips))[:, None, None]
        ray, along = (
            torch.arange(60.0)[:, None] - 29.5 - tensor(centre),
            torch.arange(N) - (N - 1) / 2,
        )
        return lambda x: sampled(
            x, ray * turn.cos() - along * turn.sin(), ray * turn.sin() + along * turn.cos()
        ).sum(-1)

    slips = rng.normal(0, 0.025, 40)
    true = {"centre": rng.choice([-1, 1]) * rng.uniform(1.5, 4), "slips": slips - slips.mean()}
    fine, images = objects(rng, 2)
    data = noisy(rng, torch.stack([factory(**true)(x) for x in fine]))
    return Problem(
        factory, {"centre": (0.0, 3.0), "slips": (np.zeros(40), 0.03)}, true, data, images
    )


def burst(rng):
    """Twelve frames at a third of the resolution, each but the first moved by an unknown shift."""

    def factory(shifts):
        moves = torch.cat([torch.zeros(1, 2), tensor(shifts)])[..., None, None]
        down, across = torch.meshgrid(*[torch.arange(N) - (N - 1) / 2] * 2, indexing="ij")
        return lambda x: avg_pool2d(sampled(x, across + moves[:, 0], down + moves[:, 1]), 3)

    true = {"shifts": rng.normal(0, 1.5, (11, 2))}
    fine, images = objects(rng, 1)
    data = noisy(rng, torch.stack([factory(**true)(x) for x in fine]))
    return Problem(factory, {"shifts": (np.zeros((11, 2)), 1.5)}, true, data, images)


def blur(rng):
    """A blur of unknown widths. The trap is that the data fit best with no blur at all."""

    def factory(widths):
        def forward(x):
            f = torch.fft.fftfreq(len(x)) * len(x) / N
            down, across = (torch.exp(-2 * (np.pi * width * f) ** 2) for width in tensor(widths))
            return avg_pool2d(
                torch.fft.ifft2(torch.fft.fft2(x) * down[:, None] * across).real[None], len(x) // N
            )[0]

        return forward

    true = {"widths": rng.permutation([rng.uniform(0.7, 1), rng.uniform(1.8, 2.3)])}
    fine, images = objects(rng, 4)
    data = noisy(rng, torch.stack([factory(**true)(x) for x in fine]))
    return Problem(factory, {"widths": (np.full(2, 1.3), 0.6)}, true, data, images)


PROBLEMS = {"ct": ct, "burst": burst, "blur": blur}


def least_error(forward, data, images):
    """The least mean relative error over three weights of total variation and 150 steps."""

    def pulled(x, y):
        x = x.clone().requires_grad_()
        return torch.autograd.grad(
            sum((forward(a) - b).abs().square().sum() for a, b in zip(x, y, strict=True)) / 2, x
        )[0]

    probe = torch.rand(1, N, N, generator=torch.Generator().manual_seed(0))
    for _ in range(12):
        probe = pulled(probe / probe.norm(), 0 * data[:1])
    best = np.inf
    for weight in (2e-5, 2e-4, 2e-3):
        x = ahead = torch.zeros_like(images)
        for step in range(1, 151):
            z = ahead.clone().requires_grad_()
            (
                z.diff(dim=1)[:, :, 1:] ** 2 + z.diff(dim=2)[:, 1:] ** 2 + 1e-4
            ).sqrt().sum().backward()
            new = (
                ahead
                - (pulled(ahead, data) / probe.norm() + weight * z.grad) / (1.1 + 400 * weight)
            ).clamp(min=0)
            x, ahead = new, new + (step - 1) / (step + 2) * (new - x)
            best = min(
                best,
                float(((x - images).flatten(1).norm(dim=1) / images.flatten(1).norm(dim=1)).mean()),
            )
    return best


def closed(problem, name=""):
    began = time.process_time()
    model = opcorr.calibrate(problem.factory, problem.data, problem.unknowns, image_shape=(N, N))
    spent, stated = (
        time.process_time() - began,
        {key: value for key, (value, _) in problem.unknowns.items()},
    )
    true, given, found = (
        least_error(problem.factory(**values), problem.data, problem.images)
        for values in (problem.true, stated, model.parameters)
    )
    share = (given - found) / (given - true)
    print(
        f"{name}: true {true:.3f}, stated {given:.3f}, found {found:.3f}: {share:.0%}, "
        f"in {spent:.0f} CPU s",
        flush=True,
    )
    return share


if __name__ == "__main__":
    for name in sys.argv[3:] or PROBLEMS:
        seeds = range(int(sys.argv[1]), int(sys.argv[2]) + 1)
        shares = [
            closed(PROBLEMS[name](np.random.default_rng(seed)), f"{name} {seed}") for seed in seeds
        ]
        print(f"{name}: median {np.median(shares):.0%}, least {min(shares):.0%}")
