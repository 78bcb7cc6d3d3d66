"""From a file to an image."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.acoustics.files.measurements import read_recording
from opcorr.api.choice import choose_imager
from opcorr.api.diagnosis import Diagnosis
from opcorr.api.imager import Imager
from opcorr.config.loading import checked_options
from opcorr.config.options import ReconstructOptions, named_files
from opcorr.errors import InputError
from opcorr.evaluation.fit import Fit
from opcorr.io.entries import check_size
from opcorr.io.outputs import Labelled, check_output, write_output
from opcorr.progress import Progress
from opcorr.runtime import choose_device, describe_device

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


def _images(imager: Imager, result: Reconstruction, fits: list[Fit]) -> Iterator[np.ndarray]:
    total = imager.steps * math.ceil(len(imager.frames) / imager.batch)
    progress, frames = Progress(total, "reconstructing", PROGRESS_SECONDS), iter(imager.frames)
    while batch := list(islice(frames, imager.batch)):
        for solved in imager.solve(np.array(batch), progress.advance):
            fits += [solved.fit] if solved.fit else []
            result.weights += [] if solved.weight is None else [solved.weight]
            if not np.abs(solved.image).max() <= np.finfo(np.float32).max:
                raise InputError("the image's values are too large for float32; scale the data")
            yield solved.image.astype(np.float32)


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.2g}" for value in (min(values), max(values))))


def _summary(result: Reconstruction, count: int, options: ReconstructOptions) -> str:
    if not result.weights:
        return f"{count} frame(s)"
    unless_given = "estimated" if result.method == "scanner" else "default"
    source = unless_given if options.weight is None else "given"
    return (
        f"{count} frame(s), lambda {_span(result.weights)} ({source})\n"
        f"residual {_span(result.residuals)}; noise alone would leave {_span(result.noise)}"
    )


def reconstruct(
    data: str | Path,
    output: str | Path | None = None,
    *,
    device: str = "auto",
    keep_image: bool = True,
    **options: Any,
) -> Reconstruction:
    """What `opcorr reconstruct` does. Each flag is a keyword, and `weight` stands for --lambda.

    Without `keep_image`, frames go to `output` alone, and memory does not grow with their number.
    """
    path, chosen = Path(data), checked_options(ReconstructOptions, options)
    recording = read_recording(path, chosen, geometry=chosen.config is None)
    log.info("%s", recording.describe())
    frames = recording.frames.select(chosen.frame, chosen.wavelength)
    if output is not None:
        check_output(Path(output), [path, *named_files(chosen)], len(frames))
    recording, where = replace(recording, frames=frames), choose_device(device)
    imager, fits = choose_imager(recording, chosen, where), list[Fit]()
    log.info("%s\ncomputing on %s", imager.describe(), describe_device(where))
    rows, columns = imager.coordinates.values()
    result = Reconstruction(
        np.zeros((0, len(rows), len(columns)), np.float32), rows, columns, imager.name
    )
    count = len(frames) if frames.stacked else None
    images = Labelled("image", _images(imager, result, fits), count, imager.coordinates)
    if keep_image or output is None:
        check_size(path, images.shape)
        result.image = images.collected()
        images = replace(images, frames=result.image.reshape(-1, len(rows), len(columns)))
    if output is not None:
        write_output(Path(output), images)
    result.residuals, result.noise = [fit.residual for fit in fits], [fit.noise for fit in fits]
    log.info("%s", _summary(result, len(frames), chosen))
    diagnosis = Diagnosis(recording, chosen, imager, partial(choose_imager, device=where))
    result.doubtful = diagnosis.warn_of(dict(zip(frames.numbers, fits, strict=False)))
    imager.conclude()
    if chosen.leave_out:
        errors = result.left_out_error, result.backprojection_error = imager.left_out_errors()
        log.info(
            "left-out detectors: missed by %.3f; by a best-scaled back-projection, %.3f", *errors
        )
    return result
