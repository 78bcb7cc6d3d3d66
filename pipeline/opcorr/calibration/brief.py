"""The fit at its briefest: some unknowns move with the images, within one short solve.

That is for an operator that is fitted anew to every scan. It gives no uncertainty. Instead, an
unknown that was held fixed is freed, and has to explain the data clearly better.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from opcorr.calibration import left_out
from opcorr.calibration.adjustable import Adjustable
from opcorr.calibration.trials import OnKept, Trial
from opcorr.solvers.descent import Descent
from opcorr.solvers.regularisers import Prior

FIRST_MOVE, STEPS_A_MOVE = 4, 2  # in steps of the images
MOMENTUM, IMAGE_MOMENTUM = 0.4, 0.85  # more would make the two swing against each other
LONGEST = 0.5  # spreads in one move
INDEPENDENT = 1000  # samples' worth of evidence, as an operator's own error does not average out
MEAN_DECAY, SQUARE_DECAY = 0.85, 0.95  # of Adam's method


class Penalty(Prior, Protocol):
    """A prior that also says what an image costs."""

    @property
    def weight(self) -> float:
        """The lambda for its gradient."""

    def value(self, x: Tensor) -> Tensor:
        """At each pixel, with that lambda."""


@dataclass(frozen=True)
class Attempt(Trial):
    """Its energies are shares of the data's."""

    objective: float

    @property
    def cost(self) -> float:
        """The objective sees what the images would have to be, and the score what they predict."""
        return self.objective + self.score**2

    @property
    def explained(self) -> float:
        """Of the left-out samples' energy."""
        return 1 - self.score**2


def cheapest(attempts: Iterable[Attempt]) -> Attempt:
    return min(attempts, key=lambda attempt: attempt.cost)


class Search(NamedTuple):
    """It walks downhill from `first` in steps, to about `limit` either way at most."""

    first: float
    step: float
    limit: float

    def least(self, function: Callable[[float], float]) -> float:
        """A parabola through the last three values places it between the steps."""
        height, at = cache(lambda n: function(self.first + n * self.step)), 0
        while (lowest := min(at, at - 1, at + 1, key=height)) != at:
            if abs(self.first + (at := lowest) * self.step) >= self.limit:
                return self.first + at * self.step
        before, least, after = map(height, (at - 1, at, at + 1))
        shift = (before - after) / (2 * (before - 2 * least + after) or 1.0)
        return self.first + min(at + round(shift, 1), at, key=height) * self.step


class _Newton:
    """Gauss-Newton moves of a few values. They need momentum, as the images undo part of each."""

    def __init__(self, adjustable: Adjustable, names: Iterable[str]) -> None:
        self.adjustable, self.indices = adjustable, adjustable.unknowns.indices(names)
        self.last = torch.zeros(len(self.indices), dtype=torch.float64)

    def move(self, offsets: Tensor, x: Tensor, residual: Tensor, kept: Tensor) -> Tensor:
        changes = (self.adjustable.changes(offsets, x, self.indices) * kept).flatten(1)
        variance = float(residual.square().sum()) / INDEPENDENT + 1e-30
        slope = (changes @ residual.flatten()).cpu() + variance * offsets[self.indices]
        curvature = (changes @ changes.T).cpu().double() + 2 * variance * torch.eye(len(slope))
        has_overshot = slope @ self.last > 0
        pull = curvature @ (MOMENTUM * self.last * ~has_overshot) - slope
        self.last = torch.linalg.solve(curvature, pull)
        # One that would cross its bound goes most of the way, and the others make up for that.
        room = 0.8 * (self.adjustable.lowest - offsets)[self.indices]
        if (held := self.last < room).any():
            curvature[held] = torch.eye(len(held)).double()[held]
            self.last = torch.linalg.solve(curvature, room.where(held, pull))
        self.last /= max(1.0, float(self.last.abs().max()) / LONGEST)
        return torch.zeros_like(offsets).index_put_((torch.tensor(self.indices),), self.last)


