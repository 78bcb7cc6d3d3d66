"""Newton's method on the left-out score, with the stated values as a prior."""

import logging

from torch import Tensor

from opcorr.calibration.belief import Belief
from opcorr.calibration.sensitivity import BLOCK, Curvature, curvature
from opcorr.calibration.trials import Scans, Trial

log = logging.getLogger(__name__)

MOST_MOVES = 12
WORTH_A_MOVE = 0.05  # of cost, for each value: a move by a third of the uncertainty
HARMLESS = 0.5  # of cost, on the way back to the stated values where the data say nothing
FAR = 0.2  # of the reach. After such a move, the curvature is measured again
SMALL = 0.05  # of the reach. Such a move needs no check
LONGEST = 0.7  # of the reach, in one move
SHORTER = 0.3  # of a move, which is tried if the whole of it does harm


def distance(scans: Scans, move: Tensor) -> float:
    """The root mean square of a move, as a share of the reach."""
    return float((move / scans.adjustable.reach).square().mean().sqrt())


def _along(scans: Scans, trial: Trial, belief: Belief) -> Trial:
    """The best of a few places along Newton's move. Its curvature is mostly too high."""
    longest = LONGEST / distance(scans, move := belief.move)
    first, best = min(1.0, longest), trial
    for share in (first, SHORTER * first):
        while share <= longest:
            tried = scans.solved(trial.offsets + share * move, trial.weight, best.images)
            if not belief.cost(tried) < belief.cost(best):
                longest = share / 2
                break
            best, share = tried, 2 * share
        if best is not trial:
            break
    return best


def refined(scans: Scans, trial: Trial, distinct: int) -> tuple[Trial, Belief]:
    """Until neither a move nor another lambda pays. The scans repeat their first `distinct`."""
    size, trial, is_tuned = len(trial.offsets), scans.tuned(trial), True
    enough = WORTH_A_MOVE * size

    def believed(known: Curvature | None) -> Belief:
        if known is None:
            known = curvature(scans.first(distinct), trial.first(distinct))
            known *= len(scans.y) / distinct
        return Belief.of(scans, trial, known)

    belief, measured_at = believed(None), trial.offsets
    for _ in range(MOST_MOVES):
        better = _along(scans, trial, belief) if belief.saving > enough else trial
        has_paid = belief.cost(trial) - belief.cost(better) > enough
        is_tuned &= distance(scans, better.offsets - trial.offsets) < FAR
        if not (has_paid or is_tuned):
            tuned, is_tuned = scans.tuned(better), True
            has_paid, better = tuned is not better, tuned
        if better is not trial:
            trial = better
            log.info("%s", scans.describe(trial))
            # Many values take long to measure, and do not move far after the joint descent.
            is_stale = distance(scans, trial.offsets - measured_at) > FAR and size <= BLOCK
            belief = believed(None if is_stale else belief.curvature)
            measured_at = trial.offsets if is_stale else measured_at
        if not has_paid:
            break
    if distance(scans, slack := belief.slack(belief.move)) > SMALL:
        nearer = scans.solved(trial.offsets + slack, trial.weight, trial.images)
        if belief.cost(nearer) < belief.cost(trial) + HARMLESS:
            trial, belief = nearer, belief.around(nearer.offsets)
    # A last small move is beyond what the score can judge. A larger one it has refused.
    return trial, belief.moved() if distance(scans, belief.move) < SMALL else belief.at_rest()
