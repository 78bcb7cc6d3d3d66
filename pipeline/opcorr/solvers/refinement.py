"""Refining a cheap reconstruction with a stated number of accurate calls."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from opcorr.operators.base import Operator
from opcorr.operators.spaces import inner, per_item
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear, Method

MIN_CALLS = 3  # the first residual, a gradient, and the data of a candidate
INNER_STEPS = 20
BISECTIONS = 12
DAMPING, MAX_DAMPING = 0.01, 0.3  # at first and at most, as shares of the curvature
SHORT = 0.7  # a line search that stops before this share of the way asks for more damping


def calls_used(allowed: int) -> int:
    """One call, and then two a round."""
    return allowed - 1 + allowed % 2 if allowed >= MIN_CALLS else 0


@dataclass
class _LocalModel(Method):
    """The accurate data term's slope at `centre`, with a cheap operator's curvature, damped."""

    cheap: Operator
    centre: Tensor
    slope: Tensor
    damping: Tensor
    lipschitz: float

    def predict(self, x: Tensor) -> Tensor:
        return self.cheap.forward(x - self.centre)

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        return self.slope + self.cheap.adjoint(residual) + self.damping * (x - self.centre)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self.pull_back(x, self.predict(x))


def _line_search(
    descent: Descent, weight: float, x: Tensor, move: Tensor, residual: Tensor, change: Tensor
) -> Tensor:
    """The largest share of `move` at which the true objective still falls.

    The objective is convex, so it is no higher there. `change` is A move, so this needs no call.
    """

    def falls(share: Tensor) -> Tensor:
        slope = weight * descent.penalty_gradient(x + share * move)
        along = inner(residual + per_item(share, change) * change, change) + inner(slope, move)
        return per_item(along < 0, x)

    share = per_item(x.real.new_zeros(len(x)), x)
    for halving in range(BISECTIONS):
        further = (share + 0.5**halving).clamp(max=1)
        share = torch.where(falls(further), further, share)
    return share


@torch.no_grad()
def refine(
    descent: Descent,
    accurate: Operator,
    cheap: Linear,
    y: Tensor,
    x: Tensor,
    weight: float,
    calls: int,
) -> Tensor:
    """Lower |Ax - y|^2 / 2 + weight R(x) with at most `calls` applications of A or A* an image.

    Each round takes the accurate gradient ahead of x, takes cheap steps on a local model that has
    that gradient, and goes as far towards their result as the true objective falls.
    """
    if not (rounds := calls_used(calls) // 2):
        return x
    inside = replace(descent, accelerated=True, step_size=None, on_step=lambda: None)
    residual, project = accurate.forward(x) - y, descent.constraint.project
    ahead, ahead_residual = x, residual
    damping = per_item(x.real.new_full((len(x),), DAMPING * cheap.lipschitz), x)
    streak = torch.zeros_like(damping)
    for _ in range(rounds):
        lipschitz = cheap.lipschitz * (1 + MAX_DAMPING)
        slope = accurate.adjoint(ahead_residual)
        local = _LocalModel(cheap.operator, ahead, slope, damping, lipschitz)
        move = inside.solve(local, y, project(ahead), weight, INNER_STEPS).x - x
        change = accurate.forward(move)
        share = _line_search(descent, weight, x, move, residual, change)
        x, residual = project(x + share * move), residual + per_item(share, y) * change
        whole = share > SHORT
        damping = torch.where(whole, damping / 1.5, damping * 3).clamp(
            max=MAX_DAMPING * cheap.lipschitz
        )
        streak = (streak + 1) * whole
        momentum = share * streak / (streak + 3)
        ahead, ahead_residual = x + momentum * move, residual + per_item(momentum, y) * change
        descent.on_step()
    return x
