"""When a record's samples were taken."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Timing:
    """`samples` samples, `dt` apart, the first `t0` after the laser pulse. In s."""

    samples: int
    dt: float
    t0: float = 0.0

    @property
    def times(self) -> np.ndarray:
        return self.t0 + self.dt * np.arange(self.samples)

    @property
    def duration(self) -> float:
        return self.t0 + self.samples * self.dt

    def between(self, start: float, stop: float) -> slice:
        """The samples from one time to another."""
        return slice(*map(int, np.searchsorted(self.times, [start, stop])))
