"""Tuning a learned surrogate for several levels of noise, and comparing it with its rivals."""

import math
from dataclasses import replace

import torch

from opcorr.config.registry import METHODS
from opcorr.corrections.aem import UNWEIGHTED, ErrorModel, error_statistics, noise_sigma_of
from opcorr.corrections.assembly import uncorrected
from opcorr.corrections.surrogate import batched, quick_surrogate
from opcorr.corrections.verdicts import growth
from opcorr.evaluation.trust import LEAST_NOISE, validation_ranges
from opcorr.evaluation.tuning import LEFTOVER_FACTORS, Point, Search
from opcorr.io.schemas import MethodSettings, NoiseLevel, Tuning
from opcorr.io.tensor_files import Tensors, under
from opcorr.operators.spaces import as_real
from opcorr.operators.torch_function import is_linear
from opcorr.runtime import progress_log
from opcorr.solvers.method import Method
from opcorr.training.calls import Calls
from opcorr.training.choice import best_at_a_glance
from opcorr.training.validating import Validator

NOISE_LEVELS = (0.002, 0.01, 0.05)  # as shares of the data's peak
APART = 2.3  # a level nearer than this factor to the stated noise is not tuned
AEM_RANK = 256
BEATEN = 1.1  # times a rival's error
NAMES = {"model": "the model", "uncorrected": "uncorrected", "aem": "AEM"}
# Shares of the allowance: after which tuning ends, and then for each rival and each further level.
TUNING, RIVAL, LEVEL = 0.62, 0.06, 0.07


def _level(search: Search, validator: Validator) -> NoiseLevel:
    chosen, images = search.result(None), search.images
    [method], clean = search.methods(chosen.noise_factor), validator.held_out.data
    familiar = validation_ranges(
        images.descent, method, None, images.y, images.start, search.best_x, chosen, clean
    )
    return NoiseLevel(chosen=chosen, familiar=familiar)


def _rivals(validator: Validator, calls: Calls, is_bounded: bool) -> dict[str, float]:
    """The errors of Ã as it is, and with AEM from the same calls. Each is tuned like the model."""
    cheap, allowance = batched(validator.cheap), validator.allowance
    plain = uncorrected(cheap, is_linear(cheap), validator.domain, 1.0)
    alone = validator.search(plain, lambda own, _: own, is_bounded, allowance.another(RIVAL))
    alone.walk_from(Point(UNWEIGHTED, validator.usual_share))
    errors = as_real(calls.data - torch.cat([plain.predict(x) for x in calls.images.split(16)]))
    if len(errors) < 2:
        return {"uncorrected": alone.error}
    statistics = error_statistics(lambda: [errors], AEM_RANK)
    sigma = float(noise_sigma_of(calls.data, validator.noise))
    aem = validator.search(
        plain,
        lambda own, factor: ErrorModel(own, statistics, factor * sigma),
        is_bounded,
        allowance.another(2 * RIVAL),
    )
    aem.walk_with_weighting(None, alone.best.weight)
    return {"uncorrected": alone.error, "aem": aem.error}


def _guess(known: Point, level: NoiseLevel, validator: Validator) -> Point:
    """Where to begin for the validator's noise, from the best point for another level's."""
    before = level.familiar["noise"]
    if known.factor == UNWEIGHTED:  # an early stop may have hidden that lambda was too small
        weight = known.weight * growth(before, validator.noise) ** 0.75
        return Point(UNWEIGHTED, max(weight, validator.usual_share / 4))
    ratio = validator.noise / before["sigma"]  # weights that follow it take up some of the rise
    factor = min(LEFTOVER_FACTORS, key=lambda own: abs(math.log(own / ratio / known.factor)))
    return Point(factor, known.weight * ratio**0.5)


def _other_levels(
    method: Method, leftover: Tensors, validator: Validator, stated: tuple[Point, NoiseLevel]
) -> tuple[NoiseLevel, ...]:
    found, allowance = {max(validator.noise, LEAST_NOISE): stated}, validator.allowance
    for noise in NOISE_LEVELS[::-1]:
        nearest = min(found, key=lambda known: abs(math.log(known / noise)))
        if allowance.spent > 1 or 1 / APART < noise / nearest < APART:
            continue
        start = _guess(*found[nearest], other := replace(validator, noise=noise))
        # With less noise than stated, a leftover error that did not matter may begin to.
        is_open = noise < validator.noise and start.factor == UNWEIGHTED
        search = other.tuned(method, leftover, allowance.another(LEVEL), None if is_open else start)
        if math.isfinite(search.error):
            found[noise] = search.best, _level(search, other)
    return tuple(level for _, level in found.values())[1:]


@torch.no_grad()
def tuned(tensors: Tensors, validator: Validator, calls: Calls) -> Tuning:
    """`calls` are those that the surrogate was fitted to, apart from its probes."""
    method, leftover = quick_surrogate(validator.cheap, tensors), under("leftover", tensors)
    validator, allowance = validator.affordable(method), validator.allowance
    progress_log.info("tuning lambda on %d validation images", len(validator.held_out.images))
    search = validator.tuned(method, leftover, allowance.used_up(TUNING), best_at_a_glance(tensors))
    is_bounded, stated = not method.is_homogeneous, _level(search, validator)
    errors = {"model": search.error} | _rivals(validator, calls, is_bounded)
    levels = _other_levels(method, leftover, validator, (search.best, stated))
    progress_log.info(
        "mean relative errors on %d validation images, with %g%% noise: %s",
        len(validator.held_out.images),
        100 * validator.noise,
        ", ".join(f"{NAMES[name]} {error:.3g}" for name, error in errors.items()),
    )
    solver = validator.solver
    tuning = Tuning(
        **dict(stated),
        settings=MethodSettings(recipe=METHODS["surrogate"], solver=solver, steps=solver.steps),
        other_levels=levels,
        domain=validator.domain if is_bounded else None,
        validation_errors={name: e for name, e in errors.items() if math.isfinite(e)},
    )
    rival = min(errors, key=errors.__getitem__)
    doubt = f"{NAMES[rival]} did better than the model on validation images. More calls may help"
    return tuning.with_doubts(doubt if errors["model"] > BEATEN * errors[rival] else None)
