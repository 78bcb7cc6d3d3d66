"""A user's factory as an adjustable operator: its checks, and its derivatives."""

import logging
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from opcorr.calibration.adjustable import Adjustable
from opcorr.calibration.starts import SPAN
from opcorr.calibration.unknowns import Unknowns
from opcorr.config.pairs import PairSettings
from opcorr.errors import InputError
from opcorr.operators.base import Operator
from opcorr.operators.custom import numbers_of
from opcorr.operators.factories import TORCH_FORMS, Factory, Form
from opcorr.operators.measures import check_adjoint
from opcorr.operators.pairs import Pair
from opcorr.operators.spaces import in_double, inner, probe
from opcorr.operators.torch_function import TorchFunction, is_linear

log = logging.getLogger(__name__)

ROUNDING = 1e-6  # of the data: a smaller change is none
AGREEMENT = 0.2  # between a derivative and a finite difference, which kinks make rough
ASIDE = 0.03  # spreads from the stated values, where kinks and symmetries are common
Slope = Callable[[Tensor, Tensor, Tensor], Tensor]


class AdjustableFactory(Adjustable):
    """Derivatives are the operator's own, or autograd's, or else finite differences."""

    def __init__(
        self, factory: Factory, unknowns: Unknowns, unit: float, device: torch.device
    ) -> None:
        """The operators are divided by `unit`. A factory that cannot serve is refused here."""
        super().__init__(unknowns)
        self.factory, self.unit, self.device = factory, unit, device
        stated = self.at(unknowns.stated())
        self.probe = probe(stated.image_space, device).abs().to(stated.image_space.dtype)
        self.aside = ASIDE * sum(map(unknowns.signs, unknowns), unknowns.stated())
        self._check_values()
        self.is_linear = is_linear(self.at(self.aside))
        if not isinstance(factory.operator, TorchFunction):
            check_adjoint(factory.name, self.at(self.aside))
        self.quick: Slope | None = None
        self.slow = list(range(unknowns.size))  # the offsets that `quick` is wrong for

    def at(self, offsets: Tensor) -> Operator:
        return self.factory.in_unit(self.unknowns.values(offsets), self.unit).to(self.device)

    def _data(self, offsets: Tensor) -> Tensor:
        """Of the probe, or a message that says with which values that fails."""
        try:
            if (data := self.at(offsets).forward(self.probe)).isfinite().all():
                return in_double(data)
            problem = f"{self.factory.name}: its operator gives NaN or infinite values"
        except InputError as error:
            problem = str(error)
        advice = (
            f". The fit tries values up to {SPAN} spreads from the stated ones, so give a smaller "
            "spread, or let the factory take a logarithm"
        )
        values = self.unknowns.describe(offsets)
        raise InputError(f"{problem}, with {values}{advice if offsets.any() else ''}")

    def _check_values(self) -> None:
        self._data(self.unknowns.stated())
        for name in self.unknowns:
            # The others stand aside, since an echo's delay does nothing while its strength is 0.
            signs = self.unknowns.signs(name)
            here = self.aside * (signs == 0)
            usual = self._data(here)
            tried = [self._data(here + n * signs) for n in (-SPAN, -0.7, 0.7, SPAN)]
            if all((data - usual).norm() <= ROUNDING * usual.norm() for data in tried):
                raise InputError(
                    f"unknown {name} changes nothing: the operator gives the same data "
                    f"{SPAN} spreads to either side of its stated value"
                )

    def _own_slope(self, offsets: Tensor, x: Tensor, residual: Tensor) -> Tensor:
        source = self.factory.source(self.unknowns.values(offsets), self.factory.form)
        given = source.unknown_gradients(x, residual.reshape(len(x), *source.data_shape))
        parts = [
            torch.as_tensor(given.get(name, 0.0)).cpu() * torch.from_numpy(unknown.spread)
            for name, unknown in self.unknowns.each.items()
        ]
        return torch.cat([part.flatten() for part in parts]) / self.unit

    @torch.enable_grad()
    def _traced_slope(self, form: Form, offsets: Tensor, x: Tensor, residual: Tensor) -> Tensor:
        offsets = offsets.clone().requires_grad_()
        data = self.factory.traced(self.unknowns.values(offsets), form, x)
        return torch.autograd.grad(inner(data, residual).sum(), offsets)[0] / self.unit

    def _is_right(self, slope: Slope, name: str, x: Tensor) -> bool:
        """A factory may detach a value in silence, so each derivative is tried."""
        signs, offsets = self.unknowns.signs(name), self.aside * self.reach
        change = self.change(offsets, x, signs)
        try:
            with warnings.catch_warnings(action="ignore"):
                ratio = float(slope(offsets, x, change) @ signs / inner(change, change).sum())
        except Exception:  # it is written in another library
            return False
        return abs(ratio - 1) < AGREEMENT

    def prepare(self, x: Tensor) -> None:
        """Also choose the way to derivatives that is right for the most values."""
        super().prepare(x)
        source = self.factory.source(self.unknowns.values(self.aside), self.factory.form)
        ways: dict[Slope, str] = {partial(self._traced_slope, f): "autograd" for f in TORCH_FORMS}
        if hasattr(source, "unknown_gradients"):
            ways = {self._own_slope: "the operator's unknown_gradients"} | ways
        origins = dict.fromkeys(self.unknowns, "finite differences")
        for slope, origin in ways.items():
            right = [name for name in self.unknowns if self._is_right(slope, name, x)]
            places = (place for name, place in self.unknowns.places.items() if name not in right)
            slow = [index for place in places for index in range(place.start, place.stop)]
            if len(slow) < len(self.slow):
                self.quick, self.slow = slope, slow
                origins = {n: origin if n in right else "finite differences" for n in origins}
            if not slow:
                break
        log.info("derivatives: %s", ", ".join(f"{n} by {way}" for n, way in origins.items()))

    def slope(self, offsets: Tensor, x: Tensor, residual: Tensor) -> Tensor:
        slope = self.slope_by_differences(offsets, x, residual, self.slow)
        if self.quick:
            quick = self.quick(offsets, x, residual)
            quick[self.slow] = 0
            slope += quick
        return slope


def adjustable_of(pair: Pair, settings: PairSettings, device: torch.device) -> AdjustableFactory:
    """Of a config's cheap operator and its `operators.unknowns`."""
    assert pair.factory is not None
    given = {
        name: (numbers_of(settings, name, "value"), numbers_of(settings, name, "spread"))
        for name in settings.unknowns
    }
    return AdjustableFactory(pair.factory, Unknowns.checked(given), pair.data_unit, device)
