"""What a prior for one operator on one grid learns from."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import cycle, repeat

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from opcorr.corrections.aem import ErrorModel
from opcorr.corrections.model import Model
from opcorr.corrections.prior_stages import Stages, background_of
from opcorr.evaluation.trust import validation_ranges
from opcorr.io.schemas import Chosen
from opcorr.operators.measures import signature
from opcorr.operators.spaces import as_real, from_real, in_double, in_single, per_item, with_noise
from opcorr.phantoms.scenes import solids
from opcorr.training.calls import Calls
from opcorr.training.priors import Lesson, untrained

BATCH_PIXELS, LARGEST_BATCH = 2**19, 64
PIXELS, FEWEST_IMAGES, MOST_IMAGES = 2**23, 32, 1024  # to train on, at an effort of 1
UNLIKE = 8  # one image in so many
SHIFT = 0.05  # of a side, at most
LOUD = 4  # times the root mean square of the data
NOISES = (1, 1, 0.5, 1, 2, 1, 1, 4)  # of successive batches, as multiples of the stated noise


def _moved(image: Tensor, rng: Generator) -> Tensor:
    for axis, side in enumerate(image.shape):
        places = np.arange(side)[:: rng.choice([-1, 1])] + round(SHIFT * side * rng.uniform(-1, 1))
        image = image.index_select(
            axis, torch.from_numpy(places.clip(0, side - 1)).to(image.device)
        )
    is_square = image.ndim > 1 and image.shape[-1] == image.shape[-2]
    return image.mT if is_square and rng.random() < 0.5 else image


def usual_count(pixels: int, effort: float) -> int:
    """How many images of so many pixels to train on."""
    return max(round(effort * min(PIXELS / pixels, MOST_IMAGES)), FEWEST_IMAGES)


def varied(model: Model, images: Tensor, count: int, rng: Generator) -> Tensor:
    """The images, then mirrored and shifted copies. Solids among them keep a prior open-minded."""
    background, found, order = background_of(model), [], rng.permutation(len(images))
    for number in range(count):
        image = images[order[(used := number - number // UNLIKE) % len(images)]]
        if number % UNLIKE == UNLIKE - 1:
            contrast = (values := image.flatten() - background)[values.abs().argmax()]
            image = background + contrast * torch.from_numpy(solids(image.shape, rng)).to(image)
        elif used >= len(images) and ((moved := _moved(image, rng)) != background).any():
            image = moved
        found.append(image)
    return torch.stack(found)


def simulated(model: Model, images: Tensor, rng: Generator) -> Tensor:
    """By the model itself, with a draw of the errors that it knows it has."""
    data = torch.cat([model.method.predict(x) for x in images.split(_batch_size(images))])
    if not isinstance(method := model.method, ErrorModel):
        return data
    draws = torch.from_numpy(rng.standard_normal((len(data), len(method.basis)), np.float32))
    errors = (draws.to(data.device) * method.statistics["variance"].sqrt()) @ method.basis
    return data + from_real(errors.view(as_real(data).shape), data)


def _batch_size(images: Tensor) -> int:
    return int(np.clip(BATCH_PIXELS // images[0].numel(), 1, LARGEST_BATCH))


def _lessons(
    model: Model, pairs: Calls, size: int, noise: float, times: Iterable[float], rng: Generator
) -> Iterator[Lesson]:
    for truth, data, factor in zip(*(own.split(size) for own in pairs[:2]), times, strict=False):
        unit = model.units_for(y := in_double(with_noise(data, factor * noise, rng)))
        truth, y = (in_single(own / per_item(unit, own)) for own in (truth, y))
        yield Lesson(model, truth, y, model.weight * max(1, factor / 2))


def lessons_of(
    model: Model, held_out: Calls, training: Calls, noise: float, rng: Generator
) -> list[Lesson]:
    """From clean data in the operators' unit. `noise` is a share of their peak."""
    size = _batch_size(training.images)
    unseen = _lessons(model, held_out, size, noise, repeat(1), rng)
    size = min(size, math.ceil(len(training.images) / len(NOISES)))
    return [
        *(replace(lesson, is_held_out=True) for lesson in unseen),
        *_lessons(model, training, size, noise, cycle(NOISES), rng),
    ]


def with_familiar(
    stages: Stages, model: Model, held_out: Calls, noise: float, rng: Generator
) -> Stages:
    """With the residuals that its images leave: under a wrong operator, good ones leave more."""
    y, chosen = (
        with_noise(held_out.data, noise, rng),
        Chosen(weight=model.weight, steps=model.steps),
    )
    x = stages.solved(model, y, model.weight)[0].x
    found = validation_ranges(
        model.descent, model.method, None, y, model.start(y), x, chosen, held_out.data
    )
    found["peak"] = model.familiar["peak"] if model.familiar else 1.0  # it sets the unit
    return stages.with_facts(familiar=found)


def untrained_for(model: Model, clean: Tensor) -> Stages:
    """For the model's own grid, and data like these."""
    power = (clean / per_item(clean.abs().flatten(1).amax(1) + 1e-30, clean)).abs().square().mean(0)
    stages = untrained(model, True, power > LOUD**2 * power.mean())
    return stages.with_facts(signature=signature(model.approximate))
