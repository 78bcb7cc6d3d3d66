"""A learned prior: in each stage a network says what it expects, and the data then correct that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from opcorr.config.registry import PRIOR_STAGES
from opcorr.corrections.model import Model
from opcorr.corrections.networks import Channels, FastUNet, as_channels, places_in, shaped_like
from opcorr.errors import InputError
from opcorr.io.schemas import PriorFacts
from opcorr.io.tensor_files import Tensors, nest, under
from opcorr.operators.matrix import along_axes
from opcorr.operators.spaces import norms, per_item
from opcorr.solvers.bounded import BoundedDescent
from opcorr.solvers.descent import State
from opcorr.solvers.regularisers import Prior

WIDTHS = [24, 32, 48, 64]  # the last level is for a prior that sees whole images
SPREADS = 2  # channels whose sizes add up to the spread, so that it is seldom near zero
LEFT_OUT, ENOUGH = (4, 10), 32  # one sample in so many: as seldom as leaves enough of them
HAZE_REACH, HAZE_SPREADS = 32, 2.0  # in pixels, and in expected errors
LAST = PRIOR_STAGES - 1


class PriorNetwork(FastUNet):
    """From `Stages.features` to the image that it expects, and the error that it expects of that.

    It has no biases, so twice the features give twice of both.
    """

    def __init__(self, facts: PriorFacts) -> None:
        self.parts = 1 + facts.is_complex
        inputs = 3 * self.parts + facts.knows_place * (facts.axes + 1)
        channels = Channels(inputs, self.parts + SPREADS, facts.axes)
        widths = WIDTHS[: 3 + (facts.knows_place and facts.axes < 3)]
        super().__init__(channels, widths, 4 if facts.axes == 3 else 2, is_local=True)
        nn.init.normal_(self.exit.weight, std=0.02 / self.exit.weight[0].numel() ** 0.5)
        self.gains = nn.Buffer(torch.ones(inputs, *[1] * facts.axes))  # that even out the features
        self.float()

    def expected(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Both as channels."""
        change = self.change(features * self.gains)[:, :, *map(slice, features.shape[2:])].float()
        spread = change[:, self.parts :].abs().sum(1, keepdim=True)
        return features[:, : self.parts] + change[:, : self.parts], spread


@dataclass(frozen=True)
class Around(Prior):
    """R(x) = the sum of precision |x - centre|^2 / 2."""

    centre: Tensor
    precision: Tensor

    def prox(self, x: Tensor, gamma: Tensor) -> Tensor:
        return self.centre + (x - self.centre) / (1 + gamma * self.precision)


@dataclass(frozen=True)
class _WithSmooth(Prior):
    """The sum of a belief, and a `share` of a prior that has only a gradient."""

    belief: Around
    smooth: Prior
    share: float

    @property
    def lipschitz(self) -> float:
        return self.share * self.smooth.lipschitz

    def gradient(self, x: Tensor) -> Tensor:
        return self.share * self.smooth.gradient(x)

    def prox(self, x: Tensor, gamma: Tensor) -> Tensor:
        return self.belief.prox(x, gamma)


class Trust(NamedTuple):
    """How a stage weighs its network's belief."""

    weight: float  # lambda
    keeps_variation: bool  # beside it, which a weak network needs


class Iterate(NamedTuple):
    """A batch on its way through the stages, in the solver's unit."""

    y: Tensor
    weight: float  # total variation's lambda
    first: Tensor  # the images after a few steps with total variation
    sigma: Tensor  # the root mean square of their residual
    x: Tensor


@lru_cache(1)
def _scattered(shape: torch.Size, every: int) -> Tensor:
    """False at one place in so many. Stored networks have learned which."""
    order = torch.randperm(shape.numel(), generator=torch.Generator().manual_seed(0))
    return order.view(shape) % every > 0


def _misfit(model: Model, x: Tensor, y: Tensor, samples: Tensor) -> Tensor:
    """The norm of each residual on some samples, as the data term counts it."""
    return norms(model.method.whitened(model.method.predict(x) - y) * samples)


