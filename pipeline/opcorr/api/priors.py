"""Learning a prior in one call, with the code of the workflow's stages."""

import logging
import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from opcorr.api.examples import checked_data, checked_images
from opcorr.config.fields import Real, Section, Shape, Whole
from opcorr.config.loading import validated
from opcorr.config.options import Effort
from opcorr.config.pairs import PairSettings
from opcorr.config.registry import METHODS
from opcorr.corrections.aem import UNWEIGHTED
from opcorr.corrections.assembly import uncorrected
from opcorr.corrections.exports import model_from
from opcorr.corrections.model import Model
from opcorr.corrections.prior_stages import Stages
from opcorr.corrections.stored import Stored
from opcorr.corrections.with_prior import WithPrior
from opcorr.errors import InputError
from opcorr.evaluation.trust import validation_ranges
from opcorr.evaluation.tuning import Point
from opcorr.io.ownership import check_replaceable, expanded
from opcorr.io.schemas import Export, MethodSettings
from opcorr.numerics import own_numerics
from opcorr.operators.base import Operator
from opcorr.operators.bounds import Bounds
from opcorr.operators.external import as_operator, data_unit, in_unit
from opcorr.operators.measures import signature
from opcorr.operators.pairs import Pair
from opcorr.operators.spaces import Space
from opcorr.operators.torch_function import is_linear
from opcorr.runtime import choose_device, progress_log, showing_progress
from opcorr.solvers.bounded import domain_around
from opcorr.solvers.convergence import check_cheap
from opcorr.training.calls import Calls
from opcorr.training.prior_lessons import (
    FEWEST_IMAGES,
    lessons_of,
    simulated,
    untrained_for,
    usual_count,
    varied,
    with_familiar,
)
from opcorr.training.priors import trained
from opcorr.training.validating import Validator, solver_for

log = logging.getLogger(__name__)

HELD_OUT, MOST_HELD_OUT = 8, 16  # one image in so many, and their number
SOLVING_SECONDS = 100  # at an effort of 1, fewer images are taken if solving would last longer


class _Keywords(Section):
    noise: Real = Field(0.01, ge=0, le=1)
    effort: Effort = 1.0
    seed: Whole = Field(0, ge=0)
    data_shape: Shape | None = None


def _cheap(
    operator: Any, space: Space, seen: Bounds, shape: Shape | None
) -> tuple[Operator, float]:
    """In a unit that suits float32, and that unit."""
    cheap = as_operator(
        operator, space, shape, name=f"the operator, on {space} images", bounds=seen
    )
    return in_unit(cheap, unit := data_unit(cheap)), unit


def _with_total_variation(
    cheap: Operator, unit: float, images: Tensor, held_out: Calls, seen: Bounds, asked: _Keywords
) -> Model:
    """A model of a bare operator, whose lambda and stop suit the held-out images."""
    space, linear = cheap.image_space, is_linear(cheap)
    solver = solver_for(images, "none" if space.is_complex or seen.low < 0 else "nonnegative")
    domain = domain_around(images, None, solver.constraint)
    method = uncorrected(cheap, linear, domain, 1.0)
    validator = Validator(cheap, held_out, solver, domain, asked.noise, asked.seed)
    progress_log.info("tuning total variation on %d held-out images", len(held_out.images))
    search = validator.search(method, lambda own, _: own, not linear, lambda: False)
    search.walk_from(Point(UNWEIGHTED, validator.usual_share))
    chosen, tried = search.result(None), search.images
    export = Export(
        settings=MethodSettings(recipe=METHODS["uncorrected"], solver=solver, steps=solver.steps),
        chosen=chosen,
        familiar=validation_ranges(
            tried.descent, method, None, tried.y, tried.start, search.best_x, chosen, held_out.data
        ),
        domain=None if linear else domain,
        operators=PairSettings(
            pair="custom",
            approximate="given to learn_prior",
            image_shape=space.shape,
            data_shape=asked.data_shape,
            complex_images=space.is_complex,
            bounds=seen,
        ),
        accurate_norm=method.lipschitz**0.5,
        data_shape=cheap.data_shape,
        complex_data=cheap.data_space.is_complex,
        data_unit=unit,
        signature=signature(cheap),
        is_linear=linear,
    )
    absent = as_operator(None, space, cheap.data_shape, like=cheap)
    model = model_from(export, {}, Pair(absent, cheap), cheap.device)
    model.accurate = None
    return model


def _affordable(model: Model, images: Tensor, effort: float) -> int:
    """How many images to train on. Time limits that in powers of two, so that runs repeat."""
    y, costs = model.method.predict(x := images[:16]), []
    for _ in range(3):
        began = time.perf_counter()
        model.method.gradient(x, y).sum().item()
        costs.append((time.perf_counter() - began) / len(x))
    affordable = effort * SOLVING_SECONDS / (model.steps * min(costs) + 1e-9)
    return min(
        usual_count(x[0].numel(), effort), 2 ** int(math.log2(max(affordable, FEWEST_IMAGES)))
    )


