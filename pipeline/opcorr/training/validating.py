"""Judging methods by their reconstructions of the held-out calls."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from torch import Tensor

from opcorr.config.settings import Solver
from opcorr.corrections.aem import MIN_NOISE, UNWEIGHTED, reweighted
from opcorr.evaluation.tuning import Point, Search, Validation, contrast
from opcorr.io.schemas import Domain
from opcorr.io.tensor_files import Tensors
from opcorr.operators.base import Operator
from opcorr.operators.spaces import with_noise
from opcorr.solvers.bounded import first_images, within
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Method
from opcorr.training.allowance import Allowance
from opcorr.training.calls import Calls

STEPS = 300
GLANCE_IMAGES, GLANCE_STRIDE = 8, 2
SHARE_A_NOISE = 0.02
LONGEST_TRIAL = 0.11  # of the allowance
FEWEST_IMAGES, FEWEST_STEPS = 8, 0.4  # the latter as a share


def solver_for(images: Tensor, constraint: str) -> Solver:
    """The default solver, in the unit of these images."""
    delta = Solver().delta * contrast(images)
    return Solver.model_validate({"constraint": constraint, "delta": delta, "steps": STEPS})


def _weighting(leftover: Tensors) -> Callable[[Method, float], Method]:
    return lambda method, factor: reweighted(method, leftover, factor)


@dataclass(frozen=True)
class Validator:
    cheap: Operator
    held_out: Calls
    solver: Solver
    domain: Domain  # for nonlinear methods
    noise: float  # as a share of the data's peak
    seed: int  # of that noise
    allowance: Allowance = field(default_factory=Allowance)
    stride: int = 1  # as for a `Search`

    @property
    def usual_share(self) -> float:
        """Where a search for lambda begins, as in `SHARES`."""
        return SHARE_A_NOISE * max(self.noise, MIN_NOISE)

    def at_a_glance(self) -> "Validator":
        """With fewer images, steps and lambdas, for choosing among forms."""
        solver = self.solver.model_copy(update={"steps": self.solver.steps // 2})
        some = self.held_out.where(slice(GLANCE_IMAGES))
        return replace(self, held_out=some, solver=solver, stride=GLANCE_STRIDE)

    def _step_share(self, method: Method, is_bounded: bool) -> float:
        """What one step of a trial takes of the allowance."""
        (truth, clean, _), descent = self.held_out, self.descent(is_bounded)
        return self.allowance.share_of(lambda: descent.solve(method, clean, truth, 0.0, 1))

    def affordable(self, method: Method) -> "Validator":
        """With fewer images, and then fewer steps, if a trial of this method would take long."""
        trial = self._step_share(method, not method.is_homogeneous) * self.solver.steps
        if trial <= LONGEST_TRIAL:
            return self
        truth, share = self.held_out.images, LONGEST_TRIAL / trial
        count = min(max(FEWEST_IMAGES, int(share * len(truth))), len(truth))
        steps = int(self.solver.steps * min(1.0, max(share * len(truth) / count, FEWEST_STEPS)))
        solver = self.solver.model_copy(update={"steps": steps})
        return replace(self, held_out=self.held_out.where(slice(count)), solver=solver)

    def descent(self, is_bounded: bool) -> Descent:
        plain = Descent.configured(self.solver, len(self.cheap.image_shape))
        return within(plain, self.domain if is_bounded else None)

    def search(
        self,
        method: Method,
        weighted: Callable[[Method, float], Method],
        is_bounded: bool,
        is_over: Callable[[], bool],
    ) -> Search:
        """Over a method as it is `weighted` for each noise factor. Each step is charged."""
        truth, clean, _ = self.held_out
        y = with_noise(clean, self.noise, np.random.default_rng(self.seed))
        charge = partial(self.allowance.charge, self._step_share(method, is_bounded))
        descent = replace(self.descent(is_bounded), on_step=charge)
        start = first_images(descent, self.cheap, y, None)
        images = Validation(descent, y, start, truth, self.solver.steps)
        return Search(images, lambda factor: [weighted(method, factor)], is_over, self.stride)

    def tuned(
        self,
        method: Method,
        leftover: Tensors,
        is_over: Callable[[], bool],
        start: Point | None = None,
    ) -> Search:
        """The finished search for a surrogate."""
        search = self.search(method, _weighting(leftover), not method.is_homogeneous, is_over)
        if start and (leftover or start.factor == UNWEIGHTED):
            search.walk_from(start)
        elif leftover:
            search.walk_with_weighting(None, self.usual_share)
        else:
            search.walk_from(Point(UNWEIGHTED, self.usual_share))
        return search

    def without_model_error(self, method: Method, leftover: Tensors, point: Point) -> float:
        """About what A itself would reach: the method's error on data that it made itself."""
        truth = self.held_out.images
        ideal = replace(self, held_out=Calls.of(truth, method.predict(truth)))
        search = ideal.search(method, _weighting(leftover), True, lambda: False)
        # The weights and the lambda that excuse a model's error also hold a perfect one back.
        points = (point, Point(UNWEIGHTED, point.weight / 10))
        return min(map(search.error_at, points), default=math.inf)
