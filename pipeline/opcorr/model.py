"""Reconstruction from Python: a trained model, or a plain operator."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.media import unlike
from opcorr.acoustics.medium import MEDIUM_KEYS
from opcorr.acoustics.pair import acoustic_pair, configured_acoustics, in_medium
from opcorr.config.findings import Export, Familiar
from opcorr.config.references import model_file
from opcorr.config.registry import PAIRS, resolve
from opcorr.corrections.assembly import Parts, assemble
from opcorr.corrections.base import Method
from opcorr.errors import InputError
from opcorr.evaluation.trust import Check, check
from opcorr.io.entries import complex_refusal
from opcorr.io.tensor_files import Tensors, load_tensors, under
from opcorr.operators.base import Operator, Pair
from opcorr.operators.external import as_operator, data_unit, in_unit
from opcorr.solvers.amplitude import probe_peak, unit_of
from opcorr.solvers.descent import Descent, start_image
from opcorr.solvers.refinement import MIN_CALLS, refine
from opcorr.solvers.regularisers import Regulariser

if TYPE_CHECKING:
    from deepinv.physics import Physics

log = logging.getLogger(__name__)

Array = TypeVar("Array", np.ndarray, Tensor)
BATCH = 16
ACCURATE_WEIGHT = 3e-4  # the lambda that suits an accurate operator of norm 2, at 1% noise


@dataclass
class Model:
    """A method with its lambda and stopping step. `load_model` makes one."""

    method: Method
    approximate: Operator
    accurate: Operator | None
    descent: Descent
    weight: float
    steps: int
    start_scale: float | None
    acoustics: Acoustics | None = None
    familiar: Familiar | None = None
    data_unit: float = 1.0  # of the operators' data, in the user's unit
    refining_weight: float | None = None  # lambda, for accurate calls; None is `weight`
    in_strange_medium: bool = False

    def _batch(self, values: np.ndarray | Tensor, shape: tuple[int, int]) -> Tensor:
        if not isinstance(values, Tensor):
            values = torch.from_numpy(
                np.array(values, complex if np.iscomplexobj(values) else float)
            )
        if values.is_complex():
            raise complex_refusal("the input")
        if values.ndim not in (2, 3) or values.shape[-2:] != shape or not values.numel():
            raise InputError(f"expected shape {shape}, or a stack of it; got {tuple(values.shape)}")
        if not values.isfinite().all():
            raise InputError("the input holds NaN or infinite values")
        return values.detach().to(self.approximate.device, torch.float64).reshape(-1, *shape)

    def _data(self, values: np.ndarray | Tensor) -> Tensor:
        return self._batch(values, self.approximate.data_shape) / self.data_unit

    def start(self, y: Tensor) -> Tensor:
        """The solver's first image for data [batch, time, sensor]."""
        return start_image(self.approximate, y, self.start_scale)

    def _unit(self, y: Tensor) -> Tensor:
        def probe(rough: Tensor) -> Tensor:
            return probe_peak(
                self.descent, self.method, rough, self.start(rough), self.weight, self.steps
            )

        return unit_of(y, probe, (self.familiar and self.familiar["peak"]) or 1.0)

    @torch.no_grad()
    def _solutions(
        self,
        data: np.ndarray | Tensor,
        descent: Descent,
        weight: float | None,
        steps: int,
        rescale: bool = True,
        accurate_calls: int = 0,
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For a batch at a time: the solver's images, and the factor to the data's unit."""
        if accurate_calls and accurate_calls < MIN_CALLS:
            raise InputError(f"refining takes at least {MIN_CALLS} accurate calls")
        if accurate_calls and self.accurate is None:
            raise InputError("refining needs the accurate operator; pass it to load_model")
        weights = (self.weight, self.refining_weight or self.weight)
        weight, refining = weights if weight is None else (weight, weight)
        for index, frames in enumerate(self._data(data).split(BATCH)):
            unit = self._unit(frames) if rescale else frames.new_ones(1)
            y = (frames / unit).float()
            last = descent.solve(self.method, y, self.start(y), weight, steps)
            # A network's bias must not paint anything where there is no signal.
            has_signal = frames.any(dim=(1, 2))
            if (diverged := last.diverged & has_signal).any():
                frame = index * BATCH + int(diverged.int().argmax())
                raise InputError(f"frame {frame} diverged; raise lambda or take fewer steps")
            x = last.x
            if accurate_calls and self.accurate:
                x = refine(
                    descent, self.accurate, self.method.linear, y, x, refining, accurate_calls
                )
            yield x * has_signal[:, None, None], unit

    @torch.no_grad()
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
        """Images from data [time, sensor] or [batch, time, sensor], as NumPy or torch, like `data`.

        `weight` is lambda. With `rescale`, each frame is solved at the amplitude that the model
        was tuned on and then scaled back, so the data's unit does not matter. Each frame is then
        refined with at most `accurate_calls` applications of A or A*.
        """
        steps = self.steps if steps is None else steps
        if not 0 <= (weight or 0) < np.inf or steps < 0:
            raise InputError(
                f"lambda ({weight}) and steps ({steps}) must be finite and not negative"
            )
        descent = self.descent
        if regulariser is not None:
            descent = replace(descent, regulariser=regulariser, step_size=None)
        solved = self._solutions(data, descent, weight, steps, rescale, accurate_calls)
        images = [(x * unit).float() for x, unit in solved]
        result = torch.cat(images).reshape(*np.shape(data)[:-2], *self.approximate.image_shape)
        if not result.isfinite().all():
            raise InputError("the image's values are too large for float32; scale the data")
        return result.to(data.device) if isinstance(data, Tensor) else result.cpu().numpy()

    @torch.no_grad()
    def check(self, image: np.ndarray | Tensor, data: np.ndarray | Tensor) -> list[Check]:
        """Spend one accurate gradient a frame on the true residual and alignment of `image`."""
        if self.accurate is None:
            raise InputError("checking needs the accurate operator; pass it to load_model")
        batches = zip(
            self._batch(image, self.approximate.image_shape).split(BATCH),
            self._data(data).split(BATCH),
            strict=True,
        )
        checks = []
        for x, y in batches:
            unit = self._unit(y)
            checks += check(
                self.method, self.accurate, (x / unit).float(), (y / unit).float(), self.familiar
            )
        return [replace(c, unfamiliar=c.unfamiliar or self.in_strange_medium) for c in checks]

    def as_deepinv(self) -> "Physics":
        """The correction as a deepinv `Physics` on [batch, 1, rows, columns]."""
        try:
            from opcorr.corrections.deepinv_adapter import CorrectedPhysics
        except ImportError as error:
            raise InputError(f"this needs the extra opcorr[deepinv]: {error}") from error
        return CorrectedPhysics(self.method)


def read_export(source: str | Path) -> tuple[Export, Tensors]:
    tensors, record = load_tensors(path := model_file(source))
    if record.get("kind") != "export":
        raise InputError(f"{path} is no finished model; use a file in results/<name>/models/")
    return Export.model_validate(record), tensors


def maps_in(tensors: Tensors) -> dict[str, np.ndarray]:
    return {name: values.numpy() for name, values in under("maps", tensors).items()}


def _layout(grid: Acoustics, is_portable: bool) -> tuple[Any, ...]:
    if is_portable:
        return (grid.detectors is None,)
    positions = np.round(grid.grid.indices(grid.array.positions), 2).tolist()
    return tuple(grid.shape), grid.samples, f"{grid.dx:.3g} {grid.interval:.3g}", positions


def _photoacoustic(
    export: Export, tensors: Tensors, given: Acoustics | None
) -> tuple[Acoustics, Pair, float]:
    """The problem that a model is to solve, its operators, and the factor on the tuned lambda."""
    trained = configured_acoustics(export.operators, maps_in(tensors))
    if given is None:
        return trained, acoustic_pair(export.operators, trained), 1.0
    if not (export.media or export.is_portable):
        raise InputError("this model was trained for one medium, so it takes no acoustics")
    if _layout(given, export.is_portable) != _layout(trained, export.is_portable):
        raise InputError("this model was trained for another grid, or for other detectors")
    if not export.is_portable:
        given = in_medium(trained, {key: getattr(given, key) for key in MEDIUM_KEYS})
    # The data term grows with the sampling rate, and lambda has to keep up.
    return given, acoustic_pair(export.operators, given), trained.courant / given.courant


def load_model(
    source: str | Path,
    *,
    approximate: Any = None,
    accurate: Any = None,
    device: str | torch.device = "cpu",
    acoustics: Acoustics | None = None,
) -> Model:
    """Load `balls`, `vessels`, `tissue`, or a file from a run's models/ folder.

    A model that was trained over many media takes the one to work in from `acoustics`.

    A model file never makes opcorr import code. So for a custom pair, pass its `approximate`
    operator, and the `accurate` one if you want to `check` or to refine.
    """
    export, tensors = read_export(source)
    operators, chosen, recipe = export.operators, export.chosen, export.settings.recipe
    pair, factor, surprises = None, 1.0, []
    if operators.pair == "photoacoustic":
        acoustics, pair, factor = _photoacoustic(export, tensors, acoustics)
        surprises = unlike(acoustics.medium, export.media.ranges) if export.media else []
    elif acoustics is not None:
        raise InputError("this model is not photoacoustic, so it takes no acoustics")
    elif operators.pair != "custom":
        pair = resolve(PAIRS[operators.pair])(operators, maps_in(tensors))
    elif approximate is None:
        raise InputError(
            f"{model_file(source)} corrects the custom operator {operators.approximate}. Give the "
            "run's config with --config, or in Python pass approximate= to load_model"
        )
    if pair is None:
        shapes = operators.shape, export.data_shape
        approximate = as_operator(approximate, *shapes)
        accurate = None if accurate is None else as_operator(accurate, *shapes)
        if (unit := export.data_unit) != 1 and data_unit(approximate.to(device)) != 1:
            approximate, accurate = in_unit(approximate, unit), accurate and in_unit(accurate, unit)
    else:
        approximate, accurate = pair.approximate, pair.accurate
    if surprises:
        log.warning(
            "warning: the medium is unlike those that the model learned from. It has %s. Refine "
            "with --accurate-calls, or compare with --operator accurate.",
            "; and ".join(surprises),
        )
    parts = Parts(tensors, export.accurate_norm, export.network, export.precision)
    cheap = pair.cheap(recipe.base) if pair else approximate
    return Model(
        assemble(recipe, cheap.to(device), parts, chosen.noise_factor),
        approximate.to(device),
        accurate and accurate.to(device),
        Descent.configured(export.settings.solver),
        chosen.weight * factor,
        chosen.steps,
        pair.start_scale if pair else None,
        acoustics,
        export.familiar,
        export.data_unit,
        None if export.is_portable else ACCURATE_WEIGHT * export.accurate_norm**2 / 4,
        bool(surprises),
    )
