"""The samples that are left out of a fit, and the score that they give it."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from opcorr.operators.spaces import norms, per_item

FOLDS = 4  # one sample in so many is left out
LOUD = 4  # times the root mean square
LAGS = (1, 2)


def kept_in_turn(count: int, fold: int = 0, every: int = FOLDS) -> Tensor:
    """All but every so many of a row of things. The folds leave out each thing once."""
    return torch.arange(count) % every != (every // 2 + fold) % every


def every_nth(count: int, step: int | None) -> np.ndarray:
    """Which detectors a user's `--leave-out` takes."""
    return ~kept_in_turn(count, every=step).numpy() if step else np.zeros(count, bool)


def kept_samples(y: Tensor, fold: int = 0) -> Tensor:
    """For a batch of any operator's data: scattered, so that no pattern of its own can match.

    The loudest samples always stay. Nothing else predicts the centre of a spectrum, and its error
    would drown all others.
    """
    order = torch.randperm(y.numel(), generator=torch.Generator().manual_seed(0))
    scattered = kept_in_turn(len(order), fold)[order].view(y.shape).to(y.device)
    return scattered | (y.abs() > LOUD * per_item(norms(y), y) / math.sqrt(y[0].numel()))


def scores(residuals: Tensor, y: Tensor, kept: Tensor) -> Tensor:
    """For each item: the norm of what it misses of the left-out samples, as a share of theirs."""
    return norms(residuals * ~kept) / norms(y * ~kept).clamp(min=1e-30)


def score(residuals: Tensor, y: Tensor, kept: Tensor) -> float:
    """Of a whole batch. It is infinite if the solver has failed."""
    return float(scores(residuals[None], y[None], kept).nan_to_num(math.inf, math.inf))


def lead(residual: Tensor, other: Tensor, kept: Tensor) -> float:
    """By how many standard errors one prediction of the left-out samples beats another."""
    gains = (other.abs().square() - residual.abs().square())[~kept]
    return float(gains.sum() / (gains.std() * math.sqrt(len(gains))).clamp(min=1e-30))


def structure(residual: Tensor, used: Tensor) -> float:
    """The strongest covariance of near samples. Noise of any distribution has none, if white."""
    values, found = residual * used, [0.0]
    for axis, lag in itertools.product(range(1, values.ndim), LAGS):
        if (length := values.shape[axis] - lag) > 0:
            pairs = used.narrow(axis, lag, length) & used.narrow(axis, 0, length)
            products = values.narrow(axis, lag, length) * values.narrow(axis, 0, length).conj()
            found.append(float(products.sum().abs() / pairs.sum().clamp(min=1)))
    return max(found)


def model_error(residual: Tensor, kept: Tensor) -> float:
    """About the share of the left-out samples' squared misfit that is not their noise."""
    fitted, unseen = (float(residual[own].abs().square().mean()) + 1e-30 for own in (kept, ~kept))
    # A fit hides as much of the noise as a prediction adds to it.
    noise = math.sqrt(fitted * unseen) - structure(residual, kept)
    return min(max(1 - noise / unseen, 0.0), 1.0)
