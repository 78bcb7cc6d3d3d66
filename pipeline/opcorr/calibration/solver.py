"""The solver's settings for an operator, from measurements alone."""

import torch
from torch import Tensor

from opcorr.calibration.adjustable import Fixed
from opcorr.calibration.trials import Scans, Trial, about_as_good, first_scans
from opcorr.config.registry import Recipe
from opcorr.config.settings import Solver
from opcorr.evaluation.trust import validation_ranges
from opcorr.io.schemas import Chosen, MethodSettings, Tuning
from opcorr.operators.base import Operator
from opcorr.operators.torch_function import is_linear
from opcorr.solvers.descent import settled, start_image
from opcorr.solvers.method import Differentiated, Linear
from opcorr.solvers.regularisers import PseudoHuber

SETTLED, MOST_STEPS = 1e-3, 800  # the former as a share of the images


def _for_images(scans: Scans, rough: Trial) -> Trial:
    """The strongest prior that predicts about as well as any: noise hardly harms a prediction."""
    rungs = scans.ladder(scans.solved(rough.offsets, scans.weight_for(rough.score), rough.images))
    return about_as_good(rungs)[-1]


@torch.no_grad()
def tuned_on_left_out(operator: Operator, y: Tensor, recipe: Recipe, constraint: str) -> Tuning:
    """Total variation, with its lambda and as many steps as the images take to settle."""
    scans, rough = first_scans(Fixed(operator), y, constraint)
    trial, descent, linear = _for_images(scans, rough), scans.descent, is_linear(operator)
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
    assert isinstance(descent.regulariser, PseudoHuber)
    solver = {"constraint": constraint, "delta": descent.regulariser.delta}
    return Tuning(
        settings=MethodSettings(
            recipe=recipe, solver=Solver.model_validate(solver), steps=last.step
        ),
        chosen=chosen,
        familiar=validation_ranges(descent, method, None, y, start, last.x, chosen),
        slope=slope,
    )
