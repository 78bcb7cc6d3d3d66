"""Spending a budget of forward calls: finding out what A is like, and choosing its inputs."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from opcorr.errors import InputError
from opcorr.evaluation.tuning import contrast
from opcorr.io.schemas import Behaviour
from opcorr.operators.bounds import Bounds
from opcorr.operators.spaces import as_real, from_real, in_double, peaks, per_item, with_noise
from opcorr.solvers.bounded import first_images
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Method
from opcorr.training.samples import sample_iterates

ROUNDING = 1e-3  # a mismatch below this share of the data is no sign of anything
MIXTURE = (0.3, 0.4)  # of two images, to test whether A is linear
ATTEMPTS = 3  # at that test, if calls fail
LATER_SHARE = 0.25  # of the budget, for the solver's iterates
PROBE_SHARE, DISTURBED_SHARE = 0.6, 0.25  # of round 0, for a linear A and for a nonlinear one
# Of the runs that are sampled. Lambda is for an operator of norm 1, and images that peak at 1.
ITERATES_A_RUN, NOISE, RELATIVE_LAMBDAS = 8, 0.01, (1e-5, 1e-3)


class Calls(NamedTuple):
    images: Tensor
    data: Tensor  # NaN for a call that failed
    is_probe: Tensor  # of white noise, and so in need of centring

    @classmethod
    def of(cls, images: Tensor, data: Tensor) -> "Calls":
        return cls(images, data, torch.zeros(len(images), dtype=torch.bool, device=images.device))

    def where(self, chosen: Tensor | slice) -> "Calls":
        return Calls(*(values[chosen] for values in self))

    @property
    def answered(self) -> "Calls":
        return self.where(self.data.flatten(1).isfinite().all(1))

    @property
    def like_images(self) -> "Calls":
        """The answered calls, without the probes."""
        return self.where(~self.is_probe).answered


def joined(parts: Iterable[Calls]) -> Calls:
    return Calls(*map(torch.cat, zip(*parts, strict=True)))


def _mixed(a: Tensor, b: Tensor, bounds: Bounds) -> tuple[Tensor, float]:
    """Four inputs within the bounds: a twice, b, and a mixture; and that mixture's own factor."""
    mixture, factor = MIXTURE[0] * a + MIXTURE[1] * b, 1.0
    if not bounds.holds(0):  # then only images that keep clear of the bound nearer to 0 can shrink
        near, far = sorted(bounds, key=abs)
        far = far if math.isfinite(far) else max(Bounds.of(torch.stack([a, b])), key=abs)
        a, b = a.lerp(torch.full_like(a, far), 0.4), b.lerp(torch.full_like(b, far), 0.4)
        mixture = MIXTURE[0] * a + MIXTURE[1] * b
        factor = max(1.0, abs(near) / float(mixture.abs().min()))
    return bounds.clamped(torch.stack([a, a, b, factor * mixture])), factor


def behaviour_of(accurate: Callable[[Tensor], Tensor], images: Tensor, bounds: Bounds) -> Behaviour:
    """From four calls within the bounds, or from four more if one of them fails."""
    for attempt in range(ATTEMPTS):
        inputs, factor = _mixed(
            images[attempt % len(images)], images[~(attempt % len(images))], bounds
        )
        if (answers := in_double(accurate(inputs))).isfinite().all():
            break
    else:
        return Behaviour(is_linear=None, calls=4 * ATTEMPTS)
    first, again, other, mixed = answers
    if not (first.any() or other.any()):
        raise InputError("the accurate operator returns only zeros")
    noise = float((first - again).norm() / first.norm().clamp(min=1e-300)) / math.sqrt(2)
    miss = (mixed / factor - MIXTURE[0] * first - MIXTURE[1] * other).norm() / np.mean(MIXTURE)
    size = first.norm() + other.norm()
    # Data may be mostly a background, which says nothing of how they follow the image.
    signal = min(size, 2 * (first - other).norm() + 0.01 * size)
    # Noise that does not shrink with the input would leave a mismatch of 1.6 times itself.
    is_linear = bool(miss <= 1.8 * noise * size + ROUNDING * signal)
    return Behaviour(is_linear=is_linear, noise=noise, calls=4 * attempt + 4)


def first_inputs(
    images: Tensor, count: int, is_linear: bool, background: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Round 0's inputs, and which are probes. The others are images, some of them disturbed."""
    plain = min(len(images), count - round((PROBE_SHARE if is_linear else DISTURBED_SHARE) * count))
    others = images[torch.arange(plain, count) % len(images)]
    uniform = torch.from_numpy(rng.random(as_real(others).shape, np.float32)).to(images.device)
    if is_linear:
        peak, seen = float(peaks(images).median()), Bounds.of(images)
        span = Bounds(0, peak) if seen.holds(0, peak) else seen
        others = from_real(span.low + span.width * uniform, images)
    else:  # a nonlinear A tells nothing of images by its answer to noise
        peak = float(peaks(images - background).median())
        gain, level = (
            per_item(torch.from_numpy(rng.uniform(low, high, len(others))).to(uniform), others)
            for low, high in ((0.3, 1.1), (0, 0.4))
        )
        noise = level * peak * from_real(uniform - 0.5, images)
        others = background + gain * (others - background) + noise
    is_probe = (torch.arange(count, device=images.device) >= plain) & is_linear
    return torch.cat([images[:plain], others]), is_probe


def later_inputs(
    method: Method,
    descent: Descent,
    known: Calls,
    count: int,
    horizon: int,
    rng: np.random.Generator,
) -> Tensor:
    """Iterates of the surrogate's own solver, on noisy data of `known` calls."""
    kept = min(ITERATES_A_RUN, horizon)
    runs, (low, high) = math.ceil(count / kept), np.log(RELATIVE_LAMBDAS)
    truth, data, _ = known.where(torch.from_numpy(rng.integers(len(known.data), size=runs)))
    y = with_noise(data, NOISE, rng)
    weights = method.lipschitz * contrast(known.images) * np.exp(rng.uniform(low, high, runs))
    steps = 1 + np.array([rng.choice(horizon, kept, replace=False) for _ in range(runs)])
    start = first_images(descent, method.linear.operator, y, None)
    iterates, _ = sample_iterates(descent, method, y, start, torch.from_numpy(weights), steps)
    iterates = descent.constraint.project(iterates.flatten(0, 1)[:count])
    # A flat image teaches little, and an empty one is not physical for many simulators.
    is_flat = per_item((iterates.flatten(1).diff(dim=1) == 0).all(1), iterates)
    return torch.where(is_flat, truth.repeat_interleave(kept, 0)[:count], iterates)


def held_out_count(budget: int, available: int) -> int:
    return min(available, budget // 8)
