"""Finding the places where the left-out score is least, from several starts and priors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from opcorr.calibration import joint, left_out, newton, starts
from opcorr.calibration.belief import Belief
from opcorr.calibration.sensitivity import BLOCK
from opcorr.calibration.trials import RUNG, Scans, Trial

GROUP = 4  # scans in memory at once
SAMPLES, SAMPLES_A_VALUE = 1000, 25  # to leave out. With fewer, further folds have their turn
PROMISING = 1.5  # of the best start's score: a start within this is refined too
ALIKE, LIKELY, CLEARLY = 1.5, 2, 3  # standard deviations


class Valley(NamedTuple):
    scans: Scans
    folded: Scans  # those, once for each fold
    trial: Trial  # of the folds
    belief: Belief

    def lead(self, other: "Valley") -> float:
        return left_out.lead(self.trial.residual, other.trial.residual, self.folded.kept)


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
        nearer = joint.on_all_samples(scans, stated, joint.FIRST_PACE)
        moved.append(scans.solved(nearer, stated.weight))
    found += filter(None, moved)
    least = min(trial.score for trial in found)
    promising = [
        scans.solved(trial.offsets, scans.weight_for(trial.score), trial.images)
        for trial in found
        if trial.score <= PROMISING * least
    ]
    return sorted(promising, key=lambda trial: trial.score)


def _refined(scans: Scans, start: Trial) -> Valley:
    wanted = max(SAMPLES, SAMPLES_A_VALUE * len(start.offsets))
    folds = min(GROUP // len(scans.y), math.ceil(wanted / scans.left_out_count))
    folded = scans.in_folds(folds)
    if folds > 1:  # images that have seen a sample must not start a fold that leaves it out
        images = torch.cat([start.images, *[scans.empty] * (folds - 1)])
        start = folded.solved(start.offsets, start.weight, images)
    return Valley(scans, folded, *newton.refined(folded, start, len(scans.y)))


def _ranked(ends: list[Valley]) -> list[Valley]:
    return sorted(ends, key=lambda end: ends[0].belief.cost(end.trial))


def best_valleys(scans: Scans, stated: Trial) -> list[Valley]:
    """Those that explain the data about equally well. The nearest to the stated values is first."""
    ends: list[Valley] = []
    for start in _starts(scans, stated)[: None if len(stated.offsets) <= BLOCK else 1]:
        if all(_is_apart(scans, start, end.trial) for end in ends):
            ends.append(_refined(scans, start))
    ranked = _ranked(ends)
    good = [
        end
        for index, end in enumerate(ranked)
        if ranked[0].lead(end) < ALIKE
        and all(_is_apart(scans, end.trial, better.trial) for better in ranked[:index])
    ]
    return sorted(good, key=lambda end: float(end.trial.offsets.norm()))


def by_the_objective(valley: Valley) -> Belief | None:
    """With the offsets that all samples give, if the left-out ones agree with them."""
    scans, belief = valley.scans, valley.belief
    trial = valley.trial.first(len(scans.y))
    move = joint.on_all_samples(scans, trial) - belief.offsets
    move -= belief.slack(move)
    ours, theirs = (scans.solved(belief.offsets + n * move, trial.weight) for n in (0, 1))
    is_near = move @ torch.linalg.solve(belief.covariance, move) < len(move)
    if left_out.lead(ours.residual, theirs.residual, scans.kept) < (LIKELY if is_near else 0):
        return belief.around(belief.offsets + move).at_rest()
    return None


def across_priors(valley: Valley) -> tuple[Valley, Tensor]:
    """The same valley under the prior that predicts best, and the covariance of the prior's bias.

    That is judged by the other priors that the data cannot rule out, and by a stronger lambda.
    """
    scans = valley.scans
    here = scans.judged(
        valley.trial.offsets, valley.trial.weight, valley.trial.images[: len(scans.y)]
    )
    best, *others = _ranked(
        [valley, *(_refined(*start) for start in scans.other_priors(here, PROMISING))]
    )
    trial, belief = best.trial, best.belief
    stronger = best.folded.solved(trial.offsets, RUNG * trial.weight, trial.images)
    ends = [Belief.of(best.folded, stronger, belief.curvature).moved().offsets]
    ends += [other.belief.offsets for other in others if best.lead(other) < CLEARLY]
    biases = torch.stack(ends) - belief.offsets
    return best, biases.T @ biases
