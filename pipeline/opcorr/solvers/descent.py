"""Projected descent, plain or accelerated, over any method's data-term gradient."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from opcorr.config.settings import Solver
from opcorr.operators.base import Operator
from opcorr.operators.spaces import in_double, inner, norms, per_item, scales
from opcorr.solvers.method import Method
from opcorr.solvers.regularisers import CONSTRAINTS, Constraint, Prior, PseudoHuber, Tikhonov

BLOW_UP = 50  # an iterate this many times larger than its start has diverged
SETTLING = 10  # steps between two looks at whether the images still move
# With restarts, momentum begins as if so many steps had been taken, and steps are this much longer.
HEAD_START, STRETCH = 50, 1.25


@dataclass(frozen=True)
class State:
    step: int
    x: Tensor
    query: Tensor  # where the next gradient is taken: x itself, or ahead of it with momentum
    diverged: Tensor  # one flag an image; such an image stays at its last good iterate


def start_image(
    approximate: Operator,
    y: Tensor,
    scale: float | None,
    constraint: Constraint = CONSTRAINTS["nonnegative"],
) -> Tensor:
    """s Ã*y, projected. Without a given s, the one for which Ã (s Ã*y) is closest to y."""
    back = approximate.adjoint(y)
    if scale is not None:
        return constraint.project(scale * back)
    echo = in_double(approximate.forward(back))
    best = (inner(echo, in_double(y)) / inner(echo, echo)).nan_to_num(0.0).to(back.real.dtype)
    return constraint.project(per_item(best, back) * back)


@dataclass(frozen=True)
class Descent:
    """Minimises data term + lambda (R(x) + l1 |x|_1) under a constraint."""

    regulariser: Prior = field(default_factory=PseudoHuber)
    accelerated: bool = True
    step_size: float | None = None
    on_step: Callable[[], object] = lambda: None
    constraint: Constraint = CONSTRAINTS["nonnegative"]
    l1: float = 0.0
    max_momentum: float = 1.0
    restarts: bool = False  # whether an image that has overshot loses its momentum
    # For each gradient of the data term. With several, a stiff prior no longer shortens the steps.
    prior_steps: int = 1

    @classmethod
    def configured(cls, solver: Solver, axes: int = 2) -> "Descent":
        """For images with so many axes."""
        kinds: dict[str, Prior] = {
            "huber": PseudoHuber(solver.delta, axes),
            "tikhonov": Tikhonov(),
            "l1": Tikhonov(0.0),
        }
        return cls(
            kinds[solver.regulariser],
            accelerated=solver.kind == "accelerated",
            step_size=solver.step_size,
            constraint=CONSTRAINTS[solver.constraint],
            l1=solver.l1 + (solver.regulariser == "l1"),
        )

    def penalty_gradient(self, x: Tensor) -> Tensor:
        """Of all that lambda multiplies, but for a prior's `prox`."""
        return self.regulariser.gradient(x) + self.l1 * self.constraint.l1_gradient(x)

    def _next_images(self, method: Method, y: Tensor, query: Tensor, weights: Tensor) -> Tensor:
        """One step from the query. Its size is found anew, as a fit may have changed the method."""
        stretch = (STRETCH if self.restarts else 1.0) if self.accelerated else 1.9
        size = self.step_size or stretch / (method.lipschitz + weights * self.regulariser.lipschitz)
        x, gamma, at_query = query, size * weights, method.gradient(query, y)
        for _ in range(self.prior_steps):
            slope = at_query.addcmul(weights, self.regulariser.gradient(x))
            if x is not query:  # the data term is taken to curve as much as it can
                slope.add_(x - query, alpha=method.lipschitz / stretch)
            x = self.regulariser.prox(x - size * slope, gamma)
            x = self.constraint.project(x, gamma * self.l1)
        return x

    def iterate(
        self, method: Method, y: Tensor, start: Tensor, weight: float | Tensor, steps: int
    ) -> Iterator[State]:
        """Yield the start and each of `steps` iterates. `weight` is lambda, or one an image."""
        weights = per_item(torch.as_tensor(weight).to(start.real), start)
        # The second term keeps the limit meaningful where clipping has emptied the start.
        limit = BLOW_UP * (norms(start) + norms(y) / method.lipschitz**0.5)
        limit = limit.where(limit > 0, torch.inf)  # a nonlinear model may move from an empty scan
        state = State(0, start, start, torch.zeros_like(limit, dtype=torch.bool))
        yield state
        for step in range(1, steps + 1):
            with torch.no_grad():
                x = self._next_images(method, y, state.query, weights)
                diverged = state.diverged | ~(norms(x) <= limit)
                if x.is_cuda or diverged.any():  # asking a GPU would take longer than doing it
                    x = torch.where(per_item(diverged, x), state.x, x)
                momentum = min(1 - 3 / (HEAD_START * self.restarts + step + 2), self.max_momentum)
                query = torch.lerp(x, state.x, -momentum) if self.accelerated else x
                if self.restarts:
                    has_overshot = inner(state.query - x, x - state.x) > 0
                    query = torch.where(per_item(has_overshot, x), x, query)
                state = State(step, x, query, diverged)
            self.on_step()
            yield state

    def solve(
        self, method: Method, y: Tensor, start: Tensor, weight: float | Tensor, steps: int
    ) -> State:
        """The last state of `iterate`."""
        return deque(self.iterate(method, y, start, weight, steps), maxlen=1)[0]


def settled(
    states: Iterator[State], *watches: tuple[Callable[[Tensor], Tensor], float], apart: bool = False
) -> State:
    """The first state in which some functions of the images have all but stopped changing.

    Each watch is a function, and the share of it by which it may change over a few steps. That
    change must also be falling: until momentum has built up, slow images only seem to rest.
    With `apart`, each image is kept as it was when it settled, whatever the others still do.
    """
    state, size = next(states), norms if apart else Tensor.norm
    kept, done = state.x, torch.zeros_like(state.diverged)
    earlier = [watch(state.x) for watch, _ in watches]
    last_changes = [0 * size(values) for values in earlier]
    for state in states:
        if state.step % SETTLING == 0:
            now = [watch(state.x) for watch, _ in watches]
            changes = [size(new - old) for new, old in zip(now, earlier, strict=True)]
            limits = [share * size(new) for new, (_, share) in zip(now, watches, strict=True)]
            allowed = torch.stack(limits).minimum(torch.stack(last_changes))
            kept = torch.where(per_item(done, kept), kept, state.x)
            done = done | (torch.stack(changes) <= allowed).all(0)
            if done.all():
                break
            earlier, last_changes = now, changes
    return replace(state, x=torch.where(per_item(done, kept), kept, state.x))


PROBE_STEPS = 25


def probe_peak(
    descent: Descent, method: Method, y: Tensor, start: Tensor, weight: float, steps: int
) -> Tensor:
    """Each image's peak after a short solve. The start's peak depends too much on depth."""
    scale = scales(start)
    short = descent.solve(
        method, y / per_item(scale, y), start / scale, weight, min(steps, PROBE_STEPS)
    )
    return scale * scales(short.x)
