"""A mean over images, with its standard error."""

import math
from typing import NamedTuple

import numpy as np

SIGNIFICANT = 2  # standard errors


class Estimate(NamedTuple):
    value: float
    sem: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Estimate":
        """The mean over images."""
        spread = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
        return cls(float(values.mean()), float(spread))

    @property
    def is_positive(self) -> bool:
        return self.value > SIGNIFICANT * self.sem
