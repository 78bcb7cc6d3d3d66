"""Solving for the images of a few scans, with trial values of the unknowns."""

import logging
import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from opcorr.calibration import left_out
from opcorr.calibration.adjustable import Adjustable
from opcorr.config.settings import Solver
from opcorr.errors import InputError
from opcorr.operators.base import Operator
from opcorr.operators.spaces import as_real, probe
from opcorr.solvers.descent import Descent, settled
from opcorr.solvers.method import Method

log = logging.getLogger(__name__)

IMAGES_SETTLED, SCORE_SETTLED = 3e-3, 1e-3  # as shares of each
MOST_STEPS = 400
FIRST_POWERS, LATER_POWERS, NORM_MARGIN = 12, 3, 1.15
RUNG, MOST_RUNGS = 2.0, 12  # of the ladder of lambdas
BETTER, ABOUT_AS_GOOD = 0.999, 1.025  # of the score
USUAL_STRENGTH = 0.1  # of the prior, as in `Scans.weight_for`
ROUNDING = 1e-5  # of the data
ROUGH_STEPS = 20
FEWEST_LEFT_OUT = 8
# Of the images' peak: the slope at which a prior for edges, or one for smooth shapes, turns from
# quadratic to linear.
CORNERS = (0.01, 0.2)


@dataclass(frozen=True)
class Trial:
    """The images that some offsets and a lambda give from the kept samples."""

    offsets: Tensor
    weight: float
    images: Tensor
    residual: Tensor  # at all samples
    score: float

    def first(self, count: int) -> "Trial":
        return replace(self, images=self.images[:count], residual=self.residual[:count])


@dataclass
class OnKept(Method):
    """Least squares on the kept samples. `force` is added to each gradient."""

    operator: Operator
    kept: Tensor
    lipschitz: float
    force: Tensor | float = 0.0

    def predict(self, x: Tensor) -> Tensor:
        return self.operator.forward(x) * self.kept

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.operator.pull_back(x, residual * self.kept)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self.operator.misfit_gradient(x, y, self.kept) + self.force


