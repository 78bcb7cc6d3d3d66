"""What every way of reconstructing has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from opcorr.acoustics.timing import Timing
from opcorr.evaluation.fit import Fit
from opcorr.io.frames import Frames

OnStep = Callable[[], object]


@dataclass(frozen=True)
class FrameResult:
    image: np.ndarray
    fit: Fit | None = None
    weight: float | None = None  # lambda


class Imager(ABC):
    """Turns frames into images, once the geometry and the method are settled."""

    name: str
    frames: Frames
    coordinates: dict[str, np.ndarray]
    timing: Timing | None = None  # of the frames, if they are photoacoustic
    solver_steps = 1
    batch = 1  # frames that are solved together
    steps = 1  # calls of `on_step` for one batch

    @abstractmethod
    def describe(self) -> str:
        """What was settled, and how."""

    @abstractmethod
    def solve(self, frames: np.ndarray, on_step: OnStep) -> list[FrameResult]:
        """Of frames [batch, time, sensor], as `self.frames` gives them."""

    @abstractmethod
    def left_out_errors(self) -> tuple[float, float]:
        """In the left-out detectors' first frame: this method's, and a back-projection's."""

    def conclude(self) -> None:  # noqa: B027
        """Report on the frames, after the last one."""


def every_nth(count: int, step: int | None) -> np.ndarray:
    """Which detectors are left out."""
    return np.arange(count) % step == step // 2 if step else np.zeros(count, bool)
