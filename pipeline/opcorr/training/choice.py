"""Choosing a surrogate's form: cheapest first, and by validation reconstructions."""

from dataclasses import dataclass
from functools import cached_property

import torch

from opcorr.corrections.surrogate import NonlinearForm, described, quick_surrogate
from opcorr.evaluation.tuning import Point, Search
from opcorr.io.tensor_files import Tensors, under
from opcorr.operators.matrix import is_small
from opcorr.operators.torch_function import is_linear
from opcorr.runtime import progress_log
from opcorr.solvers.method import Method
from opcorr.training.fitting import WORTH_IT, Fitting
from opcorr.training.forms import Forms
from opcorr.training.validating import Validator

MAX_SECOND_ORDER_ENTRIES = 2**19  # of Ã's derivative, which that form applies about 27 times
FEWEST_SECOND_ORDER_CALLS = 64
NEAR_ENOUGH = 1.1  # times the error that a perfect model would leave
CLEARLY = 1.03  # a costlier form must reconstruct better by this factor
HOPELESS = 8  # times another form's forward error
LOUD = 10  # times the noise: a form with such a forward error is far from perfect
SEARCHING = 0.4  # the share of the allowance after which a form gets only its first trials


@dataclass(eq=False)
class _Candidate:
    tensors: Tensors
    fitting: Fitting
    validator: Validator

    @cached_property
    def forward_error(self) -> float:
        return self.fitting.error(self.tensors)

    @cached_property
    def method(self) -> Method:
        return quick_surrogate(self.fitting.cheap, self.tensors)

    @cached_property
    def search(self) -> Search:
        is_over = self.fitting.allowance.used_up(SEARCHING)
        search = self.validator.tuned(self.method, under("leftover", self.tensors), is_over)
        progress_log.info("%s: validation error %.3g", described(self.tensors), search.error)
        return search

    @property
    def result(self) -> Tensors:
        """With the best point of its search, if it had one."""
        if "search" not in vars(self):
            return self.tensors
        return self.tensors | {"glance": torch.tensor(self.search.best, dtype=torch.float64)}

    def is_nearly_perfect(self) -> bool:
        """Whether no other form could do much better."""
        if self.forward_error > LOUD * self.fitting.noise_share:
            return False
        leftover, best = under("leftover", self.tensors), self.search.best
        ideal = self.validator.without_model_error(self.method, leftover, best)
        progress_log.info("a perfect model would have about %.3g", ideal)
        return self.search.error <= NEAR_ENOUGH * ideal


def _better(cheaper: _Candidate, other: _Candidate) -> _Candidate:
    """Forward errors decide only where they are far apart."""
    if not other.forward_error < HOPELESS * cheaper.forward_error:
        return cheaper
    if not cheaper.forward_error < HOPELESS * other.forward_error:
        return other
    return other if cheaper.search.error > CLEARLY * other.search.error else cheaper


class _Choice:
    def __init__(self, fitting: Fitting, validator: Validator) -> None:
        self.fitting, self.forms = fitting, Forms(fitting, validator.domain, {})
        self.validator = validator.at_a_glance()

    def candidate(self, tensors: Tensors) -> _Candidate:
        return _Candidate(tensors, self.fitting, self.validator)

    def _global(self) -> _Candidate:
        plain, cheap = self.candidate(self.forms.global_form(False)), self.fitting.cheap
        is_quick = self.forms.has_slope and is_small(cheap, MAX_SECOND_ORDER_ENTRIES)
        if not is_quick or len(self.fitting.calls.images) < FEWEST_SECOND_ORDER_CALLS:
            return plain
        second = self.candidate(self.forms.global_form(True))
        return second if second.forward_error < WORTH_IT * plain.forward_error else plain

    def _with_kernel(self, branches: Tensors, alone: _Candidate, rival: _Candidate) -> _Candidate:
        """Branches with a kernel on what they leave, if that helps."""
        both = self.candidate(self.forms.local_form(branches, with_kernel=True))
        is_closer = both.forward_error < WORTH_IT * min(alone.forward_error, rival.forward_error)
        return _better(alone, both) if is_closer else alone

    def nonlinear(self) -> _Candidate:
        broad = self._global()
        if broad.is_nearly_perfect():
            broad.tensors = broad.tensors | {"suffices": torch.ones(())}
        if "suffices" in broad.tensors or not self.forms.has_slope:
            return broad
        fitting = self.forms.around_slope
        branches = fitting.first_network(NonlinearForm)
        local = self.candidate(self.forms.local_form(branches, with_kernel=False))
        # Branches share their weights across the image, so they also hold away from the calls.
        if local.forward_error > WORTH_IT * broad.forward_error and _better(broad, local) is broad:
            return _better(broad, self._with_kernel(branches, local, broad))
        if (grown := fitting.grown(NonlinearForm, branches)) is not branches:
            local = self.candidate(self.forms.local_form(grown, with_kernel=False))
        return self._with_kernel(grown, local, broad)


def best_at_a_glance(tensors: Tensors) -> Point | None:
    """Where the choice of a surrogate's form found it to do best."""
    return Point(*tensors["glance"].tolist()) if "glance" in tensors else None


@torch.no_grad()
def chosen_surrogate(fitting: Fitting, validator: Validator, earlier: Tensors) -> Tensors:
    """One round's surrogate. The first round chooses the form, and later ones fit it again."""
    if "background" in earlier:
        return Forms(fitting, validator.domain, earlier).as_before()
    if fitting.behaviour.is_linear is False or not is_linear(fitting.cheap):
        return _Choice(fitting, validator).nonlinear().result
    linear = fitting.linear(earlier)
    if fitting.behaviour.is_linear or earlier or fitting.error(linear) <= fitting.good:
        return linear
    choice = _Choice(fitting, validator)
    return _better(choice.candidate(linear), choice.nonlinear()).result
