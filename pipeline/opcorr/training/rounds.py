"""Training in rounds, of which each gathers samples with the last round's model and fits again.

`learn` runs all rounds at once. In the workflow, one job gathers a round and the next one fits it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from opcorr.corrections.surrogate import batched, described, quick_surrogate
from opcorr.errors import InputError
from opcorr.io.schemas import Behaviour, ForwardErrors
from opcorr.io.tensor_files import Tensors
from opcorr.operators.base import Operator
from opcorr.operators.bounds import Bounds
from opcorr.operators.torch_function import is_linear
from opcorr.runtime import progress_log
from opcorr.solvers.regularisers import CONSTRAINTS
from opcorr.training.calls import LATER_SHARE, Calls, first_inputs, joined, later_inputs
from opcorr.training.choice import chosen_surrogate
from opcorr.training.fitting import WORTH_IT, Fitting
from opcorr.training.validating import Validator


class Fitted(NamedTuple):
    """A surrogate after some round. Before the first, it has no tensors."""

    tensors: Tensors
    errors: ForwardErrors = ForwardErrors(corrected=1.0, uncorrected=1.0)
    losses: Sequence[float] = ()  # of that round's optimiser steps


@dataclass
class SurrogateRounds:
    """What a surrogate's rounds do: which calls each makes, and how it is fitted."""

    validator: Validator
    behaviour: Behaviour
    bounds: Bounds  # of the inputs
    rng: Callable[[str, int], np.random.Generator]  # for a purpose and a round

    @cached_property
    def cheap(self) -> Operator:
        return batched(self.validator.cheap)

    def share(self, budget: int, number: int, later_rounds: int) -> int:
        """The calls of one round, from a budget that has paid for the held-out calls."""
        left = budget - self.behaviour.calls
        later = round(LATER_SHARE * left) // max(later_rounds, 1)
        return later if number else left - later_rounds * later

    def _allowed(self, x: Tensor) -> Tensor:
        return self.bounds.clamped(CONSTRAINTS[self.validator.solver.constraint].project(x))

    def first_inputs(self, images: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Round 0's, and which of them are probes."""
        are_linear = bool(self.behaviour.is_linear) and is_linear(self.validator.cheap)
        background = self.validator.domain.background
        x, is_probe = first_inputs(images, count, are_linear, background, self.rng("calls", 0))
        return self._allowed(x), is_probe

    @torch.no_grad()
    def later_inputs(
        self, number: int, last: Fitted, first: Calls, images: Tensor, count: int, horizon: int
    ) -> Tensor:
        """Iterates of the last round's solver, which looks `horizon` steps ahead.

        A global form gains more from those of the `images` that no round has used yet.
        """
        unused = images[len(first.images) + (number - 1) * count :]
        x = unused[: count if "terms/mixture" in last.tensors else 0]
        if len(x) < count:
            method, rng = quick_surrogate(self.cheap, last.tensors), self.rng("calls", number)
            descent, known = self.validator.descent(not method.is_homogeneous), first.like_images
            x = torch.cat([x, later_inputs(method, descent, known, count - len(x), horizon, rng)])
        return self._allowed(x)

    def fit(self, number: int, last: Fitted, rounds: Sequence[Calls]) -> Fitted:
        calls = joined(rounds).answered
        held_out, noise = self.validator.held_out, self.validator.noise
        if len(calls.like_images.data) < 1 or not len(held_out.data):
            raise InputError("the accurate operator failed on too many of the images to learn from")
        allowance = self.validator.allowance
        fitting = Fitting(self.cheap, calls, held_out, self.behaviour, noise, allowance)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(int(self.rng("surrogate", number).integers(2**32)))
            tensors = chosen_surrogate(fitting, self.validator, last.tensors)
        if last.tensors and fitting.error(last.tensors) < WORTH_IT * fitting.error(tensors):
            tensors = last.tensors
        errors = ForwardErrors(
            corrected=fitting.error(tensors),
            uncorrected=fitting.error(fitting.plain),
            suffices="suffices" in tensors,
        )
        progress_log.info(
            f"round {number}: {described(tensors)}; forward error on held-out calls "
            f"{errors.corrected:.4f}, where Ã has {errors.uncorrected:.4f}"
        )
        return Fitted(tensors, errors, fitting.history)
