"""What the data leave open about a fit, in words."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from opcorr.calibration import left_out
from opcorr.calibration.fit import Estimate
from opcorr.calibration.trials import Scans, Trial
from opcorr.calibration.unknowns import Unknowns

UNDETERMINED, LOOSE = 0.7, 0.3  # uncertainties, in spreads
TRADING = 3  # times as uncertain as it would be if all other values were known
IMPLAUSIBLE = 4.5  # spreads
# As shares of the data's standard deviation: an operator's own error, as a coarse grid leaves it,
# and the error of a prediction that is hardly one.
TOLERATED, UNFORESEEN = 0.04, 0.9
CORRELATED = 0.25  # between samples of a residual; a fit to noise alone leaves less
FEW = 0.01  # of the samples
MUCH_BETTER = 0.5  # of the score


def _named(unknowns: Unknowns, chosen: Tensor) -> str:
    """The unknowns that have chosen values, with their number if that is not all."""
    counts = {
        name: (int(chosen[at].sum()), len(chosen[at])) for name, at in unknowns.places.items()
    }
    return " and ".join(
        name if count == size else f"{count} of the {size} values of {name}"
        for name, (count, size) in counts.items()
        if count
    )


def _of_values(unknowns: Unknowns, offsets: Tensor, covariance: Tensor) -> Iterator[str]:
    spreads, alone = covariance.diag().sqrt(), covariance.inverse().diag().rsqrt()
    trading = (spreads > LOOSE) & (spreads > TRADING * alone)
    if (undetermined := (spreads > UNDETERMINED) & ~trading).any():
        yield f"the data do not determine {_named(unknowns, undetermined)}"
    if trading.any():
        likeness = (covariance / torch.outer(spreads, spreads)).abs().fill_diagonal_(0)
        trading[likeness[trading].argmax(1)] = True
        yield (
            f"{_named(unknowns, trading)} trade against each other: the data determine only a "
            "combination of them"
        )
    if (far := offsets.abs() > IMPLAUSIBLE).any():
        yield (
            f"the fit has moved {_named(unknowns, far)} by up to {offsets.abs().max():.0f} "
            "spreads, far beyond its search. Check the stated value and its spread"
        )


def _outlier(scans: Scans, trial: Trial, variance: float) -> list[int] | None:
    """The worst sample's place in its scan, if few samples hold most of a large misfit."""
    residual = scans.with_all_samples().solved(trial.offsets, trial.weight, trial.images).residual
    squares = residual.abs().square().flatten()
    worst = squares.topk(math.ceil(FEW * len(squares)))
    if squares.mean() < TOLERATED**2 * variance or worst.values.sum() < squares.sum() / 2:
        return None
    return list(map(int, torch.unravel_index(worst.indices[0], residual.shape)))[1:]


def _of_residual(scans: Scans, trial: Trial) -> Iterator[str]:
    whole, kept = float(scans.y.var()), scans.kept
    missed, unforeseen = (float(trial.residual[own].abs().square().mean()) for own in (kept, ~kept))
    if left_out.structure(trial.residual, kept) > max(CORRELATED * missed, TOLERATED**2 * whole):
        problem = f"it misses {math.sqrt(missed / whole):.0%} of them, and that is no white noise"
    elif unforeseen > UNFORESEEN**2 * whole:
        problem = "it predicts next to nothing of the samples that were left out"
    elif (worst := _outlier(scans, trial, whole)) is not None:
        problem = f"most of what it misses lies in a few samples, such as the one at {worst}"
    else:
        return
    signed = [scans.priors[0].model_copy(update={"constraint": "none"})]
    free = Scans(scans.adjustable, scans.y, kept, signed).solved(trial.offsets, trial.weight)
    if free.score < MUCH_BETTER * trial.score:
        problem += '. Images with the constraint "none" explain them far better'
    yield f"the best fit leaves the data unexplained: {problem}"


def doubts(estimate: Estimate) -> list[str]:
    unknowns = estimate.scans.adjustable.unknowns
    return [
        *_of_residual(estimate.scans, estimate.after),
        *_of_values(unknowns, estimate.offsets, estimate.covariance),
        *(
            f"other values explain the data about as well ({unknowns.describe(rival)}), so the "
            "ones nearer to the stated values are used"
            for rival in estimate.rivals
        ),
    ]