class _Adam:
    """Moves of large arrays. Each has one step size, so that poorly seen values move little."""

    def __init__(self, adjustable: Adjustable, names: Iterable[str]) -> None:
        self.adjustable, self.moves = adjustable, 0
        self.places = [adjustable.unknowns.places[name] for name in names]
        self.mean, self.square = adjustable.unknowns.stated(), adjustable.unknowns.stated()

    def move(self, offsets: Tensor, x: Tensor, residual: Tensor) -> Tensor:
        # Of the misfit's logarithm: the worse the data, the more the prior counts.
        slope = self.adjustable.slope(offsets, x, residual / (residual.square().sum() + 1e-30))
        slope += self.adjustable.prior_slope(offsets)
        self.moves += 1
        for place in self.places:
            self.mean[place].lerp_(slope[place], 1 - MEAN_DECAY)
            self.square[place].lerp_(slope[place].square().mean(), 1 - SQUARE_DECAY)
        size = (self.square / (1 - SQUARE_DECAY**self.moves)).sqrt() + 1e-20
        return -self.mean / (1 - MEAN_DECAY**self.moves) / size


@dataclass(frozen=True)
class BriefFit:
    """`noise` is the share of the data's energy that no image can explain."""

    adjustable: Adjustable
    y: Tensor
    kept: Tensor
    penalty: Penalty
    noise: float

    @torch.no_grad()
    def solved(
        self,
        offsets: Tensor,
        free: Iterable[str],
        steps: int,
        images: Tensor | None = None,
        arrays: Iterable[str] = (),
        pace: float = 0.0,
    ) -> Attempt:
        """The `free` unknowns move, and so do large `arrays`, by about `pace` spreads a move."""
        adjustable, weight = self.adjustable, self.penalty.weight
        newton, adam = _Newton(adjustable, free), _Adam(adjustable, arrays)
        method = OnKept(adjustable.at(offsets), self.kept, adjustable.norm(offsets) ** 2)
        first = FIRST_MOVE if images is None else STEPS_A_MOVE
        moves = range(first, steps - 1, STEPS_A_MOVE) if newton.indices or adam.places else ()
        empty = self.y.new_zeros(len(self.y), *method.operator.image_shape)
        x = empty if images is None else images
        descent = Descent(self.penalty, max_momentum=IMAGE_MOMENTUM, restarts=True)
        for state in descent.iterate(method, self.y, x, weight, steps):
            x = state.x
            if state.step in moves:
                residual = (adjustable.data(offsets, x) - self.y) * self.kept
                move = newton.move(offsets, x, residual, self.kept) if newton.indices else 0.0
                if adam.places:
                    slowing = min(1, 2 * (1.05 - state.step / steps))
                    move += pace * slowing * adam.move(offsets, x, residual)
                offsets = offsets + move
                method.operator = adjustable.at(offsets)
                method.lipschitz = adjustable.norm(offsets) ** 2
        residual = method.operator.forward(x) - self.y
        objective = (residual * self.kept).square().sum() + 2 * self.penalty.value(x).sum()
        objective /= (self.y * self.kept).square().sum() + 1e-30
        score = left_out.score(residual, self.y, self.kept)
        return Attempt(offsets, weight, x, residual, score, float(objective))

    def searched(
        self, offsets_for: Callable[[float], Tensor], search: Search, free: list[str], steps: int
    ) -> tuple[float, Attempt]:
        """One value whose small moves the images would absorb, so that it has to be tried."""
        tried = cache(lambda value: self.solved(offsets_for(value), free, steps))
        return (best := search.least(lambda value: tried(value).objective)), tried(best)

    def advantage(self, one: Attempt, other: Attempt) -> float:
        """How many times better one explains the data.

        The objective can gain by fitting noise, and the score by smoothing. So it is the lesser of
        the objective's factor, and the factor of both together.
        """
        # Half of the noise is left aside, as it is only an estimate.
        floor = min(self.noise, one.objective, other.objective) / 2
        by_objective = (other.objective - floor) / max(one.objective - floor, 1e-30)
        return min(by_objective, (other.cost - 2 * floor) / max(one.cost - 2 * floor, 1e-30))

    def simplest(self, attempts: list[Attempt], margin: float) -> Attempt:
        """The first over which the best has no more than that advantage."""
        best = cheapest(attempts)
        return next((n for n in attempts if self.advantage(best, n) <= margin), best)
