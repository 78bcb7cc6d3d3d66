"""Reconstruction from Python: a trained model, or a plain operator."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.pair import configured_acoustics
from opcorr.config.findings import Export, Familiar
from opcorr.config.registry import PAIRS, resolve
from opcorr.corrections.assembly import Parts, assemble
from opcorr.corrections.base import Method
from opcorr.errors import InputError
from opcorr.evaluation.trust import Check, check
from opcorr.io.entries import complex_refusal
from opcorr.io.tensor_files import load_tensors, under
from opcorr.operators.base import Operator
from opcorr.operators.external import as_operator, data_unit, in_unit
from opcorr.solvers.amplitude import probe_peak, unit_of
from opcorr.solvers.descent import Descent, start_image
from opcorr.solvers.regularisers import Regulariser

if TYPE_CHECKING:
    from deepinv.physics import Physics

Array = TypeVar("Array", np.ndarray, Tensor)
SHIPPED = Path(__file__).parent / "models"
BATCH = 16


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
        weight: float,
        steps: int,
        rescale: bool = True,
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For a batch at a time: the solver's images, and the factor to the data's unit."""
        for index, frames in enumerate(self._data(data).split(BATCH)):
            unit = self._unit(frames) if rescale else frames.new_ones(1)
            y = (frames / unit).float()
            last = descent.solve(self.method, y, self.start(y), weight, steps)
            # A network's bias must not paint anything where there is no signal.
            has_signal = frames.any(dim=(1, 2))
            if (diverged := last.diverged & has_signal).any():
                frame = index * BATCH + int(diverged.int().argmax())
                raise InputError(f"frame {frame} diverged; raise lambda or take fewer steps")
            yield last.x * has_signal[:, None, None], unit

    @torch.no_grad()
    def reconstruct(
        self,
        data: Array,
        *,
        weight: float | None = None,
        steps: int | None = None,
        regulariser: Regulariser | None = None,
        rescale: bool = True,
    ) -> Array:
        """Images from data [time, sensor] or [batch, time, sensor], as NumPy or torch, like `data`.

        `weight` is lambda. With `rescale`, each frame is solved at the amplitude that the model
        was tuned on and then scaled back, so the data's unit does not matter.
        """
        weight, steps = (
            self.weight if weight is None else weight,
            self.steps if steps is None else steps,
        )
        if not 0 <= weight < np.inf or steps < 0:
            raise InputError(
                f"lambda ({weight}) and steps ({steps}) must be finite and not negative"
            )
        descent = self.descent
        if regulariser is not None:
            descent = replace(descent, regulariser=regulariser, step_size=None)
        solved = self._solutions(data, descent, weight, steps, rescale)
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
        return checks

    def as_deepinv(self) -> "Physics":
        """The correction as a deepinv `Physics` on [batch, 1, rows, columns]."""
        try:
            from opcorr.corrections.deepinv_adapter import CorrectedPhysics
        except ImportError as error:
            raise InputError(f"this needs the extra opcorr[deepinv]: {error}") from error
        return CorrectedPhysics(self.method)


def load_model(
    source: str | Path,
    *,
    approximate: Any = None,
    accurate: Any = None,
    device: str | torch.device = "cpu",
) -> Model:
    """Load `balls`, `vessels`, or a file from a run's models/ folder.

    A model file never makes opcorr import code. So for a custom pair, pass its `approximate`
    operator, and the `accurate` one if you want to `check`.
    """
    shipped = {file.stem: file for file in sorted(SHIPPED.glob("*.safetensors"))}
    path = shipped.get(source, Path(source)) if isinstance(source, str) else source
    if not path.exists():
        raise InputError(
            f"no model {source}; give {', '.join(shipped)} or the path of a model file"
        )
    tensors, record = load_tensors(path)
    if record.get("kind") != "export":
        raise InputError(f"{path} is no finished model; use a file in results/<name>/models/")
    export = Export.model_validate(record)
    operators, chosen = export.operators, export.chosen
    maps = {name: values.numpy() for name, values in under("maps", tensors).items()}
    start_scale = None
    if operators.pair != "custom":
        pair = resolve(PAIRS[operators.pair])(operators, maps)
        approximate, accurate, start_scale = pair.approximate, pair.accurate, pair.start_scale
    elif approximate is None:
        raise InputError(
            f"{path} corrects the custom operator {operators.approximate}. Give the run's "
            "config with --config, or in Python pass approximate= to load_model"
        )
    shapes = operators.shape, export.data_shape
    approximate = as_operator(approximate, *shapes).to(device)
    accurate = None if accurate is None else as_operator(accurate, *shapes).to(device)
    if (unit := export.data_unit) != 1 and data_unit(approximate) != 1:
        approximate, accurate = in_unit(approximate, unit), accurate and in_unit(accurate, unit)
    parts = Parts(tensors, export.accurate_norm, export.network, export.precision)
    return Model(
        assemble(export.settings.recipe, approximate, parts, chosen.noise_factor),
        approximate,
        accurate,
        Descent.configured(export.settings.solver),
        chosen.weight,
        chosen.steps,
        start_scale,
        configured_acoustics(operators, maps) if operators.pair == "photoacoustic" else None,
        export.familiar,
        unit,
    )
