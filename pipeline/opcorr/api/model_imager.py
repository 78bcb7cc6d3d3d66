"""Reconstruction by a `Model`: a trained correction, or an operator of the ideal problem."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from opcorr.acoustics.channels import out_of_order
from opcorr.acoustics.timing import Timing
from opcorr.api.imager import FrameResult, Imager, OnStep, every_nth
from opcorr.config.options import ReconstructOptions
from opcorr.corrections.base import Linear
from opcorr.corrections.masked import Masked
from opcorr.evaluation.fit import Fit, noise_sigma
from opcorr.evaluation.metrics import best_scaled_error, relative_error
from opcorr.evaluation.trust import RESIDUAL_MARGIN, Check
from opcorr.io.frames import Frames
from opcorr.model import BATCH, Model
from opcorr.operators.base import operator_norm
from opcorr.operators.weighted import Weighted
from opcorr.solvers.refinement import calls_used
from opcorr.solvers.regularisers import WithL1

log = logging.getLogger(__name__)

Transform = Callable[[np.ndarray], np.ndarray]
BATCH_PIXELS = 2**20
# The residual that each operator's own error leaves on sound data, with room to spare.
TOLERATED = {"accurate": 0.2, "travel_time": 0.4, "approximate": 0.85}
TOLERATED_BY_A_MODEL = 0.25


@dataclass(frozen=True)
class Intake:
    """How a file's frames become a model's data, and which of those data [time, sensor] count."""

    frames: Frames
    prepare: Transform
    used: np.ndarray
    timing: Timing | None = None
    notes: str = ""


@dataclass(frozen=True)
class Framing:
    """How a model's images are cut to the field of view, and where their pixels then lie."""

    coordinates: dict[str, np.ndarray]
    crop: Transform


def _on_part_of_the_data(model: Model, used: np.ndarray) -> Model:
    if used.all():
        return model
    method, mask = model.method, torch.from_numpy(used).float().to(model.approximate.device)
    lipschitz = method.lipschitz
    if isinstance(method, Linear):
        lipschitz = operator_norm(Weighted(method.operator, data_weights=mask)) ** 2
    accurate = model.accurate and Weighted(model.accurate, data_weights=mask)
    return replace(model, method=Masked(method, mask, lipschitz), accurate=accurate)


class ModelImager(Imager):
    def __init__(
        self, name: str, model: Model, intake: Intake, framing: Framing, options: ReconstructOptions
    ) -> None:
        self.name, self.intake, self.framing, self.options = name, intake, framing, options
        self.frames, self.timing, self.coordinates = (
            intake.frames,
            intake.timing,
            framing.coordinates,
        )
        if options.l1:
            regulariser = WithL1(model.descent.regulariser, options.l1)
            model = replace(model, descent=replace(model.descent, regulariser=regulariser))
        self.left_out = every_nth(intake.used.shape[1], options.leave_out)
        self.used = intake.used & ~self.left_out
        self.whole, self.model = model, _on_part_of_the_data(model, self.used)
        usual = (options.accurate_calls and model.refining_weight) or model.weight
        self.weight = usual if options.weight is None else options.weight
        self.solver_steps = options.steps or model.steps
        rows, columns = model.approximate.image_shape
        self.batch = min(max(1, BATCH_PIXELS // (rows * columns)), BATCH)
        self.calls = options.accurate_calls or 0
        self.steps = self.solver_steps + calls_used(self.calls) // 2
        familiar = RESIDUAL_MARGIN * (model.familiar["residual"] if model.familiar else 0.0)
        self.tolerated = TOLERATED.get(name, max(TOLERATED_BY_A_MODEL, min(familiar, 0.85)))
        self.checks: list[Check] = []

    def describe(self) -> str:
        rows, columns = self.model.approximate.image_shape
        work = f"{self.solver_steps} steps"
        work += f", then {calls_used(self.calls)} accurate calls" * bool(self.calls)
        return f"{self.intake.notes}\n{rows} x {columns} pixels, {work}".strip()

    def _solve(self, data: np.ndarray, on_step: OnStep) -> tuple[np.ndarray, np.ndarray]:
        """Images, and the data that the method expects of them, also where none were used."""
        descent, images, expected = replace(self.model.descent, on_step=on_step), [], []
        for x, unit in self.model._solutions(
            data * self.used, descent, self.options.weight, self.solver_steps, True, self.calls
        ):
            with torch.no_grad():
                images.append((x * unit).cpu())
                expected.append((self.whole.method.predict(x) * unit * self.model.data_unit).cpu())
        return torch.cat(images).numpy(), torch.cat(expected).numpy()

    def _fit(self, data: np.ndarray, expected: np.ndarray) -> Fit:
        unit = np.abs(data * self.used).max()
        if not unit:
            return Fit(0.0, 0.0, self.tolerated)
        data, expected = data[self.used] / unit, expected[self.used] / unit
        record = data.reshape(self.used.any(axis=1).sum(), -1)
        size = np.linalg.norm(data)
        residual = float(np.linalg.norm(expected - data) / size)
        noise = min(1.0, float(noise_sigma(record) * np.sqrt(data.size) / size))
        disordered = self.timing is not None and residual > self.tolerated and out_of_order(record)
        return Fit(residual, noise, self.tolerated, disordered)

    def solve(self, frames: np.ndarray, on_step: OnStep) -> list[FrameResult]:
        data = self.intake.prepare(frames)
        images, expected = self._solve(data, on_step)
        if self.options.check:
            self.checks += self.model.check(images, data * self.used)
        solved = zip(self.framing.crop(images), map(self._fit, data, expected), strict=True)
        return [FrameResult(image, fit, self.weight) for image, fit in solved]

    def left_out_errors(self) -> tuple[float, float]:
        data = self.intake.prepare(self.frames.example()[None])
        data /= np.abs(data).max()
        operator = getattr(self.whole.method, "operator", self.whole.approximate)
        back = operator.adjoint(torch.from_numpy(data * self.used).float().to(operator.device))
        wanted = self.intake.used & self.left_out
        predicted, baseline, truth = (
            torch.as_tensor(values * wanted)
            for values in (
                self._solve(data, lambda: None)[1],
                operator.forward(back).cpu().numpy(),
                data,
            )
        )
        return float(relative_error(predicted, truth)), best_scaled_error(baseline, truth)

    def conclude(self) -> None:
        familiar = self.model.familiar
        for frame, result in zip(self.frames.numbers, self.checks, strict=False):
            log.info(
                "frame %d: true residual %.3f, alignment %.2f",
                frame,
                result.residual,
                result.alignment,
            )
            if result.unfamiliar and familiar and not self.model.in_strange_medium:
                log.warning(
                    "warning: frame %d is outside what the correction learned (its validation "
                    "images had residuals up to %.3f and alignments from %.2f). Compare with "
                    "--operator accurate, or train on images like yours.",
                    frame,
                    familiar["residual"],
                    familiar["alignment"],
                )
