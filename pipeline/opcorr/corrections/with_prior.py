"""A model that goes on from total variation's image with a learned prior, where that passes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from torch import Tensor

from opcorr.corrections.arrays import Array
from opcorr.corrections.model import Model
from opcorr.corrections.prior_stages import Iterate, Stages, fallen_back
from opcorr.corrections.solving import Request, Solution
from opcorr.errors import InputError
from opcorr.operators.spaces import norms
from opcorr.solvers.descent import Descent, State

log = logging.getLogger(__name__)

MAX_NAMED = 8
CLEARLY = 1.05  # times what the check allows


def warn_of_failed(numbers: Sequence[int | str], total: int, noun: str) -> None:
    if numbers:
        named = ", ".join(map(str, numbers[:MAX_NAMED])) + ", …" * (len(numbers) > MAX_NAMED)
        which = f" for {len(numbers)} of {total} {noun} ({named})" if total > 1 else ""
        log.warning(
            f"warning: total variation is used{which}, as the learned prior did not beat it on "
            "both held-out images and left-out samples."
        )


@dataclass(kw_only=True)
class WithPrior(Model):
    """`plain` is the same model without the prior."""

    plain: Model = field(repr=False)
    stages: Stages = field(repr=False)
    failed: dict[int, bool] = field(default_factory=dict, repr=False)  # by the scan's number
    numbers: Sequence[int] = field(default=(), repr=False)  # of the batch that is being solved

    @classmethod
    def of(cls, plain: Model, stages: Stages, **more: Any) -> Self:
        values = {own.name: getattr(plain, own.name) for own in fields(Model) if own.init}
        # The networks know only the method's own weighting of samples, and not other levels'.
        values |= {"other_levels": (), "familiar": stages.facts.familiar or plain.familiar}
        return cls(**values, plain=plain, stages=stages, **more)

    @property
    def validation_errors(self) -> dict[str, float]:
        """The mean relative errors on held-out images, of the `prior` and `total variation`."""
        return dict(self.stages.facts.errors)

    def start(self, y: Tensor) -> Tensor:
        return self.plain.start(y)

    def _solved(
        self, plain: Model, y: Tensor, weight: float, steps: int | None
    ) -> tuple[State, Tensor]:
        return self.stages.solved(plain, y, weight, steps)

    def descend(
        self, descent: Descent, y: Tensor, start: Tensor, weight: float, steps: int | None
    ) -> State:
        """Lambda is that of total variation."""
        own: dict[str, Any] = {"method": self.method, "whole": self.whole, "steps": self.steps}
        plain = replace(self.plain, descent=descent, **own)
        state, failed = self._solved(plain, y, weight, steps)
        self.failed.update(zip(self.numbers, failed.tolist(), strict=False))
        return state

    def _solution(self, frames: Tensor, numbers: Sequence[int], request: Request) -> Solution:
        return Model._solution(replace(self, numbers=numbers), frames, numbers, request)

    def check_request(self, request: Request) -> None:
        if request.accurate_calls:
            raise InputError("accurate calls would undo a learned prior; give one or the other")

    def reconstruct(self, data: Array, **options: Any) -> Array:
        """As for any model. A `regulariser` takes the learned prior's place."""
        if options.get("regulariser") is not None:
            return self.plain.reconstruct(data, **options)
        images = Model.reconstruct(own := replace(self, failed={}), data, **options)
        warn_of_failed(sorted(n for n, bad in own.failed.items() if bad), len(own.failed), "scans")
        return images


@dataclass(kw_only=True)
class ForOneSeries(WithPrior):
    """The first batch decides for all frames, since values compare only within one method.

    A later frame still falls back if it clearly fails.
    """

    has_passed: list[bool] = field(default_factory=list, repr=False)  # once that is known

    def _solved(
        self, plain: Model, y: Tensor, weight: float, steps: int | None
    ) -> tuple[State, Tensor]:
        def fails(now: Iterate) -> Tensor:
            # To show a clear failure, total variation's first few steps are rival enough.
            ratios = self.stages.left_out_ratios(plain, now, 0 if self.has_passed else steps)
            if not self.has_passed:  # frames of noise alone have no say
                has_signal = (sizes := norms(now.first)) >= sizes.max() / 2
                self.has_passed.append(not self.stages.fails(ratios[has_signal].median()))
            return self.stages.fails(ratios / CLEARLY) | (not self.has_passed[0])

        if all(self.has_passed):
            return self.stages.solved(plain, y, weight, steps, fails)
        return fallen_back(plain, y, weight, steps)
