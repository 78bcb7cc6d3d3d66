"""Training a prior's stages one after another, each on the iterates of those before it."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from opcorr.config.registry import PRIOR_STAGES
from opcorr.corrections.learned import has_bfloat16
from opcorr.corrections.model import Model
from opcorr.corrections.networks import as_channels
from opcorr.corrections.prior_stages import LAST, Iterate, PriorNetwork, Stages, Trust, as_seen
from opcorr.io.schemas import PriorFacts
from opcorr.numerics import share_cores
from opcorr.operators.spaces import norms, per_item
from opcorr.runtime import progress, progress_log
from opcorr.training.trainer import Schedule, optimisers_for

# Pixels that each round trains on, at an effort of 1. A network begins as the last one ended.
PIXELS = (6e7, 3.5e7, 3.5e7)
MOST_PASSES, FEWEST_UPDATES = 40, 300  # more passes over the images would learn them by heart
PIXELS_AN_UPDATE, MOST_PATCHES = 2**14, 64
FIRST_IN_VOLUMES = 40  # steps. Streaks take that long to clear, and would use up a network
CANDIDATES = 3  # patches, for each that is trained on
RATE = 2e-3
SPREAD_SHARE = 0.1  # of the loss
# A lambda of 1 suits white noise and a right spread.
TRUSTS = [Trust(3.0**power, False) for power in range(-2, 5)]
# Without its L1 term, a volume's few views let a belief blur thin vessels and hollow solids.
IN_VOLUMES = [trust._replace(keeps_variation=True) for trust in TRUSTS]
TRUSTS += [Trust(weight, True) for weight in (0.01, 0.1, 1.0, 10.0)]
CHECKED, PASSING = 40, 0.97  # of so many scans, this share of those that gain must pass the check
HEADROOM = 1.25  # on that allowance: scans to come vary more than the given ones


@dataclass
class Lesson:
    """A batch of images with their noisy data, in the solver's unit."""

    model: Model
    truth: Tensor
    y: Tensor
    weight: float  # total variation's lambda
    is_held_out: bool = False
    now: Iterate | None = None
    passed: int = 0  # stages

    def at(self, stages: Stages, number: int) -> Iterate:
        """Before a stage, which must not be an earlier one than last time."""
        now = self.now or stages.begun(self.model, self.y, self.weight)
        for stage in range(self.passed, number):
            now = stages.after(stage, self.model, now)
        self.now, self.passed = now, number
        return now

    def errors(self, x: Tensor) -> Tensor:
        """Relative ones."""
        truth = as_seen(self.model, self.truth)
        return norms(as_seen(self.model, x) - truth) / norms(truth)

    @cached_property
    def usual_errors(self) -> Tensor:
        """Those of total variation."""
        model, y = self.model, self.y
        return self.errors(model.descend(model.descent, y, model.start(y), self.weight, None).x)


