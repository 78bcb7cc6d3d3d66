"""Learning a surrogate in one call, with the code of the workflow's stages."""

import logging
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opcorr.config.fields import IMAGE_AXES, Shape
from opcorr.config.loading import validated
from opcorr.config.pairs import PairSettings
from opcorr.config.registry import METHODS
from opcorr.config.settings import Config
from opcorr.corrections.exports import model_from
from opcorr.corrections.model import Model
from opcorr.corrections.surrogate import surrogate
from opcorr.errors import InputError
from opcorr.evaluation.trust import validation_ranges
from opcorr.evaluation.tuning import Search, Validation
from opcorr.io.containers import as_source
from opcorr.io.schemas import Behaviour, Export, ForwardErrors, MethodSettings, Tuning
from opcorr.io.tensor_files import Tensors, nest
from opcorr.numerics import own_numerics
from opcorr.operators.calling import as_tensor, has_adjoint
from opcorr.operators.external import as_operator, data_unit, in_unit
from opcorr.operators.measures import check_adjoint, signature
from opcorr.operators.pairs import Pair
from opcorr.operators.remembered import Remembered
from opcorr.operators.spaces import Space, peaks, with_noise
from opcorr.solvers.descent import Descent, start_image
from opcorr.solvers.regularisers import CONSTRAINTS
from opcorr.training.calls import (
    Calls,
    behaviour_of,
    first_inputs,
    held_out_count,
    joined,
    later_inputs,
    round_share,
)
from opcorr.training.fitting import Fitting, fit_surrogate

log = logging.getLogger(__name__)

RELATIVE_LAMBDAS = np.logspace(-7, -1, 13)  # for an operator of norm 1, and images that peak at 1
MAX_HELD_OUT = 16
MAX_PIXELS = 2**22  # of an image; the inputs of 256 calls then take 4 GB


def _images(images: Any) -> Tensor:
    values = as_source(images)
    if isinstance(values, Path) or values.ndim - 1 not in IMAGE_AXES or len(values) < 2:
        raise InputError(
            "images must be an array [count, *shape] of two or more, with 1 to 3 axes each"
        )
    if (pixels := values[0].size) > MAX_PIXELS:
        raise InputError(f"each image has {pixels:,} pixels, past learn's limit of {MAX_PIXELS:,}")
    if not (stack := as_tensor(values)).isfinite().all() or not peaks(stack).all():
        raise InputError(
            f"each image must be finite, and not all zero; these are {len(stack)} of "
            f"shape {list(stack.shape[1:])}"
        )
    return stack


