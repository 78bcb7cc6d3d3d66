"""Learning a surrogate in one call, with the code of the workflow's stages."""

import logging
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opcorr.api.examples import checked_bounds, checked_data, checked_images
from opcorr.config.fields import Shape
from opcorr.config.loading import validated
from opcorr.config.pairs import PairSettings
from opcorr.config.settings import Config
from opcorr.corrections.exports import model_from
from opcorr.corrections.model import Model
from opcorr.errors import InputError
from opcorr.io.schemas import Behaviour, Export
from opcorr.io.tensor_files import nest
from opcorr.numerics import at_most_threads, own_numerics
from opcorr.operators.bounds import Bounds
from opcorr.operators.calling import has_adjoint
from opcorr.operators.external import as_operator, data_unit, in_unit
from opcorr.operators.measures import signature
from opcorr.operators.pairs import Pair
from opcorr.operators.remembered import Remembered
from opcorr.operators.spaces import Space
from opcorr.operators.torch_function import is_linear
from opcorr.runtime import progress_log, showing_progress
from opcorr.solvers.bounded import domain_around
from opcorr.solvers.convergence import check_cheap
from opcorr.training.allowance import Allowance
from opcorr.training.calls import Calls, behaviour_of, held_out_count, joined
from opcorr.training.finishing import tuned
from opcorr.training.rounds import Fitted, SurrogateRounds
from opcorr.training.validating import Validator, solver_for

log = logging.getLogger(__name__)

MAX_HELD_OUT, MAX_PAIRS = 16, 2048
WORK_A_PIXEL, FEWEST_PIXELS = 0.035, 512  # of the allowance
# The work for each value that a cheap operator computes in NumPy, by whether it is linear.
NUMPY_VALUE = {True: 5e-8, False: 4e-7}
ONE_THREAD_PIXELS = 2048
KEYWORDS = {
    "training.accurate_calls": "calls",
    "data.noise": "noise",
    "operators.data_shape": "data_shape",
    "compute.threads": "workers",
}