def _trained_for(
    plain: Model, images: Tensor, data: Tensor | None, held: int, asked: _Keywords
) -> Stages:
    """The first so many images are held out. Without their `data`, the model simulates them."""
    rng, count = np.random.default_rng(asked.seed), _affordable(plain, images, asked.effort)
    if data is None:
        images = torch.cat([images[:held], varied(plain, images[held:], count, rng)])
    pairs = Calls.of(images, simulated(plain, images, rng) if data is None else data)
    unseen, training = pairs.where(slice(held)), pairs.where(slice(held, held + count))
    progress_log.info("learning a prior from %d images", len(training.images))
    lessons = lessons_of(plain, unseen, training, asked.noise, rng)
    stages = untrained_for(plain, pairs.data)
    stages = trained(stages, lessons, asked.seed, asked.effort, corrects=data is not None)
    if data is None and plain.stored and plain.stored.export.settings.recipe.learns:
        return stages  # its own data lack its errors, which the user's will show
    return with_familiar(stages, plain, unseen, asked.noise, rng)


@torch.no_grad()
def _for_operator(operator: Any, images: Any, data: Any, device: str, asked: _Keywords) -> Model:
    stack, kept, seen = checked_images(images)
    space = Space(tuple(stack.shape[1:]), stack.is_complex())
    if isinstance(operator, Model):
        plain = operator.plain if isinstance(operator, WithPrior) else operator
        cheap, unit = plain.approximate, plain.data_unit
        if space.shape != cheap.image_shape or space.is_complex > cheap.image_space.is_complex:
            raise InputError(f"images: they are {space}, but the model's are {cheap.image_space}")
    else:
        cheap, unit = _cheap(operator, space, seen, asked.data_shape)
        check_cheap("the operator", cheap.to(choose_device(device)))
    order = torch.from_numpy(np.random.default_rng(asked.seed).permutation(len(stack)))
    stack = stack[order].to(cheap.device, cheap.image_space.dtype)
    if data is not None:
        data = checked_data(data, kept, cheap.data_space, unit)[order].to(cheap.device)
    held = int(np.clip(len(stack) // HELD_OUT, 1, MOST_HELD_OUT))
    if not isinstance(operator, Model):
        calls = Calls.of(stack[:held], cheap.forward(stack[:held]) if data is None else data[:held])
        plain = _with_total_variation(cheap, unit, stack, calls, seen, asked)
    stages = _trained_for(plain, stack, data, held, asked)
    if doubt := stages.facts.doubt:
        log.warning("warning: %s.", doubt)
    model = WithPrior.of(plain, stages)
    if stored := plain.stored:
        export = stored.export.model_copy(update={"prior": stages.facts})
        model.stored = Stored(export, stored.tensors | stages.tensors())
    return model


@own_numerics()
@showing_progress()
def learn_prior(
    operator: Any,
    /,
    images: Any = "vessels",
    *,
    noise: float | None = None,
    data: np.ndarray | Tensor | None = None,
    effort: float = 1.0,
    seed: int = 0,
    device: str | torch.device | None = None,
    output: str | Path | None = None,
    force: bool = False,
    **flags: Any,
) -> Model:
    """A model that reconstructs with a prior that it has learned from `images`.

    `operator` is anything that a factory may return, or a model. `images` are then a stack on its
    grid, and `noise` is that of the data to come, as a share of their peak (0.01). With each
    image's true `data`, the prior also learns to undo the operator's errors.

    `operator` may also be a scan: a file, or an array with flags as for `reconstruct`. The prior is
    then for that scan's detectors, instrument and noise, and `images` may also be a generator's
    name or a path.

    `effort` multiplies the time spent. `output` is a file to save the model in.
    """
    is_array = isinstance(operator, np.ndarray | Tensor)  # a scan, or else a matrix
    has_flags = any(name != "data_shape" for name in flags)
    if isinstance(operator, str | os.PathLike) or (
        is_array and (has_flags or isinstance(images, str))
    ):
        from opcorr.api.scanner_prior import scanner_prior  # with the acoustics

        if noise is not None or data is not None:
            raise InputError("a scan brings its own noise and data; leave out noise= and data=")
        flags |= {"images": images, "effort": effort, "seed": seed}
        return scanner_prior(operator, output, str(device or "auto"), force, flags)
    stated = {"effort": effort, "seed": seed} | ({} if noise is None else {"noise": noise})
    asked = validated(_Keywords, stated | flags)
    if output is not None:
        check_replaceable(expanded(output), [], force)
    model = _for_operator(operator, images, data, str(device or "cpu"), asked)
    if output is not None:
        model.save(output, force)
    return model