def _without_haze(centre: Tensor, spread: Tensor) -> Tensor:
    """Less the mean of its surroundings, as far as the network is unsure of it.

    An average of many guesses lays a haze wherever a scanner cannot see. This threshold scales with
    the image and not with the noise, so faint vessels keep their ratios.
    """
    places = (torch.arange(size, device=centre.device) for size in centre.shape[2:])
    boxes = [((own[:, None] - own).abs() <= HAZE_REACH).float() for own in places]
    around = along_axes(centre.relu(), [box / box.sum(1, keepdim=True) for box in boxes])
    return centre - around.minimum(HAZE_SPREADS * spread)


def background_of(model: Model) -> float:
    return model.descent.background if isinstance(model.descent, BoundedDescent) else 0.0


def as_seen(model: Model, x: Tensor) -> Tensor:
    """The solver's images as the networks take them: in their true brightness, on zero."""
    return (x - background_of(model)) * model.pixel_weights


def fallen_back(model: Model, y: Tensor, weight: float, steps: int | None) -> tuple[State, Tensor]:
    """Solve with total variation, and mark every image as failed."""
    state = model.descend(model.descent, y, model.start(y), weight, steps)
    return state, torch.ones_like(state.diverged)


@dataclass(frozen=True)
class Stages:
    """The trained networks. All but the last stage keep some samples unseen, as a check.

    Each method takes the `model` without a prior.
    """

    facts: PriorFacts
    networks: tuple[PriorNetwork, ...] = ()
    needed: Tensor | None = None  # samples that nothing predicts, like the centre of a spectrum

    @classmethod
    def stored(cls, facts: PriorFacts, tensors: Tensors, device: torch.device) -> Self:
        with torch.random.fork_rng(devices=[]):
            networks = tuple(PriorNetwork(facts).requires_grad_(False) for _ in facts.weights)
        try:
            for number, network in enumerate(networks):
                network.load_state_dict(under(f"prior/{number}", tensors))
        except RuntimeError as error:
            raise InputError("this release cannot use these networks; learn it again") from error
        return cls(facts, tuple(own.to(device) for own in networks), tensors.get("prior/needed"))

    def with_facts(self, **facts: Any) -> Self:
        return replace(self, facts=self.facts.model_copy(update=facts))

    def with_trust(self, trust: Trust) -> Self:
        """For the first stage that has none."""
        weights, keeping = self.facts.weights, self.facts.keep_variation
        keeping += (len(weights),) * trust.keeps_variation
        return self.with_facts(weights=(*weights, trust.weight), keep_variation=keeping)

    def tensors(self) -> Tensors:
        found = {} if self.needed is None else {"prior/needed": self.needed}
        for number, network in enumerate(self.networks):
            found |= nest(f"prior/{number}", network.state_dict())
        return {name: values.cpu() for name, values in found.items()}

    def kept(self, y: Tensor) -> Tensor:
        """1 at the samples that the early stages see, and 0 at the others.

        A scanner leaves out whole detectors. An image that explains one detector's clutter also
        predicts the rest of that detector's samples.
        """
        shape = y.shape[1:] if self.facts.knows_place else y.shape[-1:]
        every = int(np.clip(y[0].numel() // ENOUGH, *LEFT_OUT))
        kept = _scattered(shape, every).expand(y.shape[1:])
        return (kept if self.needed is None else kept | self.needed.cpu()).to(y.real)

    def _seeing(self, number: int, model: Model, y: Tensor) -> tuple[Model, Tensor]:
        return (model, y) if number == LAST else (model.masked(kept := self.kept(y)), y * kept)

    def begun(self, model: Model, y: Tensor, weight: float) -> Iterate:
        """Before the first stage. `weight` is total variation's lambda."""
        masked, seen = self._seeing(0, model, y)
        x = masked.descend(
            model.descent, seen, masked.start(seen), weight, self.facts.first_steps
        ).x
        return Iterate(y, weight, x, _misfit(model, x, y, self.kept(y)) / y[0].numel() ** 0.5, x)

    def features(self, number: int, model: Model, now: Iterate) -> Tensor:
        """What a stage's network is given, as channels. All of it is proportional to the data."""
        seeing, y = self._seeing(number, model, now.y)
        slope = seeing.method.gradient(now.x, y) * model.pixel_weights / model.method.lipschitz
        x, first = as_seen(model, now.x), as_seen(model, now.first)
        stack = torch.cat(list(map(as_channels, (x, first, slope))), 1)
        if not self.facts.knows_place:
            return stack
        level = per_item(norms(first), stack) / first[0].numel() ** 0.5
        return torch.cat([stack, level * places_in(stack), level.expand_as(stack[:, :1])], 1)

    def belief(self, number: int, model: Model, now: Iterate) -> Around:
        centre, spread = self.networks[number].expected(self.features(number, model, now))
        if number == LAST and self.facts.is_one_sided:
            centre = _without_haze(centre, spread)
        centre, spread = (own / model.pixel_weights for own in (centre, spread))
        precision = (per_item(now.sigma, now.x) / spread[:, 0]).square().nan_to_num(1e12, 1e12)
        return Around(shaped_like(now.x, centre) + background_of(model), precision)

    def corrected(
        self, number: int, model: Model, now: Iterate, belief: Around, steps: int | None = None
    ) -> Tensor:
        """The images that best agree with both a belief and the data."""
        (model, y), weight = self._seeing(number, model, now.y), self.facts.weights[number]
        usual, share = model.descent, (number in self.facts.keep_variation) * now.weight / weight
        descent = replace(
            usual,
            regulariser=_WithSmooth(belief, usual.regulariser, share) if share else belief,
            l1=share * usual.l1,
            prior_steps=usual.prior_steps if share else 1,
            accelerated=True,
            restarts=True,
            step_size=None,
            on_step=lambda: None,
        )
        start = descent.constraint.project(belief.centre)
        x = descent.solve(model.method, y, start, weight, steps or self.facts.steps).x
        return model.refitted(x, y) if number == LAST else x

    def after(self, number: int, model: Model, now: Iterate, steps: int | None = None) -> Iterate:
        belief = self.belief(number, model, now)
        return now._replace(x=self.corrected(number, model, now, belief, steps))

    def left_out_ratios(self, model: Model, now: Iterate, steps: int | None = None) -> Tensor:
        """What each image misses of the unseen samples, as a share of what total variation does."""
        if steps is not None or not model.settling:
            steps = max((model.steps if steps is None else steps) - self.facts.first_steps, 0)
        masked, seen = self._seeing(0, model, now.y)
        rival = now.first
        if steps != 0:
            rival = masked.descend(model.descent, seen, rival, now.weight, steps).x
        both = masked.refitted(now.x, seen), rival  # which the model has refitted too
        ours, theirs = (_misfit(model, x, now.y, 1 - self.kept(now.y)) for x in both)
        return torch.where(ours == theirs, 1.0, ours / theirs)

    def fails(self, ratios: Tensor) -> Tensor:
        """Which images fail the check, each by itself."""
        return ~(ratios <= self.facts.allowed)

    def solved(
        self,
        model: Model,
        y: Tensor,
        weight: float,
        steps: int | None = None,
        fails: Callable[[Iterate], Tensor] | None = None,
    ) -> tuple[State, Tensor]:
        """The images, and which of them failed the check and so are total variation's.

        Any `steps` are those of total variation, and of the last stage.
        """
        if self.facts.has_lost:
            return fallen_back(model, y, weight, steps)
        now = self.begun(model, y, weight)
        for number in range(LAST):
            now = self.after(number, model, now)
        failed = fails(now) if fails else self.fails(self.left_out_ratios(model, now, steps))
        x, diverged = self.after(LAST, model, now, steps).x, torch.zeros_like(failed)
        if failed.any():
            usual = fallen_back(model, y[failed], weight, steps)[0]
            x[failed], diverged[failed] = usual.x, usual.diverged
        taken = self.facts.first_steps + LAST * self.facts.steps + (steps or self.facts.steps)
        return State(taken, x, x, diverged), failed
