"""Solving batches of data with a method whose lambda and stop are known."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from opcorr.corrections.arrays import as_batch
from opcorr.errors import InputError
from opcorr.gpu.memory import in_parts
from opcorr.io.schemas import ValidationRanges
from opcorr.operators.base import Diagonal, Operator
from opcorr.operators.spaces import in_single, peaks, per_item, scales
from opcorr.solvers.bounded import BoundedDescent, first_images
from opcorr.solvers.descent import SETTLING, Descent, State, probe_peak, settled
from opcorr.solvers.method import Method
from opcorr.solvers.refinement import MIN_CALLS, refine

BATCH = 16
MOST_STEPS = 1500  # for images that do not settle
FILLED = 1e-3  # the share by which the data of an image with gaps may still change


class Solution(NamedTuple):
    """Of a batch."""

    x: Tensor  # before it is multiplied by the unit
    unit: Tensor  # what each scan was divided by, to have the amplitude that the model expects
    weight: float  # lambda
    steps: int  # that the slowest image took

    @property
    def images(self) -> Tensor:
        return self.x * per_item(self.unit, self.x)

    def apart(self) -> list["Solution"]:
        """One for each scan."""
        each = zip(self.x.split(1), self.unit.split(1), strict=True)
        return [self._replace(x=x, unit=unit) for x, unit in each]


class Request(NamedTuple):
    """How a caller wants data solved. None stands for the model's own value."""

    descent: Descent
    weight: float | None = None
    steps: int | None = None
    accurate_calls: int = 0
    rescale: bool = True


@dataclass
class Solving:
    """A method with its lambda and stopping step."""

    method: Method = field(repr=False)
    approximate: Operator = field(repr=False)
    accurate: Operator | None = field(repr=False)
    descent: Descent
    weight: float
    steps: int
    start_scale: float | None
    _: KW_ONLY
    familiar: ValidationRanges | None = field(default=None, repr=False)
    data_unit: float = 1.0  # of the operators' data, in the user's
    refining_weight: float | None = None  # for accurate calls
    tolerated: float = 0.25  # the residual that the method's own error leaves on good data
    # If given, solving ends when images change by less than this share. `steps` is then a forecast.
    settling: float | None = None
    whole: Method | None = field(default=None, repr=False)  # `method` without its gaps, if any
    unit: float | None = None  # as in a `Solution`, if all data share one

    @property
    def takes_any_unit(self) -> bool:
        """Whether scaling the data scales the image."""
        return self.method.is_homogeneous and not isinstance(self.descent, BoundedDescent)

    def _data(self, values: np.ndarray | Tensor) -> Tensor:
        batch = as_batch(values, self.approximate.data_space)
        return batch.to(self.approximate.device) / self.data_unit

    def start(self, y: Tensor) -> Tensor:
        """The solver's first image for a batch of data."""
        return first_images(self.descent, self.approximate, y, self.start_scale)

    def units_for(self, data: Tensor, rescale: bool = True) -> Tensor:
        """As in a `Solution`. `data` are in double precision, and in any unit."""
        unit = torch.full_like(peaks(data), self.unit or 1.0)
        if rescale and self.takes_any_unit and not self.unit:
            y = in_single(data / (unit := scales(data)))
            peak = probe_peak(self.descent, self.method, y, self.start(y), self.weight, self.steps)
            unit = unit * per_item(peak, y) / ((self.familiar and self.familiar["peak"]) or 1.0)
        return unit

    @torch.no_grad()
    def in_unit_of(self, example: np.ndarray | Tensor) -> Self:
        """A copy that solves all data in the unit of these, and so with one lambda."""
        return replace(self, unit=float(self.units_for(self._data(example))))

    def masked(self, used: Tensor) -> Self:
        """A copy for data that have been multiplied by `used`, sample by sample."""
        mask = Diagonal(self.approximate.data_space, used).to(used.device)
        accurate = self.accurate and mask @ self.accurate
        return replace(self, method=self.method.masked(used), accurate=accurate)

    def descend(
        self, descent: Descent, y: Tensor, start: Tensor, weight: float, steps: int | None
    ) -> State:
        """Take so many steps, or else stop in the model's own way."""
        if steps is not None or not (self.whole or self.settling):
            steps = self.steps if steps is None else steps
            return descent.solve(self.method, y, start, weight, steps)
        watch, fewest = (lambda x: x, self.settling or 0.0), 0
        if self.whole:  # the tuned stop is too early: only the prior fills a gap
            watch, fewest = (self.whole.predict, FILLED), self.steps
        states = descent.iterate(self.method, y, start, weight, fewest + MOST_STEPS)
        return settled(islice(states, max(fewest - 2 * SETTLING, 0), None), watch, apart=True)

    def check_request(self, request: Request) -> None:
        if request.accurate_calls and request.accurate_calls < MIN_CALLS:
            raise InputError(f"refining takes at least {MIN_CALLS} accurate calls")
        if request.accurate_calls and self.accurate is None:
            raise InputError("refining needs the accurate operator; pass it to load_model")

    def solution(self, frames: Tensor, numbers: Sequence[int], request: Request) -> Solution:
        """Of one batch, in double precision and the operators' unit. Messages name `numbers`."""
        parts = in_parts(lambda n: self._solution(frames[n], numbers[n], request), len(frames))
        x, units, weights, steps = zip(*parts, strict=True)
        return Solution(torch.cat(x), torch.cat(units), weights[0], max(steps))

    @torch.no_grad()
    def _solution(self, frames: Tensor, numbers: Sequence[int], request: Request) -> Solution:
        descent, weight, steps, calls, rescale = request
        y = in_single(frames / (unit := self.units_for(frames, rescale)))
        used = self.weight if weight is None else weight
        last = self.descend(descent, y, self.start(y), used, steps)
        # A network's bias must not paint anything where there is no signal.
        x, has_signal = last.x, (peaks(frames).flatten() > 0) | (not self.takes_any_unit)
        if (diverged := last.diverged & has_signal).any():
            frame = numbers[int(diverged.int().argmax())]
            raise InputError(f"frame {frame} diverged; raise lambda or take fewer steps")
        if calls and self.accurate:
            used = (self.refining_weight or used) if weight is None else weight
            x = refine(descent, self.accurate, self.method.linear, y, x, used, calls)
        return Solution(x * per_item(has_signal, x), unit, used, last.step)
