"""When a record's samples were taken, and moving it to other times."""

from dataclasses import dataclass

import numpy as np

LOBES = 12
KAISER_BETA = 7.0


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


def resample(data: np.ndarray, dt: float, t0: float, new_dt: float, samples: int) -> np.ndarray:
    """Data [batch, time, sensor] that start at `t0`, at the times 0, new_dt, 2 new_dt and so on.

    A Kaiser-windowed sinc removes what the new rate cannot carry and applies any fractional delay
    in the same pass. Times before `t0` come out as zero.
    """
    count = data.shape[1]
    ratio = new_dt / dt if abs(new_dt / dt - 1) > 1e-6 else 1.0
    stretch = max(1.0, ratio)
    reach = int(np.ceil(LOBES * stretch))
    result = np.zeros((len(data), samples, data.shape[2]))
    for index, centre in enumerate(np.arange(samples) * ratio - t0 / dt):
        if not -0.5 <= centre <= count - 1 + ratio:
            continue
        taps = np.arange(round(centre) - reach, round(centre) + reach + 1)
        distance = (taps - centre) / stretch
        window = np.i0(KAISER_BETA * np.sqrt(np.clip(1 - (distance / LOBES) ** 2, 0, None)))
        weights = np.sinc(distance) * window * (np.abs(distance) <= LOBES)
        # Mirrored ends: pressure is even in time about t = 0, and does not jump at the last sample.
        mirrored = np.abs(count - 1 - np.abs(count - 1 - np.abs(taps))).clip(max=count - 1)
        result[:, index] = weights / weights.sum() @ data[:, mirrored]
    return result
