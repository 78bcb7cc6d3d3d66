"""Solving a set-up, and measuring how well the image explains the data."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.files.scan import Scan
from opcorr.acoustics.instrument.channels import out_of_order
from opcorr.corrections.arrays import as_batch
from opcorr.corrections.following import Following, follows_noise
from opcorr.corrections.model import Model
from opcorr.corrections.solving import Request, Solution
from opcorr.evaluation.fit import Fit, Verdict, any_noise_sigma
from opcorr.evaluation.metrics import best_scaled_error, relative_error
from opcorr.evaluation.trust import Check
from opcorr.io.frames import Shot
from opcorr.operators.spaces import in_double, norms, per_item
from opcorr.reconstruction.setup import Data, Setup
from opcorr.runtime import Progress

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Solved:
    """One frame. A route that takes no steps has no fit."""

    image: np.ndarray
    weight: float  # lambda
    steps: int
    fit: Fit | None
    check: Check | None


def is_disordered(scan: Scan, frame: np.ndarray) -> bool:
    """Whether the channels are out of order. Around a volume, that cannot be told."""
    return not scan.is_volume and out_of_order(frame, scan.neighbour_lag)


def _data(setup: Setup, shots: list[Shot], frames: np.ndarray) -> Data:
    """Clean some frames, and then divide them by their laser energies."""
    (values, noise), energies = setup.data(frames), list(map(setup.frames.energy, shots))
    values = in_double(values)
    values = values / per_item(values.real.new_tensor(energies), values)
    return Data(values, noise and (lambda index: noise(index) / energies[index]))


def _solutions(
    setup: Setup, data: Tensor, on_step: Callable[[], object]
) -> list[tuple[Solution, Verdict | None]]:
    """Solve a batch. A model that knows its noise goes the way of `Model.reconstruct`."""
    model, options = setup.model, setup.options
    descent = replace(setup.solver.descent, on_step=on_step)
    request = Request(descent, options.weight, options.steps, options.accurate_calls or 0)
    model.check_request(request)
    y = as_batch(data * setup.mask, model.approximate.data_space) / model.data_unit
    numbers = list(range(len(y)))
    if not follows_noise(model):
        return [(own, None) for own in setup.solver.solution(y, numbers, request).apart()]
    roots = None if setup.mask.all() else setup.mask.float()
    is_as_tuned = options.weight is None and options.steps is None and not options.l1
    following = Following(model, model.other_levels, request, None, roots, is_as_tuned)
    solved = following.solved(y, numbers)
    return [(solved[n].solution, solved[n].verdict if is_as_tuned else None) for n in numbers]


def _fit(setup: Setup, frame: np.ndarray, data: Data, index: int, expected: Tensor) -> Fit:
    mask, y, tolerated = setup.mask, data.values[index], setup.model.tolerated
    if not (unit := float((y * mask).abs().max())):
        return Fit(0.0, 0.0, tolerated)
    size, missed = norms(torch.stack([y, expected - y]) * mask / unit).tolist()
    residual = missed / size
    if data.noise:
        noise = data.noise(index) / unit
    else:
        record = y[mask].reshape(int(mask.any(-1).sum()), -1).numpy(force=True) / unit
        noise = any_noise_sigma(record) * record.size**0.5
    scan = None if setup.coarse else setup.scan
    disordered = bool(scan and residual > tolerated and is_disordered(scan, frame))
    return Fit(residual, min(1.0, float(noise / size)), tolerated, disordered, setup.is_strict)


@torch.no_grad()
def solve(
    setup: Setup,
    shots: list[Shot],
    frames: np.ndarray,
    on_step: Callable[[], object] = lambda: None,
) -> list[Solved]:
    """Solve and judge at most `setup.batch` frames, as `setup.frames` gives them."""
    data, model = _data(setup, shots, frames), setup.solver
    solutions, verdicts = zip(*_solutions(setup, data.values, on_step), strict=True)
    images = torch.cat([own.images for own in solutions])
    fits: list[Fit | None] = [None] * len(frames)
    if setup.steps:
        expected = model.method.predict(torch.cat([own.x for own in solutions]))
        for n, own in enumerate(solutions):
            fit = _fit(setup, frames[n], data, n, expected[n] * own.unit[0] * model.data_unit)
            fits[n] = replace(fit, verdict=verdicts[n])
    can_check = setup.options.check and not setup.coarse
    checks = model.check(images, data.values * setup.mask) if can_check else [None] * len(frames)
    each = zip(setup.crop(images), solutions, fits, checks, strict=True)
    return [Solved(x, own.weight, own.steps, fit, check) for x, own, fit, check in each]


def first_fit(setup: Setup) -> Fit | None:
    shots, progress = setup.frames.with_signal[:1], Progress(setup.steps, "a short trial:")
    return solve(setup, shots, setup.frames.example()[None], progress.advance)[0].fit


@torch.no_grad()
def left_out_errors(setup: Setup) -> tuple[float, float]:
    """The errors on left-out detectors of this method, and of a best-scaled back-projection."""
    left_out = setup.left_out()
    baselines = [best_scaled_error(in_double(y), left_out.data) for y in left_out.backprojections]
    if not setup.steps:
        return baselines[0], min(baselines)
    first = setup.frames.with_signal[0]
    data = _data(setup, [first], setup.frames.read(first)[None])
    [(solution, _)] = _solutions(setup, data.values, lambda: None)
    predicted = left_out.predict(solution.x) * solution.unit * setup.frames.energy(first)
    return float(relative_error(predicted, left_out.data)), min(baselines)


def report_check(model: Model, frame: str, result: Check) -> None:
    log.info("%s: true residual %.3f, alignment %.2f", frame, result.residual, result.alignment)
    if result.unfamiliar and model.familiar and not model.is_out_of_range:
        log.warning(
            "warning: %s is outside what the correction learned (its validation images had "
            "residuals up to %.3f and alignments from %.2f). Compare with --operator accurate, or "
            "train on images like yours.",
            frame,
            model.familiar["residual"],
            model.familiar["alignment"],
        )
