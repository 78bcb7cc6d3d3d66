"""Reconstruction from Python: a trained model, or a plain operator."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from opcorr.errors import InputError
from opcorr.evaluation.fit import Fit, any_noise_sigma
from opcorr.evaluation.trust import Check, check
from opcorr.io.entries import complex_refusal
from opcorr.io.ownership import writing
from opcorr.io.schemas import Export, ValidationRanges
from opcorr.io.tensor_files import Tensors, save_tensors, under
from opcorr.numerics import own_numerics
from opcorr.operators.base import Operator
from opcorr.operators.spaces import Space, in_double, in_single, norms, peaks, per_item, scales
from opcorr.solvers.descent import Descent, State, probe_peak, settled, start_image
from opcorr.solvers.method import Linear, Method
from opcorr.solvers.refinement import MIN_CALLS, refine
from opcorr.solvers.regularisers import Regulariser

if TYPE_CHECKING:
    from deepinv.physics import Physics
    from scipy.sparse.linalg import LinearOperator


log = logging.getLogger(__name__)

Array = TypeVar("Array", np.ndarray, Tensor)
BATCH = 16
MOST_STEPS = 1500  # for images that do not settle


class Opening(NamedTuple):
    """How the solver takes up a batch of data."""

    unit: Tensor  # what they are divided by, to have the amplitude that the model expects
    start: Tensor
    weight: float  # lambda, unless one is given
    tolerated: float  # the residual that the method's own error leaves on good data


class Solution(NamedTuple):
    x: Tensor  # before it is multiplied by the unit
    opening: Opening
    steps: int  # that the slowest image took

    @property
    def images(self) -> Tensor:
        return self.x * per_item(self.opening.unit, self.x)


def _like(given: Array, batch: Tensor, axes: int) -> Array:
    """As NumPy or torch, and as one item or a stack, like an argument whose items have `axes`."""
    result = in_single(batch if np.ndim(given) > axes else batch[0])
    if not result.isfinite().all():
        raise InputError("the result's values are too large for float32; scale the input")
    return result.to(given.device) if isinstance(given, Tensor) else result.numpy(force=True)


@dataclass
class Model:
    """A method with its lambda and stopping step. `load_model` makes one.

    Its functions take one item or a stack, as NumPy or torch, and answer in kind.
    """

    method: Method = field(repr=False)
    approximate: Operator = field(repr=False)
    accurate: Operator | None = field(repr=False)
    descent: Descent
    weight: float
    steps: int
    start_scale: float | None
    _: KW_ONLY
    familiar: ValidationRanges | None = None
    data_unit: float = 1.0  # of the operators' data, in the user's
    refining_weight: float | None = None  # for accurate calls
    tolerated: float = 0.25  # as in `Opening`
    # If given, solving ends when images change by less than this share. `steps` is then a forecast.
    settling: float | None = None
    unit: float | None = None  # as in `Opening`, if all data share one
    is_out_of_range: bool = False  # of the operators it learned from
    stored: tuple[Export, Tensors] | None = field(default=None, repr=False)  # as its file has it

    @property
    def forward_error(self) -> float | None:
        """A surrogate's relative error on calls that it was not fitted to."""
        return self.stored[0].forward_error if self.stored else None

    def _by_name(self, kind: str) -> dict[str, np.ndarray]:
        tensors = under(kind, self.stored[1] if self.stored else {})
        return {name: values.numpy().copy()[()] for name, values in tensors.items()}

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The values that `calibrate` found, by name."""
        return self._by_name("values")

    @property
    def uncertainty(self) -> dict[str, np.ndarray]:
        """One standard deviation of each of those."""
        return self._by_name("uncertainty")

    def _batch(self, values: np.ndarray | Tensor, space: Space) -> Tensor:
        if not isinstance(values, Tensor):
            values = torch.from_numpy(
                np.array(values, complex if np.iscomplexobj(values) else float)
            )
        if values.is_complex() and not space.is_complex:
            raise complex_refusal("the input")
        if space.shape not in (values.shape, values.shape[1:]) or not values.numel():
            raise InputError(
                f"expected shape {space.shape}, or a stack of it; got {tuple(values.shape)}"
            )
        if not values.isfinite().all():
            raise InputError("the input holds NaN or infinite values")
        batch = space.nearest(in_double(values)).to(self.approximate.device)
        return batch.reshape(-1, *space.shape)

    def _images(self, values: np.ndarray | Tensor) -> Tensor:
        return self._batch(values, self.approximate.image_space)

    def _data(self, values: np.ndarray | Tensor, count: int | None = None) -> Tensor:
        data = self._batch(values, self.approximate.data_space)
        if count not in (None, len(data)):
            raise InputError(f"there are {count} image(s), but data of {len(data)}")
        return data / self.data_unit

    def predict(self, x: Array) -> Array:
        """The stand-in for A x. Like the next two, it carries a torch input's gradient."""
        data = in_double(self.method.predict(in_single(self._images(x)))) * self.data_unit
        return _like(x, data, len(self.approximate.image_shape))

    def _at(self, x: Array, data: Array, function: Callable[[Tensor, Tensor], Tensor]) -> Array:
        images = in_single(self._images(x))
        result = function(images, in_single(self._data(data, len(images))))
        return _like(x, in_double(result) * self.data_unit**2, images.ndim - 1)

    def pull_back(self, x: Array, r: Array) -> Array:
        """The stand-in for A* r, at the image x."""
        return self._at(x, r, self.method.pull_back)

    def gradient(self, x: Array, y: Array) -> Array:
        """The stand-in for A*(A x - y)."""
        return self._at(x, y, self.method.gradient)

    def start(self, y: Tensor) -> Tensor:
        """The solver's first image for a batch of data."""
        return start_image(self.approximate, y, self.start_scale, self.descent.constraint)

    def opening(self, data: Tensor, rescale: bool = True) -> Opening:
        """`data` are in double precision, and in any unit."""
        unit = torch.full_like(peaks(data), self.unit or 1.0)
        if rescale and self.method.is_homogeneous and not self.unit:
            y = in_single(data / (unit := scales(data)))
            peak = probe_peak(self.descent, self.method, y, self.start(y), self.weight, self.steps)
            unit = unit * per_item(peak, y) / ((self.familiar and self.familiar["peak"]) or 1.0)
        return Opening(unit, self.start(in_single(data / unit)), self.weight, self.tolerated)

    @torch.no_grad()
    def in_unit_of(self, example: np.ndarray) -> "Model":
        """A copy that solves all data in the unit of these, and so with one lambda."""
        return replace(self, unit=float(self.opening(self._data(example)).unit))

    def descend(
        self, descent: Descent, y: Tensor, start: Tensor, weight: float, steps: int | None
    ) -> State:
        """Take so many steps, or else stop in the model's own way."""
        if steps is None and self.settling:
            states = descent.iterate(self.method, y, start, weight, MOST_STEPS)
            return settled(states, (Tensor.detach, self.settling), apart=True)
        return descent.solve(self.method, y, start, weight, self.steps if steps is None else steps)

    @torch.no_grad()
    def solutions(
        self,
        data: np.ndarray | Tensor,
        descent: Descent,
        *,
        weight: float | None,
        steps: int | None,
        accurate_calls: int,
        rescale: bool = True,
    ) -> Iterator[Solution]:
        """For a batch at a time."""
        if accurate_calls and accurate_calls < MIN_CALLS:
            raise InputError(f"refining takes at least {MIN_CALLS} accurate calls")
        if accurate_calls and self.accurate is None:
            raise InputError("refining needs the accurate operator; pass it to load_model")
        for index, frames in enumerate(self._data(data).split(BATCH)):
            opening = self.opening(frames, rescale)
            y = in_single(frames / opening.unit)
            used = opening.weight if weight is None else weight
            last = self.descend(descent, y, opening.start, used, steps)
            # A network's bias must not paint anything where there is no signal.
            x, has_signal = last.x, peaks(frames).flatten() > 0
            if (diverged := last.diverged & has_signal).any():
                frame = index * BATCH + int(diverged.int().argmax())
                raise InputError(f"frame {frame} diverged; raise lambda or take fewer steps")
            if accurate_calls and self.accurate:
                used = (self.refining_weight or used) if weight is None else weight
                x = refine(descent, self.accurate, self.method.linear, y, x, used, accurate_calls)
            yield Solution(x * per_item(has_signal, x), opening._replace(weight=used), last.step)

    @torch.no_grad()
    def _doubt(self, solutions: list[Solution], data: Tensor) -> None:
        fits = []
        for (x, opening, _), frames in zip(solutions, data.split(BATCH), strict=True):
            y = frames / opening.unit
            for record, missed in zip(
                y.numpy(force=True), norms(self.method.predict(x) - y), strict=True
            ):
                if size := float(np.linalg.norm(record)):
                    noise = any_noise_sigma(record) * record.size**0.5
                    fits.append(Fit(float(missed) / size, noise / size, opening.tolerated))
        if residuals := [fit.residual for fit in fits if fit.doubtful]:
            log.warning(
                f"warning: {len(residuals)} image(s) do not explain their data, with residuals up "
                f"to {max(residuals):.2f}."
            )

    @own_numerics()
    def reconstruct(
        self,
        data: Array,
        *,
        weight: float | None = None,
        steps: int | None = None,
        regulariser: Regulariser | None = None,
        rescale: bool = True,
        accurate_calls: int = 0,
    ) -> Array:
        """Images from data.

        `weight` is lambda. With `rescale`, each frame is solved at the amplitude that the model
        was tuned on and then scaled back, so the data's unit does not matter. Each frame is then
        refined with at most `accurate_calls` applications of A or A*.
        """
        is_as_tuned = steps is None and weight is None and regulariser is None
        steps = self.steps if steps is None else steps
        if not 0 <= (weight or 0) < np.inf or steps < 0:
            raise InputError(
                f"lambda ({weight}) and steps ({steps}) must be finite and not negative"
            )
        descent = self.descent
        if regulariser is not None:
            descent = replace(descent, regulariser=regulariser, step_size=None, l1=0.0)
        solved = self.solutions(
            data,
            descent,
            weight=weight,
            steps=steps,
            accurate_calls=accurate_calls,
            rescale=rescale,
        )
        solutions = list(solved)
        if is_as_tuned:
            self._doubt(solutions, self._data(data))
        images = torch.cat([in_single(solution.images) for solution in solutions])
        return _like(data, images, len(self.approximate.data_shape))

    @own_numerics()
    @torch.no_grad()
    def check(self, image: np.ndarray | Tensor, data: np.ndarray | Tensor) -> list[Check]:
        """Spend one accurate gradient a frame on the true residual and alignment of `image`."""
        if self.accurate is None:
            raise InputError("checking needs the accurate operator; pass it to load_model")
        images, checks = self._images(image), []
        for x, y in zip(
            images.split(BATCH), self._data(data, len(images)).split(BATCH), strict=True
        ):
            unit = self.opening(y).unit
            scaled = in_single(x / per_item(unit, x)), in_single(y / unit)
            checks += check(self.method, self.accurate, *scaled, self.familiar)
        return [replace(c, unfamiliar=c.unfamiliar or self.is_out_of_range) for c in checks]

    def save(self, path: str | Path, force: bool = False) -> None:
        """Write a file for `load_model`. The operators are code, and are not in it."""
        if self.stored is None:
            raise InputError("only a model from load_model, learn or calibrate can be saved")
        record = self.stored[0].model_dump(mode="json", by_alias=True)
        with writing(path, force) as draft:
            save_tensors(draft, self.stored[1], record | {"kind": "export"})

    def as_scipy(self) -> "LinearOperator":
        """A linear method's stand-in for A, on flattened NumPy vectors."""
        if not isinstance(self.method, Linear):
            raise InputError(
                "this model is not linear; give predict and gradient to scipy.optimize"
            )
        return (self.data_unit * self.method.operator).as_scipy()

    def as_deepinv(self) -> "Physics":
        """The correction as a deepinv `Physics` on [batch, 1, *image_shape]."""
        try:
            from opcorr.corrections.deepinv_adapter import CorrectedPhysics
        except ImportError as error:
            raise InputError(f"this needs the extra opcorr[deepinv]: {error}") from error
        return CorrectedPhysics(self.method, self.data_unit)
