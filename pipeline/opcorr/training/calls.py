"""Spending a budget of forward calls: finding out what A is like, and choosing its inputs."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from opcorr.corrections.surrogate import surrogate
from opcorr.errors import InputError
from opcorr.io.schemas import Behaviour
from opcorr.io.tensor_files import Tensors
from opcorr.operators.base import Operator
from opcorr.operators.spaces import as_real, from_real, in_double, peaks, per_item, with_noise
from opcorr.solvers.descent import Descent, start_image
from opcorr.solvers.regularisers import Constraint, PseudoHuber
from opcorr.training.samples import sample_iterates

ROUNDING = 1e-3  # a mismatch below this share of the data is no sign of anything
LATER_SHARE = 0.25  # of the budget, for the solver's iterates
PROBE_SHARE = 0.6  # of round 0, for noise or for disturbed images
# Of the runs that are sampled. Lambda is for an operator of norm 1, and images that peak at 1.
ITERATES_A_RUN, NOISE, RELATIVE_LAMBDAS = 8, 0.01, (1e-5, 1e-3)


class Calls(NamedTuple):
    images: Tensor
    data: Tensor
    is_probe: Tensor  # of white noise, and so in need of centring

    @classmethod
    def of(cls, images: Tensor, data: Tensor) -> "Calls":
        return cls(images, data, torch.zeros(len(images), dtype=torch.bool, device=images.device))


def joined(parts: Iterable[Calls]) -> Calls:
    return Calls(*map(torch.cat, zip(*parts, strict=True)))


def behaviour_of(accurate: Callable[[Tensor], Tensor], images: Tensor) -> Behaviour:
    """From four calls, all on inputs as valid as the images are."""
    a, b = images[0], images[-1]
    first, again, other, mixed = in_double(accurate(torch.stack([a, a, b, 0.3 * a + 0.4 * b])))
    if not (first.any() or other.any()):
        raise InputError("the accurate operator returns only zeros")
    noise = float((first - again).norm() / first.norm().clamp(min=1e-300)) / math.sqrt(2)
    miss = mixed - 0.3 * first - 0.4 * other
    mismatch = float(miss.norm() / (first.norm() + other.norm())) / 0.35
    # Noise that does not shrink with the input would leave a mismatch of 1.6 times itself.
    return Behaviour(is_linear=mismatch <= 1.8 * noise + ROUNDING, noise=noise, calls=4)


def first_inputs(
    images: Tensor, count: int, is_linear: bool, constraint: Constraint, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Round 0's inputs, and which are probes. No value is negative unless images may be."""
    plain = min(len(images), count - round(PROBE_SHARE * count))
    peak = peaks(images).median()
    others = images[torch.from_numpy(rng.integers(len(images), size=count - plain))]
    uniform = torch.from_numpy(rng.random(as_real(others).shape, np.float32)).to(images.device)
    if is_linear:
        others = peak * from_real(uniform, images)
    else:  # a nonlinear A tells nothing of images by its answer to noise
        gain, level = (
            per_item(torch.from_numpy(rng.uniform(low, high, len(others))).to(peak), others)
            for low, high in ((0.3, 1.1), (0, 0.4))
        )
        others = constraint.project(gain * others + level * peak * from_real(uniform - 0.5, images))
    is_probe = (torch.arange(count, device=images.device) >= plain) & is_linear
    return torch.cat([images[:plain], others]), is_probe


def later_inputs(
    cheap: Operator,
    tensors: Tensors,
    first_round: Calls,
    constraint: Constraint,
    count: int,
    horizon: int,
    rng: np.random.Generator,
) -> Tensor:
    """Iterates of the surrogate's own solver, on noisy data of round 0's images."""
    images, data = (values[~first_round.is_probe] for values in first_round[:2])
    method, peak = surrogate(cheap, tensors), float(peaks(images).median())
    descent = Descent(PseudoHuber(0.01 * peak, images.ndim - 1), constraint=constraint)
    kept = min(ITERATES_A_RUN, horizon)
    runs, (low, high) = math.ceil(count / kept), np.log(RELATIVE_LAMBDAS)
    y = with_noise(data[torch.from_numpy(rng.integers(len(data), size=runs))], NOISE, rng)
    weights = method.lipschitz * peak * np.exp(rng.uniform(low, high, runs))
    steps = 1 + np.array([rng.choice(horizon, kept, replace=False) for _ in range(runs)])
    start = start_image(method.linear.operator, y, None, constraint)
    iterates, _ = sample_iterates(descent, method, y, start, torch.from_numpy(weights), steps)
    return constraint.project(iterates.flatten(0, 1)[:count])


def held_out_count(budget: int, available: int) -> int:
    return min(available, budget // 8)


def round_share(calls: int, number: int, later_rounds: int) -> int:
    later = round(LATER_SHARE * calls) // max(later_rounds, 1)
    return later if number else calls - later_rounds * later
