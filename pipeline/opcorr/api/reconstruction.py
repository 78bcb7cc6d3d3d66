"""From a file or an array to an image."""

import json
import logging
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from opcorr.acoustics.files.placing import in_place
from opcorr.acoustics.files.scan import ESTIMATED, GIVEN
from opcorr.acoustics.instrument.saved import check_destination
from opcorr.config.loading import checked_options
from opcorr.config.options import PictureOptions, ReconstructOptions, flag, named_files, set_values
from opcorr.config.references import files_of_scan
from opcorr.corrections.model import Model
from opcorr.corrections.with_prior import WithPrior, warn_of_failed
from opcorr.errors import InputError
from opcorr.io.containers import as_source
from opcorr.io.drawing import Display
from opcorr.io.entries import check_size
from opcorr.io.frames import Shot
from opcorr.io.labelled import Labelled
from opcorr.io.outputs import check_format, check_output, write_output
from opcorr.io.ownership import expanded
from opcorr.numerics import own_numerics
from opcorr.reconstruction.choice import choose_setup, open_recording
from opcorr.reconstruction.diagnosis import Diagnosis, flaw_of_record
from opcorr.reconstruction.setup import Setup
from opcorr.reconstruction.solving import Solved, left_out_errors, report_check, solve
from opcorr.runtime import Progress, choose_device, describe_device
from opcorr.scanner_priors.route import as_prior_file, setup_with_prior
from opcorr.solvers.refinement import calls_used
from opcorr.version import __version__

log = logging.getLogger(__name__)

PROGRESS_SECONDS = 5
MAX_LISTED = 4  # values of an option that an output records


@dataclass
class Reconstruction:
    """`image` is [depth, lateral], [frame, depth, lateral] or [frame, wavelength, depth, lateral].

    A volume has [depth, elevation, lateral] in place of [depth, lateral]. The lists have one value
    for each frame, at each wavelength in turn.
    """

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
    wavelength: np.ndarray | None = None  # along that axis: in nm, or indices if the file has no nm
    settings: dict[str, Any] = field(default_factory=dict)  # those given, and those estimated
    # With sound_speed "body" or "map": in m/s at each pixel, and where the data determine that.
    sound_speed: np.ndarray | None = None
    sound_speed_determined: np.ndarray | None = None
    elevation: np.ndarray | None = None  # of a volume's voxel centres
    without_prior: list[int] = field(default_factory=list)  # frames on which it failed its check


def _images(
    setup: Setup, dtype: str, solved: list[Solved], without_prior: list[Shot]
) -> Iterator[np.ndarray]:
    """Each frame's image in turn. What else was found of it is added to the two lists."""
    steps = setup.steps + calls_used(setup.options.accurate_calls or 0) // 2 + 1
    progress = Progress(
        steps * math.ceil(len(setup.frames) / setup.batch), "reconstructing", PROGRESS_SECONDS
    )
    shots, frames = iter(setup.frames.shots), iter(setup.frames)
    while batch := list(islice(shots, setup.batch)):
        records = np.array(list(islice(frames, len(batch))))
        results = solve(setup, batch, records, progress.advance)
        if isinstance(model := setup.solver, WithPrior):
            without_prior += [shot for n, shot in enumerate(batch) if model.failed[n]]
        for frame in results:
            if not np.abs(frame.image).max() <= np.finfo(np.float32).max:
                raise InputError("the image's values are too large for float32; scale the data")
            solved.append(replace(frame, image=np.empty(0)))
            yield frame.image.astype(dtype)
        progress.advance()
        progress.total = progress.done * len(setup.frames) // len(solved)  # steps were a forecast


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.2g}" for value in (min(values), max(values))))


def _summary(result: Reconstruction, setup: Setup, steps: int) -> str:
    if not result.weights:
        return f"{len(setup.frames)} frame(s)"
    source = GIVEN if setup.options.weight is not None else ESTIMATED if setup.coarse else "default"
    return (
        f"{len(setup.frames)} frame(s), lambda {_span(result.weights)} ({source}), {steps} steps\n"
        f"residual {_span(result.residuals)}; noise alone would leave {_span(result.noise)}"
    )


def _briefly(value: Any) -> Any:
    shape = tuple(np.shape(value))
    if math.prod(shape) > MAX_LISTED:
        return f"an array of shape {shape}"
    return value.tolist() if hasattr(value, "tolist") else value


def _settings(setup: Setup) -> dict[str, Any]:
    """What an output records of how it was made."""
    options, frames = setup.options, setup.frames
    flags = {flag(name)[2:]: _briefly(value) for name, value in set_values(options).items()}
    values: dict[str, Any] = {"opcorr_version": __version__, "method": setup.name}
    values["file"] = frames.entry.path.name
    if setup.scan and setup.scan.origins["t0"] == ESTIMATED:
        values["t0"] = setup.scan.timing.t0
    steps = options.steps if setup.model.settling else setup.steps  # None if a test ends them
    values |= {"divided_by_laser_energy": frames.energies is not None, "steps": steps}
    values |= {
        **setup.settled,
        "picture": asdict(_display(setup)),
        "flags": flags,
        "notes": setup.notes.splitlines(),
    }
    return dict(json.loads(json.dumps(values, default=float)))