def untrained(model: Model, knows_place: bool, needed: Tensor | None = None) -> Stages:
    """In 2D, all its steps together are a little fewer than the model's own."""
    space, steps = model.approximate.image_space, int(np.clip(model.steps // 6, 7, 50))
    facts = PriorFacts(
        axes=len(space.shape),
        is_complex=space.is_complex,
        knows_place=knows_place,
        first_steps=min(max(2 * steps, FIRST_IN_VOLUMES * (len(space.shape) == 3)), model.steps),
        steps=steps,
    )
    return Stages(facts, needed=needed)


def _examples(stages: Stages, number: int, lessons: Sequence[Lesson]) -> Iterator[Tensor]:
    """Each image's features and truth as channels, in the unit of its first error."""
    for lesson in progress(lessons, f"round {number + 1}: solving"):
        now, truth = lesson.at(stages, number), as_seen(lesson.model, lesson.truth)
        both = torch.cat([stages.features(number, lesson.model, now), as_channels(truth)], 1)
        errors = (lesson.errors(now.first) + 0.02) * norms(truth) / math.sqrt(truth[0].numel())
        yield from (own for own in both / per_item(errors, both) if own.isfinite().all())


def _patches(examples: Sequence[Tensor], side: int, parts: int, rng: np.random.Generator) -> Tensor:
    """Each is drawn the more often, the more wrong it is. Most of a sparse image is right."""
    shape = np.min([(*example.shape[1:],) for example in examples], axis=0).clip(max=side)
    count = np.clip(PIXELS_AN_UPDATE // shape.prod(), 2, MOST_PATCHES)
    patches = []
    for example in map(examples.__getitem__, rng.integers(len(examples), size=CANDIDATES * count)):
        room = example.shape[1:] - shape
        first = rng.integers(-shape // 4, room + shape // 4 + 1).clip(0, room)  # edges count too
        patches.append(example[:, *map(slice, first, first + shape)])
    errors = torch.stack([(own[:parts] - own[-parts:]).norm() for own in patches])
    odds = errors.double().numpy(force=True) + 1e-9
    chosen = rng.choice(len(patches), count, replace=False, p=odds / odds.sum())
    return torch.stack([patches[n] for n in chosen])


def _even_out(network: PriorNetwork, examples: Sequence[Tensor]) -> None:
    """The slope is faint beside the images, by a factor that depends on the operator."""
    sizes = torch.stack([own.flatten(1).norm(dim=1) for own in examples])
    slope = slice(2 * network.parts, 3 * network.parts)
    ratios = sizes[:, : network.parts].norm(dim=1) / sizes[:, slope].norm(dim=1)
    network.gains[slope] = 0.5 * ratios.nanmedian().nan_to_num(1.0, 1.0)


@torch.enable_grad()
def _fit(
    network: PriorNetwork,
    examples: Sequence[Tensor],
    side: int,
    schedule: Schedule,
    rng: np.random.Generator,
) -> None:
    network.in_bfloat16 = has_bfloat16(examples[0].device)
    optimisers = optimisers_for(network.requires_grad_(), schedule.optimiser, network.in_bfloat16)
    for update in progress(range(schedule.steps), "training"):
        patches = _patches(examples, side, network.parts, rng)
        features, truth = patches.tensor_split([-network.parts], 1)
        centre, spread = network.expected(features)
        squares, spread = (centre - truth).square().sum(1, keepdim=True), spread + 0.01
        # The second term is least where the spread is the error's root mean square.
        loss = squares.mean() + SPREAD_SHARE * (squares.detach() / spread + spread).mean()
        network.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True).isfinite():
            for optimiser in optimisers.values():
                optimiser.param_groups[0]["lr"] = schedule.rate(update)
                optimiser.step()
        share_cores()
    network.zero_grad()
    network.requires_grad_(False).in_bfloat16 = False


def _next_network(
    stages: Stages, lessons: Sequence[Lesson], seed: int, effort: float
) -> PriorNetwork:
    number, facts = len(stages.networks), stages.facts
    examples = list(_examples(stages, number, lessons))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        network = copy.deepcopy(stages.networks[-1]) if number else PriorNetwork(facts)
    _even_out(network.to(examples[0].device), examples)
    side = {1: 4096, 2: 128 if facts.knows_place else 64, 3: 24}[facts.axes]
    rng = np.random.default_rng([seed, number])
    an_update = _patches(examples, side, network.parts, rng)[:, 0].numel()
    useful = max(MOST_PASSES * sum(own[0].numel() for own in examples) / an_update, FEWEST_UPDATES)
    updates = math.ceil(min(effort * PIXELS[number] / an_update, useful))
    _fit(network, examples, side, Schedule(updates, RATE), rng)
    return network


def _with_best_trust(stages: Stages, number: int, held_out: Sequence[Lesson]) -> Stages:
    trusts = IN_VOLUMES if stages.facts.axes == 3 and not stages.facts.knows_place else TRUSTS
    tried, errors = list(map(stages.with_trust, trusts)), torch.zeros(len(trusts))
    for lesson in held_out:
        now = lesson.at(stages, number)
        belief, usual = stages.belief(number, lesson.model, now), lesson.errors(now.first)
        for place, own in enumerate(tried):
            x = own.corrected(number, lesson.model, now, belief)
            errors[place] += float((lesson.errors(x) / usual).nan_to_num(10.0, 10.0).sum())
    return tried[int(errors.argmin())]


def _allowed(stages: Stages, lessons: Sequence[Lesson]) -> float:
    """Under a wrong operator, better images predict a little worse. The check allows for that."""
    ratios, seen = [], 0
    for lesson in sorted(lessons, key=lambda own: not own.is_held_out):
        now = lesson.at(stages, LAST)
        is_better = lesson.errors(now.x) < lesson.usual_errors
        ratios += stages.left_out_ratios(lesson.model, now)[is_better].tolist()
        if (seen := seen + len(now.x)) >= CHECKED:
            break
    return HEADROOM * max(1.0, float(np.quantile(ratios or [1.0], PASSING)))


@torch.no_grad()
def next_round(
    stages: Stages, lessons: Sequence[Lesson], seed: int, effort: float, corrects: bool = False
) -> Stages:
    """With one more stage. `effort` multiplies the updates.

    It `corrects` the operator if the lessons' data come from a better one.
    """
    number, held_out = len(stages.networks), [own for own in lessons if own.is_held_out]
    network = _next_network(stages, [own for own in lessons if not own.is_held_out], seed, effort)
    stages = replace(stages, networks=(*stages.networks, network))
    stages = _with_best_trust(stages, number, held_out)
    if number == LAST and corrects:
        stages = stages.with_facts(allowed=_allowed(stages, lessons))
    error = float(torch.cat([own.errors(own.at(stages, number + 1).x) for own in held_out]).mean())
    progress_log.info(
        "round %d of %d: error %.3g on held-out images", number + 1, PRIOR_STAGES, error
    )
    if number < LAST:
        return stages
    usual = float(torch.cat([own.usual_errors for own in held_out]).mean())
    progress_log.info("with total variation it is %.3g", usual)
    return stages.with_facts(errors={"prior": error, "total variation": usual})


def trained(
    stages: Stages, lessons: Sequence[Lesson], seed: int, effort: float, corrects: bool = False
) -> Stages:
    """Through all rounds."""
    while len(stages.networks) < PRIOR_STAGES:
        stages = next_round(stages, lessons, seed, effort, corrects)
    return stages
