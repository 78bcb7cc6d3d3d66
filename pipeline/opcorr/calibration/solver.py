"""The solver's settings for an operator, from measurements alone."""

import torch
from torch import Tensor

from opcorr.calibration.adjustable import Fixed
from opcorr.calibration.trials import ABOUT_AS_GOOD, Scans, Trial, first_scans
from opcorr.config.registry import Recipe
from opcorr.evaluation.trust import validation_ranges
from opcorr.io.schemas import Chosen, MethodSettings, Tuning
from opcorr.operators.base import Operator
from opcorr.operators.torch_function import is_linear
from opcorr.solvers.descent import settled, start_image
from opcorr.solvers.method import Differentiated, Linear

PLAUSIBLE = 1.2  # of the best score, for another prior to be tuned too
SETTLED, MOST_STEPS = 1e-3, 800  # the former as a share of the images


def _for_images(scans: Scans, rough: Trial) -> tuple[Scans, Trial]:
    """The first kind of prior that predicts about as well as any, and as strong as that allows.

    Noise in an image hardly harms its prediction.
    """
    first = scans.solved(rough.offsets, scans.weight_for(rough.score), rough.images)
    ladders = {scans: (rungs := scans.ladder(first))}
    best = min(rungs, key=lambda rung: rung.score)
    ladders |= {other: other.ladder(trial) for other, trial in scans.other_priors(best, PLAUSIBLE)}
    enough = ABOUT_AS_GOOD * min(rung.score for rungs in ladders.values() for rung in rungs)
    return next(
        (own, r) for own, rungs in ladders.items() for r in rungs[::-1] if r.score <= enough
    )


@torch.no_grad()
def tuned_on_left_out(operator: Operator, y: Tensor, recipe: Recipe, constraint: str) -> Tuning:
    """A prior, with its lambda and as many steps as the images take to settle."""
    scans, trial = _for_images(*first_scans(Fixed(operator), y, constraint))
    descent, linear = scans.descent, is_linear(operator)
    # A nonlinear operator's steepest slope may lie anywhere between the start and the end.
    visited = (scans.empty[:1], *trial.images.split(1))
    slope = max(scans.lipschitz(operator, x, torch.ones(())) for x in visited) ** 0.5
    plain = Linear(operator, slope)
    method = plain if linear else Differentiated(operator.forward, plain)
    start = start_image(operator, y, None if linear else 0.0, descent.constraint)
    # The steps also suffice where samples are missing, as when the row is scored.
    states = descent.iterate(
        scans.method(trial.offsets, trial.images), y, scans.empty, trial.weight, MOST_STEPS
    )
    chosen = Chosen(weight=trial.weight, steps=settled(states, (Tensor.detach, SETTLED)).step)
    last = descent.solve(method, y, start, chosen.weight, chosen.steps)
    return Tuning(
        settings=MethodSettings(recipe=recipe, solver=scans.priors[0], steps=chosen.steps),
        chosen=chosen,
        familiar=validation_ranges(descent, method, None, y, start, last.x, chosen),
        slope=slope,
    )
