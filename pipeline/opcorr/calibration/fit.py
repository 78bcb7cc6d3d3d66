"""The one fit: an operator's unknowns, with their uncertainty, from its measurements alone."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from opcorr.calibration import left_out, newton, valleys
from opcorr.calibration.adjustable import Adjustable, Levelled
from opcorr.calibration.belief import Belief
from opcorr.calibration.sensitivity import BLOCK, curvature, direct_changes
from opcorr.calibration.trials import RUNG, Scans, Trial, first_scans
from opcorr.calibration.valleys import CLEARLY, GROUP, Valley
from opcorr.errors import InputError
from opcorr.io.tensor_files import Tensors, nest
from opcorr.runtime import progress

log = logging.getLogger(__name__)

MAX_DERIVATIVES = 2**29  # of a group's samples by the values, which take 2 GB if real


@dataclass(frozen=True)
class Estimate:
    """Offsets and their covariance, in spreads, and the first scans as they were solved."""

    offsets: Tensor
    covariance: Tensor
    rivals: list[Tensor]  # offsets elsewhere that explain the data about as well
    scans: Scans
    before: Trial  # with the stated values
    after: Trial

    def tensors(self) -> Tensors:
        """As a model stores them."""
        unknowns = self.scans.adjustable.unknowns
        uncertainty = unknowns.amounts(self.covariance.diag().sqrt())
        return nest("values", unknowns.values(self.offsets)) | nest("uncertainty", uncertainty)


def _with_group(belief: Belief, first: Valley, scans: Scans) -> Belief:
    """After some further scans have had their say. Mostly they ask for one small move."""
    trial = scans.solved(belief.offsets, first.trial.weight)
    if (weight := scans.weight_for(trial.score)) > RUNG * trial.weight:
        trial = scans.solved(trial.offsets, weight, trial.images)
    direct = direct_changes(scans, trial).square().sum(1).cpu().double()
    guess = first.belief.curvature.of_other_scans(direct)
    both = belief + Belief.of(scans, trial, guess)
    for _ in range(newton.MOST_MOVES):
        if newton.distance(scans, both.move) < newton.SMALL:
            break
        share = min(1.0, newton.LONGEST / newton.distance(scans, both.move))
        trial = scans.solved(both.offsets + share * both.move, trial.weight, trial.images)
        known = curvature(scans, trial) if len(direct) <= BLOCK else guess
        both = belief.around(trial.offsets) + Belief.of(scans, trial, known)
    return both.moved()


def _is_more_than_chance(scans: Scans, found: Trial, covariance: Tensor) -> bool:
    """Whether the data speak against the stated values, by the covariance or else by the score."""
    offsets, freedom = found.offsets, max(1.0, float((1 - covariance.diag()).sum()))
    squares = float(offsets @ torch.linalg.solve(covariance, offsets))
    if squares > freedom + CLEARLY * math.sqrt(2 * freedom):
        return True
    # The covariance knows nothing of a factory that changes in steps.
    ours, stated = (scans.solved(each, found.weight) for each in (offsets, 0 * offsets))
    is_clear = left_out.lead(ours.residual, stated.residual, scans.kept) > CLEARLY + freedom**0.5
    return is_clear and stated.score > valleys.PROMISING * ours.score


@torch.no_grad()
def fit(
    adjustable: Adjustable, scan: Callable[[int], Tensor], count: int, constraint: str
) -> Estimate:
    """From `count` scans, read one at a time. A few are searched on, and all refine the result."""
    groups = math.ceil(count / GROUP)

    def group(index: int) -> Tensor:
        return torch.stack([scan(number) for number in range(index, count, groups)])

    if (y := group(0)).numel() * adjustable.unknowns.size > MAX_DERIVATIVES:
        raise InputError(
            f"{adjustable.unknowns.size:,} unknown values times the {y.numel():,} samples of "
            f"{len(y)} scan(s) are past the limit of {MAX_DERIVATIVES:,}; bin the data, or let the "
            "factory interpolate a coarser array"
        )
    scans, rough = first_scans(adjustable, y, constraint)
    adjustable.prepare(rough.images[:1])
    if adjustable.is_linear:
        adjustable = scans.adjustable = Levelled(adjustable, rough.images[:1])
    stated = scans.solved(rough.offsets, scans.weight_for(rough.score), rough.images)
    log.info("%s, as stated", scans.describe(stated))
    best, *rivals = valleys.best_valleys(scans, stated)
    belief, bias = valleys.by_the_objective(best), torch.zeros(())
    # Where the two disagree, the prior has a say in the result.
    if belief is None and adjustable.unknowns.size <= BLOCK:
        best, bias = valleys.across_priors(best)
    scans, belief = best.scans, belief or best.belief
    for index in progress(range(1, groups), "further scans:"):
        belief = _with_group(belief, best, scans.with_data(group(index)))
    after = scans.solved(belief.offsets, best.trial.weight, best.trial.images[: len(y)])
    if not _is_more_than_chance(scans, after, covariance := belief.covariance + bias):
        covariance += torch.diag(after.offsets**2)
        after = scans.solved(stated.offsets, after.weight)
    log.info("%s, as found", scans.describe(after))
    elsewhere = [rival.trial.offsets for rival in rivals]
    return Estimate(after.offsets, covariance, elsewhere, scans, stated, after)
