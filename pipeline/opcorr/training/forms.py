"""Fitting the forms that the surrogate of a nonlinear A may take."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from opcorr.corrections.global_terms import as_data, sample_terms
from opcorr.corrections.surrogate import NonlinearForm, slope_in, surrogate
from opcorr.evaluation.tuning import contrast
from opcorr.io.schemas import Domain
from opcorr.io.tensor_files import Tensors, nest, under
from opcorr.operators.base import Operator
from opcorr.operators.bounds import Bounds
from opcorr.operators.matrix import is_small
from opcorr.operators.spaces import as_real, from_real, in_double, inner, norms
from opcorr.operators.torch_function import is_linear
from opcorr.training.calls import Calls
from opcorr.training.fitting import WORTH_IT, Fitting
from opcorr.training.regression import fit_kernel_term, fit_sample_terms

MAX_SLOPE_ENTRIES = 2**23
KERNEL_CALLS, MAX_KERNEL_VALUES = (64, 1024), 2**24  # the fewest calls worth keeping, and the most
SECANT = 0.1  # the step of a finite difference, as a share of the images' contrast
BASELINE = 3  # a constant in the data counts if it is so many times the rest of Ã's error


def _rows(data: Tensor) -> Tensor:
    return as_real(data).flatten(1)


@dataclass
class Forms:
    """Each function gives the tensors of a `Composite`, fitted to the calls."""

    fitting: Fitting
    domain: Domain
    earlier: Tensors

    @cached_property
    def cheap_data(self) -> Tensor:
        return self.fitting.applied(self.fitting.cheap.forward, self.fitting.calls.images)

    @cached_property
    def contrasts(self) -> Tensor:
        return self.fitting.calls.images - self.domain.background

    @cached_property
    def sizes(self) -> Tensor:
        """The larger an image, the larger the error that is expected of it."""
        sizes = norms(self.contrasts)
        return (sizes / sizes.mean().clamp(min=1e-30) + 0.1) / 1.1

    def _secants(self) -> Tensor:
        """The matrix of a nonlinear Ã's derivative near the mean image, by finite differences."""
        images, cheap = self.fitting.calls.images, self.fitting.cheap
        mean = images.mean(0)
        towards_the_middle = torch.where(mean < Bounds.of(images).at(0.5), 1, -1).to(mean)
        steps = (SECANT * contrast(images) * towards_the_middle).flatten()
        moved = self.fitting.applied(cheap.forward, mean + steps.diag().view(-1, *mean.shape))
        return ((moved - cheap.forward(mean[None])).flatten(1) / steps[:, None]).T.contiguous()

    @cached_property
    def has_slope(self) -> bool:
        cheap = self.fitting.cheap
        is_real = not cheap.image_space.is_complex
        return is_linear(cheap) or (is_real and is_small(cheap, MAX_SLOPE_ENTRIES))

    @cached_property
    def base(self) -> Tensors:
        """Ã with A's size, and with A's baseline if that is most of what it lacks."""
        kept = ("gain", "offset", "background", "reach", "typical", "slope", "glance", "suffices")
        if self.earlier:
            return {name: self.earlier[name] for name in kept if name in self.earlier}
        data, cheap = in_double(self.fitting.calls.data), in_double(self.cheap_data)
        changes = [values - values.mean(0) for values in (data, cheap)]
        gain = (changes[0].norm() / changes[1].norm()).copysign(inner(*changes).sum())
        offset, plain = (data - gain * cheap).mean(0), self.fitting.plain["gain"]
        if not BASELINE * (changes[0] - gain * changes[1]).norm() < (data - plain * cheap).norm():
            gain, offset = plain, 0 * offset
        images, background = self.fitting.calls.images[:2], self.domain.background
        tensors = {
            "gain": gain.float(),
            "offset": as_real(offset).float(),
            "background": torch.tensor(background, dtype=torch.float32),
            "reach": self.contrasts.abs().max(),
            "typical": as_real(torch.cat([images, background + 0.1 * (images - background)])),
        }
        is_needed = self.has_slope and not is_linear(self.fitting.cheap)
        return tensors | {"slope": as_real(self._secants())} if is_needed else tensors

    @cached_property
    def slope(self) -> Operator:
        return slope_in(self.base, self.fitting.cheap)

    @cached_property
    def missed(self) -> Tensor:
        """By the base."""
        offset = from_real(self.base["offset"].to(self.cheap_data.device), self.cheap_data)
        return self.fitting.calls.data - float(self.base["gain"]) * self.cheap_data - offset

    def _with_kernel(self, tensors: Tensors, missed: Tensor) -> Tensors:
        """`missed` is what `tensors` would miss of each call, had they not been fitted to it."""
        images = self.fitting.calls.images
        count = min(KERNEL_CALLS[1], MAX_KERNEL_VALUES // (images[0].numel() + missed[0].numel()))
        if count < min(len(images), KERNEL_CALLS[0]):
            return self.fitting.finished(tensors, missed)
        term, left_out = fit_kernel_term(
            self.cheap_data[:count], images[:count], _rows(missed)[:count], self.sizes[:count]
        )
        if not norms(left_out).mean() < WORTH_IT * norms(missed[:count]).mean():
            return self.fitting.finished(tensors, missed)
        return self.fitting.finished(tensors | nest("nearby", term), left_out)

    def global_form(self, is_second_order: bool) -> Tensors:
        slope = self.slope if is_second_order else None
        pairs = zip(self.cheap_data.split(32), self.contrasts.split(32), strict=True)
        terms = torch.cat([sample_terms(*pair, slope) for pair in pairs])
        mixture, left_out = fit_sample_terms(terms, _rows(self.missed), self.sizes)
        mixture |= {"second_order": torch.ones(())} if is_second_order else {}
        return self._with_kernel(self.base | nest("terms", mixture), as_data(left_out, self.missed))

    @cached_property
    def around_slope(self) -> Fitting:
        """With the calls as a local surrogate sees them, which replaces Ã's derivative."""
        base, gain = surrogate(self.fitting.cheap, self.base), float(self.base["gain"])

        def seen(calls: Calls) -> Calls:
            contrasts = calls.images - self.domain.background
            linear = gain * self.fitting.applied(self.slope.forward, contrasts)
            return Calls.of(contrasts, self.fitting.missed(base.predict, calls) + linear)

        calls, held_out = seen(self.fitting.calls), seen(self.fitting.held_out)
        return replace(self.fitting, cheap=self.slope, calls=calls, held_out=held_out)

    def local_form(self, branches: Tensors, with_kernel: bool) -> Tensors:
        own = self.around_slope
        missed = own.missed(surrogate(self.slope, branches).predict, own.calls)
        finish = self._with_kernel if with_kernel else self.fitting.finished
        return finish(self.base | nest("local", branches), missed)

    def as_before(self) -> Tensors:
        """The earlier round's form."""
        if branches := under("local", self.earlier):
            branches = self.around_slope.with_network(NonlinearForm, branches)
            return self.local_form(branches, "nearby/weights" in self.earlier)
        return self.global_form("terms/second_order" in self.earlier)
