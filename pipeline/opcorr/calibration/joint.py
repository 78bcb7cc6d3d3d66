"""Moving the unknowns together with the images, down the solver's own objective.

That is quick for any number of unknowns. But the objective prefers an operator with more gain,
such as one with less blur, so the left-out samples judge each round.
"""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from opcorr.calibration.belief import inflation
from opcorr.calibration.left_out import FOLDS
from opcorr.calibration.trials import Scans, Trial
from opcorr.errors import InputError

MOVES, STEPS_A_MOVE = 24, 4  # in a round
MOVES_A_RUN = 6  # with one step size for the images
MOMENTUM = 0.85  # of the images, which have to follow
FIRST_PACE, LAST_PACE = 0.12, 0.02  # about how far a value goes in a move, as a share of its reach
SLOWING = 2.5
STRENGTH = 1.0  # of the prior. A strong one keeps the images from absorbing a wrong value
STILL_GAINING = 0.9  # of the score, for a round's pace to be kept
MOST_ROUNDS = 10
UNEXPLAINED = 0.5  # of the misfit is taken for the operator's own error, while it is still wrong


def _round(scans: Scans, trial: Trial, pace: float) -> Trial:
    adjustable, descent = scans.adjustable, replace(scans.descent, max_momentum=MOMENTUM)
    weight, x = scans.weight_for(trial.score, STRENGTH), trial.images
    kept_count = (FOLDS - 1) * scans.left_out_count
    variance = scans.variance(trial) * inflation(kept_count, len(trial.offsets), UNEXPLAINED)
    reaches = trial.offsets / adjustable.reach
    optimiser, offsets = torch.optim.Adam([reaches], betas=(0.7, 0.9)), trial.offsets
    for run in range(MOVES // MOVES_A_RUN):
        method = scans.method(offsets, x)
        for state in descent.iterate(method, scans.y, x, weight, MOVES_A_RUN * STEPS_A_MOVE):
            move, x = run * MOVES_A_RUN + state.step // STEPS_A_MOVE, state.x
            if state.step and state.step % STEPS_A_MOVE == 0 and move < MOVES:
                residual = method.predict(x) - scans.y * scans.kept
                slope = adjustable.slope(offsets, x, residual) / variance + offsets
                reaches.grad = slope.nan_to_num(0.0, 0.0, 0.0)
                optimiser.param_groups[0]["lr"] = pace * min(1, 2 * (1 - move / MOVES))
                optimiser.step()
                offsets = reaches * adjustable.reach
                method.operator = adjustable.at(offsets)
    return scans.judged(offsets, weight, x)


def descended(scans: Scans, start: Trial) -> Trial | None:
    """The best of some rounds at a falling pace, unless they all do harm."""
    weight, pace = scans.weight_for(start.score, STRENGTH), FIRST_PACE
    first = best = scans.solved(start.offsets, weight, start.images)
    for _ in range(MOST_ROUNDS):
        try:
            moved = _round(scans, best, pace)
        except InputError:  # it has run beyond what the factory takes
            break
        if moved.score > STILL_GAINING * best.score:
            pace /= SLOWING
        best = min(best, moved, key=lambda trial: trial.score)
        if pace < LAST_PACE:
            break
    return None if best is first else best


def on_all_samples(scans: Scans, start: Trial, first_pace: float = FIRST_PACE / SLOWING) -> Tensor:
    """The offsets that the objective prefers near a trial, with no sample left out."""
    whole = scans.with_all_samples()
    trial = whole.solved(start.offsets, scans.weight_for(start.score, STRENGTH), start.images)
    with suppress(InputError):
        for pace in (first_pace, LAST_PACE):
            trial = _round(whole, replace(trial, score=start.score), pace)
    return trial.offsets
