"""All that solving a scan needs to know, whichever route settled it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.files.scan import Scan
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.calibration.left_out import every_nth
from opcorr.config.fields import sides
from opcorr.config.options import ReconstructOptions
from opcorr.corrections.model import Model
from opcorr.corrections.solving import BATCH
from opcorr.io.drawing import Display
from opcorr.io.frames import Frames
from opcorr.operators.spaces import in_single, scales
from opcorr.reconstruction.coarse import CoarseScan
from opcorr.solvers.refinement import calls_used

BATCH_PIXELS = 2**20


class Data(NamedTuple):
    """A batch of frames, cleaned, as the model takes them."""

    values: Tensor
    noise: Callable[[int], float] | None = None  # its norm in one of them; None is white


class HeldBack(NamedTuple):
    """The detectors that are kept from the solver, in the first frame."""

    data: Tensor
    predict: Callable[[Tensor], Tensor]  # from the solver's image
    backprojections: list[Tensor]  # what plain back-projections predict, at any scale


@dataclass(frozen=True, kw_only=True)
class Setup:
    name: str  # for the output; nothing is decided by it
    options: ReconstructOptions
    frames: Frames
    data: Callable[[np.ndarray], Data]
    mask: Tensor  # which of a frame's data count
    model: Model
    coordinates: dict[str, np.ndarray]  # along each axis of a cropped image
    crop: Callable[[Tensor], np.ndarray]
    notes: str  # what was settled, and how
    left_out: Callable[[], HeldBack]
    batch: int = 1  # frames that are solved together
    settled: Mapping[str, Any] = field(default_factory=dict)  # values that the output records
    coarse: CoarseScan | None = None  # of a real scanner, with its instrument
    scanner: Scanner | None = None  # of that route
    display: Display = field(default_factory=Display)  # for a picture, unless the options say
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)  # learned; on the image's pixels
    # For diagnosis.
    doubts: list[str] = field(default_factory=list)  # the route's own
    scan: Scan | None = None  # if the frames are records of sound
    is_strict: bool = False  # as for a `Fit`

    @property
    def steps(self) -> int:
        return self.options.steps or self.model.steps

    @cached_property
    def solver(self) -> Model:
        """The model on the data that count, with any L1 term of the user's, and in one unit."""
        model = self.model if self.mask.all() else self.model.masked(self.mask.float())
        descent = model.descent
        model = replace(model, descent=replace(descent, l1=descent.l1 + (self.options.l1 or 0)))
        if model.unit:
            return model
        example = self.data(self.frames.example()[None]).values * self.mask
        return model.in_unit_of(example / self.frames.energy(self.frames.with_signal[0]))


def masked_setup(
    model: Model,
    options: ReconstructOptions,
    frames: Frames,
    data: Callable[[np.ndarray], np.ndarray],
    mask: np.ndarray,
    crop: Callable[[np.ndarray], np.ndarray],
    **more: Any,
) -> Setup:
    """Set up a model whose detectors are fixed, so that left-out ones go into the mask."""
    held, space = every_nth(mask.shape[-1], options.leave_out), model.approximate.image_space
    device = model.approximate.device
    kept, wanted = (torch.from_numpy(mask & part).to(device) for part in (~held, held))

    def on_device(batch: np.ndarray) -> Data:
        return Data(torch.from_numpy(np.ascontiguousarray(data(batch))).to(device))

    def left_out() -> HeldBack:
        operator = getattr(model.method, "operator", model.approximate)
        y = on_device(frames.example()[None]).values
        echo = operator.forward(operator.adjoint(in_single(y * kept / scales(y))))
        return HeldBack(
            y * wanted / model.data_unit,
            lambda x: model.method.predict(x) * wanted,
            [echo * wanted],
        )

    work = f"{sides(space.shape)} pixels"
    if options.accurate_calls:
        work += f", then {calls_used(options.accurate_calls)} accurate calls"
    more["notes"] = f"{more.get('notes', '')}\n{work}".strip()
    more |= {"left_out": left_out, "batch": min(max(1, BATCH_PIXELS // space.size), BATCH)}
    more["crop"] = lambda images: crop(images.numpy(force=True))
    return Setup(model=model, options=options, frames=frames, data=on_device, mask=kept, **more)
