"""The range of values that an image may have."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from opcorr.operators.spaces import as_real, from_real


class Bounds(NamedTuple):
    """They hold for both parts of a complex value."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of(cls, images: Tensor) -> "Bounds":
        """The least and the largest of the images' values."""
        return cls(*map(float, as_real(images).aminmax()))

    @property
    def width(self) -> float:
        return self.high - self.low

    def at(self, share: float | Tensor) -> float | Tensor:
        """The value that lies so far along the way from the lower bound to the upper one."""
        return self.low + share * self.width

    def holds(self, *values: float) -> bool:
        return all(self.low <= value <= self.high for value in values)

    def in_single(self) -> "Bounds":
        """Rounded inwards, so that what they clamp in float32 lies within the exact bounds."""
        low, high = np.float32(self.low), np.float32(self.high)
        return Bounds(
            float(low if float(low) >= self.low else np.nextafter(low, np.float32(np.inf))),
            float(high if float(high) <= self.high else np.nextafter(high, np.float32(-np.inf))),
        )

    def clamped(self, images: Tensor) -> Tensor:
        return from_real(as_real(images).clamp(*self.in_single()), images)
