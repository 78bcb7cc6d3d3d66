"""Reconstruction by a `Model`: a trained correction, or an operator of the ideal problem."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from opcorr.api.imager import FrameResult, Imager, OnStep
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.evaluation.metrics import best_scaled_error, relative_error
from opcorr.evaluation.trust import Check
from opcorr.io.frames import Frames
from opcorr.model import BATCH, Array, Model
from opcorr.operators.weighted import Weighted
from opcorr.solvers.amplitude import PROBE_STEPS
from opcorr.solvers.regularisers import WithL1

log = logging.getLogger(__name__)

Transform = Callable[[np.ndarray], np.ndarray]
BATCH_PIXELS = 2**20


@dataclass
class ModelImager(Imager):
    name: str
    model: Model
    frames: Frames
    coordinates: dict[str, np.ndarray]
    options: ReconstructOptions
    prepare: Transform  # from the file's frames to the model's data
    crop: Transform  # from the model's images to the field of view
    left_out: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))

    def __post_init__(self) -> None:
        model, options = self.model, self.options
        if options.l1:
            regulariser = WithL1(model.descent.regulariser, options.l1)
            self.model = replace(model, descent=replace(model.descent, regulariser=regulariser))
        self.weight = model.weight if options.weight is None else options.weight
        self.solver_steps = options.steps or model.steps
        rows, columns = model.approximate.image_shape
        self.batch = min(max(1, BATCH_PIXELS // (rows * columns)), BATCH)
        self.steps = self.solver_steps + min(self.model.steps, PROBE_STEPS)
        self.checks: list[Check] = []
        self.example = self.frames.example()

    def describe(self) -> str:
        rows, columns = self.model.approximate.image_shape
        return f"{rows} x {columns} pixels, {self.solver_steps} steps"

    def _used(self, data: np.ndarray) -> np.ndarray:
        """With zeros for whatever the operator leaves out."""
        operator = self.model.approximate
        return (
            data * operator.data_weights.cpu().numpy() if isinstance(operator, Weighted) else data
        )

    def images(self, data: Array, on_step: OnStep = lambda: None) -> Array:
        model = replace(self.model, descent=replace(self.model.descent, on_step=on_step))
        return model.reconstruct(data, weight=self.weight, steps=self.solver_steps)

    def solve(self, frames: np.ndarray, on_step: OnStep) -> list[FrameResult]:
        data = self._used(self.prepare(frames))
        images = self.images(data, on_step)
        if self.options.check:
            self.checks += self.model.check(images, data)
        residuals = relative_error(*map(torch.from_numpy, (self.model.predict(images, data), data)))
        solved = zip(self.crop(images), residuals.tolist(), strict=True)
        return [FrameResult(image, residual, self.weight) for image, residual in solved]

    def left_out_errors(self) -> tuple[float, float]:
        masked = getattr(self.model.method, "operator", None)
        if not isinstance(masked, Weighted):
            raise InputError("--leave-out goes with an operator: a model needs all its sensors")
        frame = self.prepare(self.example[None])
        data = torch.from_numpy(frame / np.abs(frame).max()).float().to(masked.device)
        used = data * masked.data_weights
        rows = masked.data_weights.amax(1, keepdim=True)
        predicted, back = (
            (rows * masked.operator.forward(image))[:, :, self.left_out]
            for image in (self.images(used), masked.adjoint(used))
        )
        truth = (rows * data)[:, :, self.left_out]
        return float(relative_error(predicted, truth)), best_scaled_error(back, truth)

    def conclude(self) -> None:
        familiar = self.model.familiar
        for frame, result in enumerate(self.checks):
            log.info(
                "frame %d: true residual %.3f, alignment %.2f",
                frame,
                result.residual,
                result.alignment,
            )
            if result.unfamiliar and familiar:
                log.warning(
                    "warning: frame %d is outside what the correction learned (its validation "
                    "images had residuals up to %.3f and alignments from %.2f). Compare with "
                    "--operator accurate, or train on images like yours.",
                    frame,
                    familiar["residual"],
                    familiar["alignment"],
                )
