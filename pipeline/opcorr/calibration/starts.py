"""Trying each single value across its range, so that the fit starts in the right valley."""

import torch
from torch import Tensor

from opcorr.calibration.trials import Scans, Trial
from opcorr.runtime import progress

SPAN = 2  # spreads on either side of a stated value
MOST_SEARCHED = 12  # values; each costs a row of solves
WIDEST_STEP, FINEST_STEP = 2 / 3, 1 / 16  # in spreads
STEPS = 25
PREFERENCE = 0.01  # of the score: what an offset of one spread has to gain


def _searched(scans: Scans) -> list[int]:
    """The values of the smallest unknowns."""
    indices: list[int] = []
    for place in sorted(scans.adjustable.unknowns.places.values(), key=lambda p: p.stop - p.start):
        if len(indices) + place.stop - place.start <= MOST_SEARCHED:
            indices += range(place.start, place.stop)
    return indices


def best_on_grid(scans: Scans, stated: Trial) -> Tensor:
    """The offsets that short solves of one scan prefer, along one value after another."""
    scan, unknowns = scans.first(1), scans.adjustable.unknowns

    def handicapped(offsets: Tensor) -> float:
        score = scan.solved(offsets, stated.weight, steps=STEPS).score
        return score * (1 + PREFERENCE * float(offsets @ offsets))

    best, least = stated.offsets, handicapped(stated.offsets)
    for index in progress(_searched(scans), "trying starts:"):
        step = min(WIDEST_STEP, max(float(scans.adjustable.reach[index]), FINEST_STEP))
        count, here = round(SPAN / step), best
        for offset in torch.linspace(-SPAN, SPAN, 2 * count + 1).roll(count + 1)[1:]:
            tried = here + offset * unknowns.axis(index)
            if (score := handicapped(tried)) < least:
                best, least = tried, score
    return best
