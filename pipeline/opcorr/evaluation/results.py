"""One method's result on one test split."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcorr.config.registry import METHODS
from opcorr.io.schemas import Evaluation
from opcorr.io.stores import Store


@dataclass(frozen=True)
class Result:
    scores: Store
    timing: Store | None = None

    @cached_property
    def found(self) -> Evaluation:
        return Evaluation.model_validate(self.scores.record)

    @cached_property
    def seconds(self) -> float:
        """An image."""
        return self.timed("seconds")

    def timed(self, name: str) -> float:
        """The `seconds` of an image, or of its `setup`, or of one `step`."""
        return math.nan if self.timing is None else float(self.timing.read(name)[0])

    @cached_property
    def error_by_step(self) -> np.ndarray:
        """The mean over all images, from the start to the stop."""
        return np.asarray(self.scores.read("error_by_step").mean(axis=0))

    def steps_to_reach(self, error: float) -> float:
        """If it stops as soon as the mean error is that low."""
        reached = np.append(self.error_by_step[:-1] <= error, True)
        return math.nan if math.isnan(error) else float(reached.argmax())

    def seconds_to_reach(self, error: float) -> float:
        """Closing accurate calls all count, as do a prior's stages."""
        spared = len(self.error_by_step) - 1 - self.steps_to_reach(error)
        may_stop = METHODS[self.found.settings.method].ends_at_its_stop
        return self.seconds - spared * self.timed("step") * may_stop

    @property
    def label(self) -> str:
        return self.found.settings.method + (" (aided)" if self.found.aids else "")

    @cached_property
    def diverged_at(self) -> float:
        """The first step at which an image diverged, or infinity."""
        return float(self.scores.read("diverged_at").min())

    @property
    def diverged(self) -> bool:
        return self.found.chosen.diverged or self.diverged_at <= self.found.chosen.steps

    def mean(self, score: str) -> float:
        return math.nan if self.diverged else float(self.scores.read(score).mean())

    def curve(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Steps, and means over the followed images. The curve ends where the first diverges."""
        values = self.scores.read(name, 0, self.found.followed_images)
        return np.array(self.found.curve_steps), values.mean(axis=0)

    def at_step(self, name: str, step: int) -> np.ndarray:
        """A curve's value for each followed image, interpolated between the recorded steps."""
        values = self.scores.read(name, 0, self.found.followed_images)
        return np.array([np.interp(step, self.found.curve_steps, curve) for curve in values])