def _fitted(
    pair: Pair, call: Remembered, images: Tensor, config: Config, rng: np.random.Generator
) -> tuple[Tensors, ForwardErrors, Calls]:
    budget, horizons = config.training.accurate_calls, config.training.horizons
    count = held_out_count(budget, min(MAX_HELD_OUT, max(1, len(images) // 4)))
    unseen, images = images[:count], images[count:]
    behaviour = (
        Behaviour(is_linear=True) if has_adjoint(pair.accurate) else behaviour_of(call, images)
    )
    budget -= count + behaviour.calls
    constraint, cheap = CONSTRAINTS[config.solver.constraint], pair.approximate
    share, is_linear = round_share(budget, 0, len(horizons)), bool(behaviour.is_linear)
    x, is_probe = first_inputs(images, share, is_linear, constraint, rng)
    rounds = [Calls(x, call(x), is_probe)]  # first, as probes show best whether a cache is stale
    held_out = Calls.of(unseen, call(unseen))
    tensors: Tensors = {}
    for number, horizon in enumerate([0, *horizons]):
        if number:
            share = round_share(budget, number, len(horizons))
            x = later_inputs(cheap, tensors, rounds[0], constraint, share, horizon, rng)
            x = call.as_before(x, rounds[-1].data)
            rounds.append(Calls.of(x, call(x)))
        fitting = Fitting(cheap, joined(rounds), held_out, behaviour)
        tensors, errors = fit_surrogate(fitting, tensors, int(rng.integers(2**32)))
    return tensors, errors, held_out


def _tuned(
    pair: Pair, tensors: Tensors, held_out: Calls, config: Config, rng: np.random.Generator
) -> Tuning:
    method, truth = surrogate(pair.approximate, tensors), held_out.images
    peak = float(peaks(truth).median())
    lambdas = list(method.lipschitz * peak * RELATIVE_LAMBDAS)
    solver = config.solver.model_copy(
        update={"delta": config.solver.delta * peak, "lambdas": lambdas}
    )
    descent = Descent.configured(solver, truth.ndim - 1)
    y = with_noise(held_out.data, config.data.noise, rng)
    start = start_image(pair.approximate, y, None, descent.constraint)
    search = Search(Validation(descent, y, start, truth, solver.steps), lambda _: [method])
    chosen = search.chosen(lambdas)
    return Tuning(
        settings=MethodSettings(recipe=METHODS["surrogate"], solver=solver, steps=solver.steps),
        chosen=chosen,
        familiar=validation_ranges(descent, method, None, y, start, search.best_x, chosen),
    )


@own_numerics()
def learn(
    accurate: Any,
    approximate: Any,
    images: np.ndarray | Tensor,
    calls: int = 256,
    *,
    noise: float = 0.01,
    data_shape: Shape | None = None,
    cache: str | Path | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> Model:
    """A surrogate of `accurate`, from at most `calls` forward calls on and around `images`.

    Each operator is anything that a factory may return, and `accurate` may be a bare function of
    one image. Lambda is tuned for data with this `noise`, as a share of their peak. The answers
    are kept in the folder `cache`, and serve again if a few repeated calls show no change.
    An image may have up to 2**22 pixels.
    """
    stack = _images(images).to(device)
    is_signed = stack.is_complex() or bool(stack.min() < 0)
    keys = {
        "training.accurate_calls": "calls",
        "data.noise": "noise",
        "operators.data_shape": "data_shape",
    }
    values = {"seed": seed, "training": {"accurate_calls": calls}, "data": {"noise": noise}}
    values |= {
        "solver": {"constraint": "none" if is_signed else "nonnegative"},
        "operators": {"data_shape": data_shape},
    }
    config = validated(Config, values, lambda key: keys.get(key, key))
    space, layout = Space(tuple(stack.shape[1:]), stack.is_complex()), config.operators.data_shape
    log.info("learning from %d images, %s", len(stack), space)
    cheap = as_operator(approximate, space, layout, name=f"approximate, on {space} images").to(
        device
    )
    exact = as_operator(accurate, space, layout, name=f"accurate, on {space} images", like=cheap)
    unit = data_unit(cheap)
    pair = Pair(in_unit(exact.to(device), unit), in_unit(cheap, unit))
    check_adjoint("approximate", pair.approximate)

    rng = np.random.default_rng(seed)
    folder = Path(cache or tempfile.mkdtemp(prefix="opcorr-calls-")).expanduser()
    call = Remembered(pair.accurate, folder)
    try:
        shuffled = stack[torch.from_numpy(rng.permutation(len(stack)))]
        tensors, errors, held_out = _fitted(pair, call, shuffled, config, rng)
    except (InputError, KeyboardInterrupt):
        if len(call):
            log.warning("warning: to go on from the calls so far, pass cache=%r", str(folder))
        elif not cache:
            shutil.rmtree(folder)
        raise
    if not cache:
        shutil.rmtree(folder)
    log.info(
        f"forward error on held-out calls: {errors.corrected:.4f}, where Ã has "
        f"{errors.uncorrected:.4f}"
    )
    tuning = _tuned(pair, tensors, held_out, config, rng).with_doubts(errors.doubt)
    settings = PairSettings(
        pair="custom",
        approximate="given to learn",
        image_shape=space.shape,
        complex_images=space.is_complex,
    )
    export = Export(
        **dict(tuning.model_copy(update={"forward_error": errors.corrected})),
        operators=settings,
        accurate_norm=float(tensors["norm"]),
        data_shape=cheap.data_shape,
        complex_data=cheap.data_space.is_complex,
        data_unit=unit,
        signature=signature(pair.approximate),
    )
    return model_from(export, nest("surrogate", tensors), pair, device)
