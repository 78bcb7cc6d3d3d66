"""An accurate operator and its cheap approximation, as a run's settings name them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from opcorr.config.pairs import PairSettings, pair_kind
from opcorr.config.registry import PAIRS, resolve
from opcorr.operators.base import Operator

if TYPE_CHECKING:
    from opcorr.operators.factories import Factory


@dataclass
class Pair:
    accurate: Operator
    approximate: Operator
    start_scale: float | None = None  # the s of x0 = s Ã*y; None fits it to each y
    data_unit: float = 1.0  # what both operators were divided by, to suit float32
    # What only some pairs can make, when asked.
    bases: Mapping[str, Callable[[], Operator]] = field(default_factory=dict)  # other cheap ones
    stand_in: Callable[[], Operator] | None = None  # a quick operator with nearly A's norm
    finer: Callable[[int], Operator] | None = None  # `accurate`, on a grid so many times as fine
    in_medium: Callable[[Mapping[str, np.ndarray]], "Pair"] | None = None
    factory: "Factory | None" = None  # of `approximate`, if that has unknowns

    def calibrated(self, values: Mapping[str, Tensor]) -> "Pair":
        """With other values for the cheap operator's unknowns."""
        assert self.factory is not None
        return replace(self, approximate=self.factory.in_unit(values, self.data_unit))

    def cheap(self, base: str) -> Operator:
        """The operator that methods on this base start from."""
        return self.bases[base]() if base in self.bases else self.approximate


def build_pair(settings: PairSettings, maps: Mapping[str, np.ndarray] | None = None) -> Pair:
    """`maps` are the arrays of settings that name a file. Without them, the files are read."""
    maps = pair_kind(settings.pair).read_maps(settings) if maps is None else maps
    pair: Pair = resolve(PAIRS[settings.pair].code)(settings, maps)
    return pair
