"""From a file or an array to an image."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from opcorr.acoustics.files.scan import GIVEN
from opcorr.config.loading import checked_options
from opcorr.config.options import ReconstructOptions, named_files
from opcorr.errors import InputError
from opcorr.io.containers import as_source
from opcorr.io.entries import check_size
from opcorr.io.outputs import Labelled, check_format, check_output, write_output
from opcorr.reconstruction.choice import choose_setup, open_recording
from opcorr.reconstruction.diagnosis import Diagnosis
from opcorr.reconstruction.setup import Setup
from opcorr.reconstruction.solving import Solved, left_out_errors, report_check, solve
from opcorr.runtime import Progress, choose_device, describe_device
from opcorr.solvers.refinement import calls_used

log = logging.getLogger(__name__)

PROGRESS_SECONDS = 5


@dataclass
class Reconstruction:
    """`image` is [depth, lateral], or a stack of that. The lists have one value a frame."""

    image: np.ndarray
    depth: np.ndarray  # of the pixel centres, in m and in the input's own coordinates
    lateral: np.ndarray
    method: str  # the operator, the model, or "backproject"
    residuals: list[float] = field(default_factory=list)
    noise: list[float] = field(default_factory=list)  # the residual that noise alone would leave
    weights: list[float] = field(default_factory=list)
    doubtful: list[int] = field(default_factory=list)  # frames that their image does not explain
    left_out_error: float | None = None
    backprojection_error: float | None = None


def _images(setup: Setup, dtype: str, solved: list[Solved]) -> Iterator[np.ndarray]:
    """Each frame's image in turn. What else was found of it is added to `solved`."""
    steps = setup.steps + calls_used(setup.options.accurate_calls or 0) // 2 + 1
    total = steps * math.ceil(len(setup.frames) / setup.batch)
    progress, frames = Progress(total, "reconstructing", PROGRESS_SECONDS), iter(setup.frames)
    while batch := list(islice(frames, setup.batch)):
        for frame in solve(setup, np.array(batch), progress.advance):
            if not np.abs(frame.image).max() <= np.finfo(np.float32).max:
                raise InputError("the image's values are too large for float32; scale the data")
            solved.append(replace(frame, image=np.empty(0)))
            yield frame.image.astype(dtype)
        progress.advance()


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.2g}" for value in (min(values), max(values))))


def _summary(result: Reconstruction, setup: Setup) -> str:
    if not result.weights:
        return f"{len(setup.frames)} frame(s)"
    source = setup.weight_origin if setup.options.weight is None else GIVEN
    return (
        f"{len(setup.frames)} frame(s), lambda {_span(result.weights)} ({source})\n"
        f"residual {_span(result.residuals)}; noise alone would leave {_span(result.noise)}"
    )


def reconstruct(
    data: str | Path | np.ndarray | Tensor,
    output: str | Path | None = None,
    *,
    device: str = "auto",
    keep_image: bool = True,
    **options: Any,
) -> Reconstruction:
    """What `opcorr reconstruct` does, for a file or an array. Each flag is a keyword.

    `weight` stands for --lambda. Without `keep_image`, frames go to `output` alone, and memory does
    not grow with their number.
    """
    source, chosen = as_source(data), checked_options(ReconstructOptions, options)
    recording = open_recording(source, chosen)
    log.info("%s", recording.describe())
    frames, path = recording.frames, recording.frames.entry.path
    if output is not None:
        check_output(Path(output), [path, *named_files(chosen)], len(frames))
    setup = choose_setup(recording, chosen, where := choose_device(device))
    log.info("%s\ncomputing on %s", setup.notes, describe_device(where))

    solved, axes = list[Solved](), list(setup.coordinates.values())
    dtype = "<c8" if setup.model.approximate.image_space.is_complex else "<f4"
    count, shape = len(frames) if frames.stacked else None, tuple(map(len, axes))
    images = Labelled("image", _images(setup, dtype, solved), count, setup.coordinates, dtype=dtype)
    result = Reconstruction(np.zeros((0, *shape), dtype), axes[0], axes[-1], setup.name)
    if output is not None:
        check_format(Path(output), images)
    if keep_image or output is None:
        check_size(path, images.shape)
        result.image = images.collected()
        images = replace(images, frames=result.image.reshape(-1, *shape))
    if output is not None:
        write_output(Path(output), images)

    numbered = list(zip(frames.numbers, solved, strict=True))
    for fit, weight in ((frame.fit, frame.weight) for frame in solved if frame.fit):
        result.residuals.append(fit.residual)
        result.noise.append(fit.noise)
        result.weights.append(weight)
    log.info("%s", _summary(result, setup))
    diagnosis = Diagnosis(recording, chosen, setup, partial(choose_setup, device=where))
    result.doubtful = diagnosis.warn_of({n: frame.fit for n, frame in numbered if frame.fit})
    for number, frame in numbered:
        if frame.check:
            report_check(setup.model, number, frame.check)
    if chosen.leave_out:
        errors = result.left_out_error, result.backprojection_error = left_out_errors(setup)
        log.info(
            "left-out detectors: missed by %.3f; by a best-scaled back-projection, %.3f", *errors
        )
    return result