def _display(setup: Setup) -> Display:
    asked = setup.options.model_dump(include=set(PictureOptions.model_fields), exclude_none=True)
    if any(asked.values()) and "depth" not in setup.coordinates:
        raise InputError("--decibels and --depth-gain are for photoacoustic images")
    return replace(setup.display, **asked)


@own_numerics()
def reconstruct(
    data: str | Path | np.ndarray | Tensor,
    output: str | Path | None = None,
    *,
    device: str = "auto",
    keep_image: bool = True,
    force: bool = False,
    **options: Any,
) -> Reconstruction:
    """What `opcorr reconstruct` does, for a file or an array. Each flag is a keyword.

    `weight` stands for --lambda. Without `keep_image`, frames go to `output` alone, and memory does
    not grow with their number. `force` replaces an output that opcorr did not write.
    """
    if isinstance(model := options.get("prior"), Model):
        with as_prior_file(model) as options["prior"]:
            return reconstruct(
                data, output, device=device, keep_image=keep_image, force=force, **options
            )
    source, chosen = as_source(data), checked_options(ReconstructOptions, options)
    recording = open_recording(expanded(source) if isinstance(source, Path) else source, chosen)
    log.info("%s", recording.describe())
    frames, path = recording.frames, recording.frames.entry.path
    inputs = [*files_of_scan(path), *named_files(chosen)]
    if output is not None:
        check_output(output := expanded(output), inputs, len(frames), force)
    saved = expanded(chosen.save_instrument) if chosen.save_instrument else None
    if saved:
        check_destination(saved, inputs, force)
    choose = setup_with_prior if chosen.prior else choose_setup
    setup = choose(recording, chosen, where := choose_device(device))
    log.info("%s\ncomputing on %s", setup.notes, describe_device(where))

    flaw, diagnosis = flaw_of_record(setup), Diagnosis(recording, setup, where)
    for doubt in [flaw] if flaw else diagnosis.doubts():
        log.warning("warning: %s", doubt)
    if saved and setup.coarse:
        setup.coarse.instrument.save(saved, force)
        log.info("wrote %s", saved)

    solved, without_prior = list[Solved](), list[Shot]()
    dtype = "<c8" if setup.model.approximate.image_space.is_complex else "<f4"
    images = Labelled(
        "image",
        _images(setup, dtype, solved, without_prior),
        frames.stack_axes,
        setup.coordinates,
        extras=setup.maps,
        extra_axes=dict.fromkeys(setup.maps, tuple(setup.coordinates)),
        dtype=dtype,
        wavelengths_nm=frames.chosen_nm,
        settings=_settings(setup),
        display=_display(setup),
    )
    images = in_place(images, recording.motion, frames)
    axes = list(images.coordinates.values())
    shape = tuple(map(len, axes))
    result = Reconstruction(np.zeros((0, *shape), dtype), axes[0], axes[-1], setup.name)
    vars(result).update(setup.maps, elevation=images.coordinates.get("elevation"))
    result.wavelength, result.settings = frames.stack_axes.get("wavelength"), dict(images.settings)
    if output is not None:
        check_format(output, images)
    if keep_image or output is None:
        check_size(path, images.shape)
        result.image = images.collected()
        images = replace(images, frames=result.image.reshape(-1, *shape))
    if output is not None:
        store = recording.store_image if "depth" in setup.coordinates else None
        write_output(output, images, store and partial(store, frames, images), force)

    numbered = list(zip(frames.shots, solved, strict=True))
    for fit, weight in ((frame.fit, frame.weight) for frame in solved if frame.fit):
        result.residuals.append(fit.residual)
        result.noise.append(fit.noise)
        result.weights.append(weight)
    log.info("%s", _summary(result, setup, max(frame.steps for frame in solved)))
    result.without_prior = list(dict.fromkeys(shot.frame for shot in without_prior))
    if without_prior:
        warn_of_failed([frames.name(shot) for shot in without_prior], len(frames), "frames")
    elif chosen.prior:
        log.info("the prior passed its check against total variation on left-out samples")
    fits = {shot: frame.fit for shot, frame in numbered if frame.fit}
    doubtful = frames.shots if flaw else diagnosis.warn_of(fits)
    result.doubtful = list(dict.fromkeys(shot.frame for shot in doubtful))
    for shot, frame in numbered:
        if frame.check:
            report_check(setup.model, frames.name(shot), frame.check)
    if chosen.leave_out:
        errors = result.left_out_error, result.backprojection_error = left_out_errors(setup)
        log.info(
            "left-out detectors: missed by %.3f; by a best-scaled back-projection, %.3f", *errors
        )
    return result
