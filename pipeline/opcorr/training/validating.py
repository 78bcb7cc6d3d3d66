"""Judging methods by their reconstructions of the held-out calls."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class Validator:
    cheap: Operator
    held_out: Calls
    solver: Solver
    domain: Domain  # for nonlinear methods
    noise: float  # as a share of the data's peak
    seed: int  # of that noise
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

    def affordable(self, method: Method, allowance: Allowance) -> "Validator":
        """With fewer images, and then fewer steps, if a trial of this method would take long."""
        truth, clean, _ = self.held_out
        if allowance.seconds == math.inf:
            return self
        costs = []
        for _ in range(2):  # the first step holds the set-up
            before = allowance.spent
            method.gradient(truth, clean)
            costs.append((allowance.spent - before) * self.solver.steps)
        if (share := LONGEST_TRIAL / max(min(costs), 1e-9)) >= 1:
            return self
        count = min(max(FEWEST_IMAGES, int(share * len(truth))), len(truth))
        steps = int(self.solver.steps * min(1.0, max(share * len(truth) / count, FEWEST_STEPS)))
        solver = self.solver.model_copy(update={"steps": steps})
        return replace(self, held_out=self.held_out.where(slice(count)), solver=solver)

    def descent(self, is_bounded: bool) -> Descent:
        plain = Descent.configured(self.solver, len(self.cheap.image_shape))
        return within(plain, self.domain if is_bounded else None)

    def search(
        self, methods: Callable[[float], Method], is_bounded: bool, is_over: Callable[[], bool]
    ) -> Search:
        """Over the methods for each noise factor."""
        truth, clean, _ = self.held_out
        y = with_noise(clean, self.noise, np.random.default_rng(self.seed))
        descent = self.descent(is_bounded)
        start = first_images(descent, self.cheap, y, None)
        images = Validation(descent, y, start, truth, self.solver.steps)
        return Search(images, lambda factor: [methods(factor)], is_over, self.stride)

    def tuned(
        self,
        method: Method,
        leftover: Tensors,
        is_over: Callable[[], bool],
        start: Point | None = None,
    ) -> Search:
        """The finished search for a surrogate."""
        search = self.search(
            lambda factor: reweighted(method, leftover, factor), not method.is_homogeneous, is_over
        )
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
        search = ideal.search(
            lambda factor: reweighted(method, leftover, factor), True, lambda: False
        )
        # The weights and the lambda that excuse a model's error also hold a perfect one back.
        points = (point, Point(UNWEIGHTED, point.weight / 10))
        return min(map(search.error_at, points), default=math.inf)
