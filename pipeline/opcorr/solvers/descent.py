"""Projected descent, plain or accelerated, over any method's data-term gradient."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from opcorr.config.settings import Solver
from opcorr.corrections.base import Method
from opcorr.operators.base import Operator, inner, norms
from opcorr.solvers.regularisers import L1, PseudoHuber, Regulariser, Tikhonov, WithL1

BLOW_UP = 50  # an iterate this many times larger than its start has diverged


@dataclass(frozen=True)
class State:
    step: int
    x: Tensor
    query: Tensor  # where the next gradient is taken: x itself, or ahead of it with momentum
    diverged: Tensor  # one flag an image; such an image stays at its last sound iterate


def start_image(approximate: Operator, y: Tensor, scale: float | None) -> Tensor:
    """x0 = max(0, s Ã*y). Without a given s, the one for which Ã (s Ã*y) is closest to y."""
    back = approximate.adjoint(y)
    if scale is not None:
        return (scale * back).clamp(min=0)
    echo = approximate.forward(back).double()
    best = (inner(echo, y.double()) / inner(echo, echo)).nan_to_num(0.0).to(back.dtype)
    return (best[:, None, None] * back).clamp(min=0)


@dataclass(frozen=True)
class Descent:
    """Minimises data term + lambda R(x) over x >= 0."""

    regulariser: Regulariser = field(default_factory=PseudoHuber)
    accelerated: bool = True
    step_size: float | None = None
    on_step: Callable[[], object] = lambda: None

    @classmethod
    def configured(cls, solver: Solver) -> "Descent":
        kinds: dict[str, Regulariser] = {
            "huber": PseudoHuber(solver.delta),
            "tikhonov": Tikhonov(),
            "l1": L1(),
        }
        regulariser = kinds[solver.regulariser]
        if solver.l1:
            regulariser = WithL1(regulariser, solver.l1)
        return cls(regulariser, solver.kind == "accelerated", solver.step_size)

    def iterate(
        self, method: Method, y: Tensor, start: Tensor, weight: float | Tensor, steps: int
    ) -> Iterator[State]:
        """Yield the start and each of `steps` iterates. `weight` is lambda, or one an image."""
        weights = torch.as_tensor(weight, dtype=start.dtype, device=start.device).reshape(-1, 1, 1)
        lipschitz = method.lipschitz + weights * self.regulariser.lipschitz
        size = self.step_size or (1.0 if self.accelerated else 1.9) / lipschitz
        # The second term keeps the limit meaningful where clipping has emptied the start.
        limit = BLOW_UP * (norms(start) + norms(y) / method.lipschitz**0.5)
        state = State(0, start, start, torch.zeros_like(limit, dtype=torch.bool))
        yield state
        for step in range(1, steps + 1):
            with torch.no_grad():
                slope = method.gradient(state.query, y)
                slope = slope.addcmul(weights, self.regulariser.gradient(state.query))
                x = (state.query - size * slope).clamp_(min=0)
                diverged = state.diverged | ~(norms(x) <= limit)
                if diverged.any():
                    x = torch.where(diverged[:, None, None], state.x, x)
                momentum = (step - 1) / (step + 2) if self.accelerated else 0
                state = State(step, x, torch.lerp(x, state.x, -momentum), diverged)
            self.on_step()
            yield state

    def solve(
        self, method: Method, y: Tensor, start: Tensor, weight: float | Tensor, steps: int
    ) -> State:
        """The last state of `iterate`."""
        return deque(self.iterate(method, y, start, weight, steps), maxlen=1)[0]