class Scans:
    """A batch of data, with the samples that are kept."""

    def __init__(
        self, adjustable: Adjustable, y: Tensor, kept: Tensor, priors: Sequence[Solver]
    ) -> None:
        """The first of the `priors` is in use."""
        self.adjustable, self.y, self.kept, self.priors = adjustable, y, kept, priors
        self.left_out_count = int(as_real(y[~kept]).count_nonzero())  # a mask's zeros do not count
        self.level = float((y * ~kept).norm()) / math.sqrt(max(self.left_out_count, 1))
        stated = adjustable.at(adjustable.unknowns.stated())
        back = stated.adjoint(probe(stated.data_space, y.device))
        self.gain = float(back.abs().square().mean().sqrt())  # from white noise to each pixel
        self.empty = back.new_zeros(len(y), *back.shape[1:])
        self.descent = Descent.configured(priors[0], len(stated.image_shape))
        self._steepest: Tensor | None = None

    def lipschitz(self, operator: Operator, x: Tensor, kept: Tensor) -> float:
        """At one image, by power iteration that goes on from the last operator's."""
        powers = FIRST_POWERS if self._steepest is None else LATER_POWERS
        direction = probe(operator.image_space, x.device)
        if self._steepest is not None:
            direction = self._steepest + 0.1 * direction / direction.norm()
        here = operator.forward(x)
        size = 0.01 * float(x.norm() or self.y[0].norm() / self.gain or 1.0)
        for _ in range(powers):
            change = operator.forward(x + size * direction / direction.norm()) - here
            direction = operator.pull_back(x, change * kept) / size
        if not 0 < (largest := float(direction.norm())) < math.inf:
            return self.gain**2
        self._steepest = direction / largest
        return NORM_MARGIN * largest

    def method(self, offsets: Tensor, images: Tensor) -> OnKept:
        """With a step size that suits these offsets, near these images."""
        operator = self.adjustable.at(offsets)
        return OnKept(operator, self.kept, self.lipschitz(operator, images[:1], self.kept[:1]))

    def judged(self, offsets: Tensor, weight: float, images: Tensor) -> Trial:
        residual = self.adjustable.at(offsets).forward(images) - self.y
        score = left_out.score(residual, self.y, self.kept)
        return Trial(offsets, weight, images, residual, score)

    def solved(
        self, offsets: Tensor, weight: float, start: Tensor | None = None, steps: int = MOST_STEPS
    ) -> Trial:
        """Until the images settle, or for at most `steps`."""
        start = self.empty if start is None else start
        try:
            method = self.method(offsets, start)
        except InputError as error:  # beyond the range that was checked
            log.info("left aside %s: %s", self.adjustable.unknowns.describe(offsets), error)
            return Trial(offsets, weight, start, self.y, math.inf)
        last = settled(
            self.descent.iterate(method, self.y, start, weight, steps),
            (Tensor.detach, IMAGES_SETTLED),
            (lambda x: (method.operator.forward(x) - self.y)[~self.kept].norm(), SCORE_SETTLED),
        )
        return self.judged(offsets, weight, last.x)

    def weight_for(self, score: float, strength: float = USUAL_STRENGTH) -> float:
        """Lambda as a multiple of the noise that such a misfit puts into a back-projection."""
        return strength * min(score, 1.0) * self.level * self.gain

    def ladder(self, trial: Trial, weakest: float = 0.0) -> list[Trial]:
        """Trials by rising lambda, which reach to either side of the best or down to `weakest`."""
        rungs = [trial, self.solved(trial.offsets, RUNG * trial.weight, trial.images)]
        while len(rungs) < MOST_RUNGS and rungs[0].score < BETTER * rungs[1].score:
            if (weight := rungs[0].weight / RUNG) < weakest:
                break
            rungs.insert(0, self.solved(trial.offsets, weight, rungs[0].images))
        while len(rungs) < MOST_RUNGS and rungs[-1].score < rungs[-2].score:
            rungs.append(self.solved(trial.offsets, RUNG * rungs[-1].weight, rungs[-1].images))
        return rungs

    def tuned(self, trial: Trial) -> Trial:
        """With the weakest prior that predicts about as well as any, since a prior biases the fit.

        It stays near the usual one or above. With less, the score is rough and its slope misleads.
        """
        rungs = self.ladder(trial, self.weight_for(trial.score) / RUNG**0.5)
        enough = ABOUT_AS_GOOD * min(rung.score for rung in rungs)
        return next(rung for rung in rungs if rung.score <= enough)

    def variance(self, trial: Trial) -> float:
        """Of the error at a left-out sample, or at either part of a complex one."""
        return max(trial.score * self.level, ROUNDING * self.level) ** 2

    def describe(self, trial: Trial) -> str:
        values = self.adjustable.unknowns.describe(trial.offsets)
        return f"left-out error {trial.score:.4f} with {values}"

    def other_priors(self, trial: Trial, margin: float) -> Iterator[tuple["Scans", Trial]]:
        """Each with its trial of the same offsets, if its score is within a factor of that."""
        for index in range(1, len(self.priors)):
            turned = [*self.priors[index:], *self.priors[:index]]
            other = Scans(self.adjustable, self.y, self.kept, turned)
            if (own := other.solved(trial.offsets, trial.weight)).score < margin * trial.score:
                yield other, own

    def with_data(self, y: Tensor) -> "Scans":
        return Scans(self.adjustable, y, left_out.kept_samples(y), self.priors)

    def in_folds(self, folds: int) -> "Scans":
        """Each scan so many times, with other samples left out each time."""
        kept = [left_out.kept_samples(self.y, fold) for fold in range(folds)]
        return Scans(self.adjustable, torch.cat([self.y] * folds), torch.cat(kept), self.priors)

    def with_all_samples(self) -> "Scans":
        """Its trials have no score."""
        whole = copy(self)
        whole.kept = torch.ones_like(self.kept)
        return whole

    def first(self, count: int) -> "Scans":
        return Scans(self.adjustable, self.y[:count], self.kept[:count], self.priors)


def first_scans(adjustable: Adjustable, y: Tensor, constraint: str) -> tuple[Scans, Trial]:
    """With priors for edges, smooth shapes and points, and the rough solve that scales them."""
    kept, plain = left_out.kept_samples(y), Solver.model_validate({"constraint": constraint})
    stated = adjustable.unknowns.stated()
    rough = Scans(adjustable, y, kept, [plain]).solved(stated, 0.0, steps=ROUGH_STEPS)
    if (y * ~kept).count_nonzero() < FEWEST_LEFT_OUT:
        raise InputError("the data have too few samples with a signal to leave some out")
    if not 0 < (peak := float(rough.images.abs().max())) < math.inf:
        advice = "" if constraint == "none" else '; for signed images, give the constraint "none"'
        raise InputError(f"with the stated values, no image explains any of the data{advice}")
    changes: list[dict[str, Any]] = [
        *({"delta": corner * peak} for corner in CORNERS),
        {"regulariser": "l1"},
    ]
    return Scans(adjustable, y, kept, [plain.model_copy(update=each) for each in changes]), rough