@dataclass
class _Learning:
    """From shuffled images to a fitted surrogate."""

    pair: Pair
    images: Tensor
    config: Config
    bounds: Bounds  # of the simulator's inputs
    stated: Bounds | None
    allowance: Allowance

    @property
    def threads(self) -> int | None:
        return 1 if self.images[0].numel() <= ONE_THREAD_PIXELS else None

    def _held_out_count(self, budget: int) -> int:
        return held_out_count(budget, min(MAX_HELD_OUT, max(1, len(self.images) // 4)))

    def _rounds(self, held_out: Calls, behaviour: Behaviour) -> SurrogateRounds:
        seed, solver = self.config.seed, solver_for(self.images, self.config.solver.constraint)
        domain = domain_around(self.images, self.stated, solver.constraint)
        noise = self.config.data.noise
        return SurrogateRounds(
            Validator(self.pair.approximate, held_out, solver, domain, noise, seed, self.allowance),
            behaviour,
            self.bounds,
            lambda purpose, n: np.random.default_rng([seed, zlib.crc32(purpose.encode()), n]),
        )

    def _trained(
        self, rounds: SurrogateRounds, count: int, gather: Callable[..., Calls]
    ) -> tuple[Fitted, Calls, Validator]:
        fitted, calls = Fitted({}), list[Calls]()
        for number in range(count):
            calls.append(gather(number, fitted, calls))
            with at_most_threads(self.threads):
                fitted = rounds.fit(number, fitted, calls)
        return fitted, joined(calls), rounds.validator

    def from_pairs(self, data: Tensor) -> tuple[Fitted, Calls, Validator]:
        pairs = Calls.of(self.images, data).where(slice(MAX_PAIRS))
        count = max(1, self._held_out_count(len(data)))
        rounds = self._rounds(pairs.where(slice(count)), Behaviour(is_linear=None))
        return self._trained(rounds, 1, lambda *_: pairs.where(slice(count, None)))

    def from_calls(self, simulator: Remembered) -> tuple[Fitted, Calls, Validator]:
        call = partial(simulator, may_fail=True)
        budget, horizons = self.config.training.accurate_calls, self.config.training.horizons
        count = self._held_out_count(budget)
        unseen, images = self.images[:count], self.images[count:]
        behaviour = Behaviour(is_linear=True)
        if not has_adjoint(self.pair.accurate):
            behaviour = behaviour_of(call, images, self.bounds)
            progress_log.info("%s", behaviour.description)
        # Probes show best whether a cache is stale, so they come before the held-out images.
        rounds = self._rounds(Calls.of(unseen[:0], unseen[:0]), behaviour)
        shares = [rounds.share(budget - count, n, len(horizons)) for n in (0, 1)]
        x, is_probe = rounds.first_inputs(images, shares[0])
        progress_log.info("calling the simulator on %d images", len(x) + count)
        first = Calls(x, call(x), is_probe)
        rounds = self._rounds(Calls.of(unseen, call(unseen)).answered, behaviour)

        def gather(number: int, last: Fitted, calls: Sequence[Calls]) -> Calls:
            if not number:
                return first
            horizon = horizons[number - 1]
            with at_most_threads(self.threads):
                x = rounds.later_inputs(number, last, first, images, shares[1], horizon)
            x = self.bounds.clamped(simulator.as_before(x, calls[-1].data))
            return Calls.of(x, call(x))

        return self._trained(rounds, 1 + len(horizons), gather)


@contextmanager
def _remembered(pair: Pair, cache: str | Path | None, workers: int) -> Iterator[Remembered]:
    """Without a cache, the answers are kept only if learning is cut short."""
    folder = Path(cache or tempfile.mkdtemp(prefix="opcorr-calls-")).expanduser()
    simulator = Remembered(pair.accurate, folder, workers)
    try:
        yield simulator
    except (InputError, KeyboardInterrupt):
        if len(simulator):
            log.warning("warning: to go on from the calls so far, pass cache=%r", str(folder))
        elif not cache:
            shutil.rmtree(folder)
        raise
    if not cache:
        shutil.rmtree(folder)


def _pair(
    accurate: Any, approximate: Any, settings: PairSettings, is_double: bool, device: torch.device
) -> Pair:
    """In a unit that suits float32. A cheap operator that cannot serve is refused here."""
    space, layout = Space(settings.shape, settings.complex_images), settings.data_shape
    name = f"approximate, on {space} images"
    cheap = as_operator(approximate, space, layout, name=name, bounds=settings.bounds).to(device)
    name = f"accurate, on {space} images"
    exact = as_operator(accurate, space, layout, name=name, like=cheap, is_double=is_double)
    unit = data_unit(cheap)
    pair = Pair(in_unit(exact.to(device), unit), in_unit(cheap, unit), data_unit=unit)
    check_cheap("approximate", pair.approximate)
    return pair


def _model(
    learning: _Learning, settings: PairSettings, fitted: Fitted, calls: Calls, validator: Validator
) -> Model:
    pair, cheap = learning.pair, learning.pair.approximate
    with at_most_threads(learning.threads):
        tuning = tuned(fitted.tensors, validator, calls.like_images)
        export = Export(
            **dict(tuning.with_errors(fitted.errors)),
            operators=settings,
            accurate_norm=float(fitted.tensors["norm"]),
            data_shape=cheap.data_shape,
            complex_data=cheap.data_space.is_complex,
            data_unit=pair.data_unit,
            signature=signature(cheap),
            is_linear=is_linear(cheap),
        )
        return model_from(export, nest("surrogate", fitted.tensors), pair, cheap.device)


@own_numerics()
@showing_progress()
def learn(
    accurate: Any,
    approximate: Any,
    images: np.ndarray | Tensor,
    calls: int = 256,
    *,
    data: np.ndarray | Tensor | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    workers: int = 1,
    noise: float = 0.01,
    data_shape: Shape | None = None,
    cache: str | Path | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> Model:
    """A surrogate of `accurate`, from at most `calls` forward calls on and around `images`.

    Each operator is anything that a factory may return, and `accurate` may be a bare function of
    one image, of up to 2**22 pixels. With None in its place, `data` holds each image's data.
    `bounds` are the least and the most value that the simulator is given; by default, the images'.
    `workers` is the number of calls that run at once.
    `noise` is that of the data to come, as a share of their peak.
    `cache` is a folder for the answers. They serve again if a few repeated calls show no change.
    """
    if (accurate is None) == (data is None):
        raise InputError("give either an accurate operator, or None and each image's data as data=")
    stack, kept, seen = checked_images(images)
    stated = None if bounds is None else checked_bounds(bounds, seen)
    limits, space = stated or seen, Space(tuple(stack.shape[1:]), stack.is_complex())
    values = {
        "seed": seed,
        "training": {"accurate_calls": calls},
        "data": {"noise": noise},
        "solver": {"constraint": "none" if space.is_complex or seen.low < 0 else "nonnegative"},
        "operators": {"data_shape": data_shape},
        "compute": {"threads": workers},
    }
    config = validated(Config, values, lambda key: KEYWORDS.get(key, key))
    settings = PairSettings(
        pair="custom",
        approximate="given to learn",
        image_shape=space.shape,
        data_shape=config.operators.data_shape,
        complex_images=space.is_complex,
        bounds=(max(limits.low, seen.low), min(limits.high, seen.high)),
    )
    progress_log.info("learning from %d images, %s", len(stack), space)
    is_double = str(getattr(images, "dtype", "")).endswith(("float64", "complex128"))
    pair = _pair(accurate, approximate, settings, is_double, torch.device(device))
    work = WORK_A_PIXEL * max(space.size, FEWEST_PIXELS)
    allowance = Allowance(work, NUMPY_VALUE[is_linear(pair.approximate)])
    order = torch.from_numpy(np.random.default_rng(seed).permutation(len(stack)))
    shuffled = (stack if accurate is None else limits.clamped(stack))[order].to(device)
    learning = _Learning(pair, shuffled, config, limits, stated, allowance)
    if accurate is None:
        given = checked_data(data, kept, pair.approximate.data_space, pair.data_unit)
        model = _model(learning, settings, *learning.from_pairs(given[order].to(device)))
        return replace(model, accurate=None)
    with _remembered(pair, cache, workers) as simulator:
        trained = learning.from_calls(simulator)
    return _model(learning, settings, *trained)
