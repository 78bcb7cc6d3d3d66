"""Reconstruction from Python: a trained model, or a plain operator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from opcorr.corrections.arrays import Array, as_batch, like, weighted_batch
from opcorr.corrections.following import Following, Level, Solved
from opcorr.corrections.solving import BATCH, Request, Solving
from opcorr.corrections.stored import Stored
from opcorr.corrections.verdicts import warn_of
from opcorr.errors import InputError
from opcorr.evaluation.trust import Check, check
from opcorr.numerics import own_numerics
from opcorr.operators.spaces import in_double, in_single, per_item
from opcorr.solvers.method import Linear
from opcorr.solvers.user_priors import as_prior

if TYPE_CHECKING:
    from deepinv.physics import Physics
    from scipy.sparse.linalg import LinearOperator


def _sharing_weights(roots: Tensor | None, count: int) -> list[tuple[Tensor | None, list[int]]]:
    if roots is None:
        return [(None, list(range(count)))]
    kinds, kind_of = roots.unique(dim=0, return_inverse=True)
    return [(own, (kind_of == n).nonzero()[:, 0].tolist()) for n, own in enumerate(kinds)]


@dataclass(kw_only=True)
class Model(Solving):
    """A method with its lambda and stopping step. `load_model`, `learn` and `calibrate` make one.

    Its functions take one item or a stack, as NumPy or torch, and answer in kind.
    """

    other_levels: Sequence[Level] = field(default=(), repr=False)  # of noise
    is_out_of_range: bool = False  # of the operators it learned from
    stored: Stored | None = field(default=None, repr=False)
    # What the solver's images are still to be multiplied by, where the operator holds that factor.
    pixel_weights: Tensor | float = field(default=1.0, repr=False)

    @property
    def forward_error(self) -> float | None:
        """A surrogate's relative error on calls that it was not fitted to."""
        return self.stored.export.forward_error if self.stored else None

    @property
    def validation_errors(self) -> dict[str, float]:
        """The mean relative errors that `learn` found, of the `model`, `uncorrected` and `aem`."""
        return dict(self.stored.export.validation_errors) if self.stored else {}

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The values that `calibrate` found, by name."""
        return self.stored.by_name("values") if self.stored else {}

    @property
    def uncertainty(self) -> dict[str, np.ndarray]:
        """One standard deviation of each of those."""
        return self.stored.by_name("uncertainty") if self.stored else {}

    def refitted(self, x: Tensor, y: Tensor) -> Tensor:
        """The solver's images, with whatever amplitude the model gives back after a prior."""
        return x

    def _images(self, values: np.ndarray | Tensor) -> Tensor:
        return as_batch(values, self.approximate.image_space).to(self.approximate.device)

    def _data_of(self, images: Tensor, values: np.ndarray | Tensor) -> Tensor:
        if len(data := self._data(values)) != len(images):
            raise InputError(f"there are {len(images)} image(s), but data of {len(data)}")
        return data

    def predict(self, x: Array) -> Array:
        """The stand-in for A x. Like the next two, it carries a torch input's gradient."""
        data = in_double(self.method.unweighted.predict(in_single(self._images(x))))
        return like(x, data * self.data_unit, len(self.approximate.image_shape))

    def _at(self, x: Array, data: Array, function: Callable[[Tensor, Tensor], Tensor]) -> Array:
        images = in_single(self._images(x))
        result = function(images, in_single(self._data_of(images, data)))
        return like(x, in_double(result) * self.data_unit**2, images.ndim - 1)

    def pull_back(self, x: Array, r: Array) -> Array:
        """The stand-in for A* r, at the image x."""
        return self._at(x, r, self.method.unweighted.pull_back)

    def gradient(self, x: Array, y: Array) -> Array:
        """The stand-in for A*(A x - y)."""
        return self._at(x, y, self.method.unweighted.gradient)

    @own_numerics()
    def reconstruct(
        self,
        data: Array,
        *,
        noise: float | None = None,
        weights: Any = None,
        weight: float | None = None,
        steps: int | None = None,
        regulariser: Any = None,
        rescale: bool = True,
        accurate_calls: int = 0,
    ) -> Array:
        """Images from data, with a warning for any that the model may have got wrong.

        `noise` is the noise's sigma as a share of a scan's peak. By default it is found from each
        scan. `weights` multiply each sample's squared misfit, and 0 leaves it out, as a mask does.
        `weight` is lambda. `regulariser` is an object with a `gradient` or a `prox`, a function
        `denoiser(x, sigma)`, or a prior or a denoiser of deepinv's. With `rescale`, each frame is
        solved at the amplitude that the model was tuned on and then scaled back, so the data's
        unit does not matter. Each frame is then refined with at most `accurate_calls` applications
        of A or A*.
        """
        if np.asarray(weight).size > 1:
            raise InputError("weight is lambda, one number; each sample's weight goes in weights")
        if not 0 <= (weight or 0) < np.inf or (steps or 0) < 0:
            raise InputError(
                f"lambda ({weight}) and steps ({steps}) must be finite and not negative"
            )
        if noise is not None and not (isinstance(noise, Real) and 0 <= float(noise) <= 1):
            raise InputError(f"noise ({noise!r}) is a share of the data's peak, from 0 to 1")
        descent = self.descent
        if regulariser is not None:
            prior = as_prior(regulariser, needs_gradient=accurate_calls > 0)
            descent = replace(descent, regulariser=prior, step_size=None, l1=0.0)
        self.check_request(request := Request(descent, weight, steps, accurate_calls, rescale))
        is_as_tuned = steps is None and weight is None and regulariser is None
        y, roots = weighted_batch(data, weights, self.approximate.data_space)
        y = self._data(y if roots is None else y * roots).detach()
        solved = dict[int, Solved]()
        for own, numbers in _sharing_weights(roots, len(y)):
            own = None if own is None else own.to(y.device)
            following = Following(self, self.other_levels, request, noise, own, is_as_tuned)
            solved |= following.solved(y, numbers)
        results = [solved[number] for number in range(len(y))]
        warn_of([result.verdict for result in results])
        images = torch.stack([in_single(result.image) for result in results])
        return like(data, images, len(self.approximate.data_shape))

    @own_numerics()
    @torch.no_grad()
    def check(self, image: np.ndarray | Tensor, data: np.ndarray | Tensor) -> list[Check]:
        """Spend one accurate gradient a frame on the true residual and alignment of `image`."""
        if self.accurate is None:
            raise InputError("checking needs the accurate operator; pass it to load_model")
        images, checks = self._images(image), []
        for x, y in zip(images.split(BATCH), self._data_of(images, data).split(BATCH), strict=True):
            unit = self.units_for(y)
            scaled = in_single(x / per_item(unit, x)), in_single(y / unit)
            checks += check(self.method.unweighted, self.accurate, *scaled, self.familiar)
        return [replace(c, unfamiliar=c.unfamiliar or self.is_out_of_range) for c in checks]

    def save(self, path: str | Path, force: bool = False) -> None:
        """Write a file for `load_model`. The operators are code, and are not in it."""
        if self.stored is None:
            raise InputError("only a model that opcorr has loaded or learned can be saved")
        self.stored.save(path, force)

    def as_scipy(self) -> "LinearOperator":
        """A linear method's stand-in for A, on flattened NumPy vectors."""
        if not isinstance(method := self.method.unweighted, Linear):
            raise InputError(
                "this model is not linear; give predict and gradient to scipy.optimize"
            )
        return (self.data_unit * method.operator).as_scipy()

    def as_deepinv(self) -> "Physics":
        """The correction as a deepinv `Physics` on [batch, 1, *image_shape]."""
        try:
            from opcorr.corrections.deepinv_adapter import CorrectedPhysics
        except ImportError as error:
            raise InputError(f"this needs the extra opcorr[deepinv]: {error}") from error
        return CorrectedPhysics(self.method.unweighted, self.data_unit)
