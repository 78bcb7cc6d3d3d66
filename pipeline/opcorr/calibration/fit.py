"""The one fit: an operator's unknowns, with their uncertainty, from its measurements alone."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from opcorr.calibration import joint, left_out, newton, starts
from opcorr.calibration.adjustable import Adjustable, Levelled
from opcorr.calibration.belief import Belief
from opcorr.calibration.sensitivity import BLOCK, curvature, direct_changes
from opcorr.calibration.trials import RUNG, Scans, Trial, first_scans
from opcorr.io.tensor_files import Tensors, nest
from opcorr.runtime import progress

log = logging.getLogger(__name__)

GROUP = 4  # scans in memory at once
SAMPLES, SAMPLES_A_VALUE = 1000, 25  # to leave out. With fewer, further folds have their turn
PROMISING = 1.5  # of the best start's score: a start within this is refined too
ALIKE, LIKELY, CLEARLY = 1.5, 2, 3  # standard deviations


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


class _Valley(NamedTuple):
    trial: Trial
    belief: Belief


def _is_apart(scans: Scans, one: Trial, other: Trial) -> bool:
    return bool(((one.offsets - other.offsets).abs() > scans.adjustable.reach).any())


def _starts(scans: Scans, stated: Trial) -> list[Trial]:
    """The stated values, the best on a grid, and where the joint descent leads. Best first."""
    found = [stated]
    if (on_grid := starts.best_on_grid(scans, stated)).any():
        found.append(scans.solved(on_grid, stated.weight))
    moved = [joint.descended(scans, found[-1])]
    # A nearer valley may lie between the grid's points.
    if len(on_grid) <= BLOCK and _is_apart(scans, stated, found[-1]):
        moved.append(
            scans.solved(joint.on_all_samples(scans, stated, joint.FIRST_PACE), stated.weight)
        )
    found += filter(None, moved)
    least = min(trial.score for trial in found)
    promising = [
        scans.solved(trial.offsets, scans.weight_for(trial.score), trial.images)
        for trial in found
        if trial.score <= PROMISING * least
    ]
    return sorted(promising, key=lambda trial: trial.score)


def _valleys(scans: Scans, found: list[Trial]) -> list[_Valley]:
    """Those that explain the data about equally well. The nearest to the stated values is first."""
    size, count = scans.adjustable.unknowns.size, len(scans.y)
    wanted = max(SAMPLES, SAMPLES_A_VALUE * size)
    folds = min(GROUP // count, math.ceil(wanted / scans.left_out_count))
    folded, ends = scans.in_folds(folds), list[_Valley]()
    for start in found if size <= BLOCK else found[:1]:
        if all(_is_apart(scans, start, end.trial) for end in ends):
            # Images that have seen a sample must not start a fold that leaves it out.
            images = torch.cat([start.images, *[scans.empty] * (folds - 1)])
            trial = folded.solved(start.offsets, start.weight, images) if folds > 1 else start
            ends.append(_Valley(*newton.refined(folded, trial, count)))
    ranked = sorted(ends, key=lambda end: ends[0].belief.cost(end.trial))
    good = [
        end
        for index, end in enumerate(ranked)
        if left_out.lead(ranked[0].trial.residual, end.trial.residual, folded.kept) < ALIKE
        and all(_is_apart(scans, end.trial, better.trial) for better in ranked[:index])
    ]
    return sorted(good, key=lambda end: float(end.trial.offsets.norm()))


def _sharpened(scans: Scans, valley: _Valley) -> Belief:
    """The objective uses every sample, so its offsets stand unless left-out samples reject them."""
    belief, trial = valley.belief, valley.trial.first(len(scans.y))
    offsets = joint.on_all_samples(scans, trial)
    offsets = offsets - belief.slack(offsets - belief.offsets)
    theirs, ours = (scans.solved(each, trial.weight) for each in (offsets, belief.offsets))
    if left_out.lead(ours.residual, theirs.residual, scans.kept) < LIKELY:
        return belief.around(offsets).at_rest()
    return belief


def _with_group(belief: Belief, first: _Valley, scans: Scans) -> Belief:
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


def _is_more_than_chance(offsets: Tensor, covariance: Tensor) -> bool:
    """A chi-squared test against the stated values."""
    freedom = max(1.0, float((1 - covariance.diag()).sum()))
    squares = float(offsets @ torch.linalg.solve(covariance, offsets))
    return squares > freedom + CLEARLY * math.sqrt(2 * freedom)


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
    best, *rivals = _valleys(scans, _starts(scans, stated))
    belief = _sharpened(scans, best)
    for index in progress(range(1, groups), "further scans:"):
        y = group(index)
        further = Scans(adjustable, y, left_out.kept_samples(y), scans.descent)
        belief = _with_group(belief, best, further)
    offsets, covariance = belief.offsets, belief.covariance
    if not _is_more_than_chance(offsets, covariance):
        offsets, covariance = stated.offsets, covariance + torch.diag(offsets**2)
    after = scans.solved(offsets, best.trial.weight, best.trial.images[: len(scans.y)])
    log.info("%s, as found", scans.describe(after))
    return Estimate(offsets, covariance, [r.trial.offsets for r in rivals], scans, stated, after)
