"""Named unknowns, and their values as one vector of offsets."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opcorr.errors import InputError
from opcorr.operators.spaces import probe

MAX_VALUES = 4096  # their covariance is a dense matrix


@dataclass(frozen=True, eq=False)
class Unknown:
    """A number or an array of an operator: what is stated, and about how far off that may be."""

    value: np.ndarray
    spread: np.ndarray  # of the value's shape

    @classmethod
    def checked(cls, name: str, given: Any) -> "Unknown":
        """From (value, spread), where one spread may stand for all of an array's."""
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f"unknown {name}: give (stated value, spread), such as (0.0, 3.0)")
        value, spread = (
            np.asarray(v.numpy(force=True) if isinstance(v, Tensor) else v) for v in given
        )
        for part, values in (("value", value), ("spread", spread)):
            if values.dtype.kind == "c":
                raise InputError(
                    f"unknown {name}: its {part} is complex; make each part an unknown"
                )
            if values.dtype.kind not in "fiu" or not values.size or not np.isfinite(values).all():
                raise InputError(f"unknown {name}: its {part} must be one or more finite numbers")
        if (spread <= 0).any():
            raise InputError(
                f"unknown {name}: its spread must be above 0. A value that is known is no unknown"
            )
        try:
            return cls(value.astype(float), np.broadcast_to(spread, value.shape).astype(float))
        except ValueError:
            raise InputError(
                f"unknown {name}: its spread has shape {spread.shape}, but its value {value.shape}"
            ) from None


class Unknowns:
    """The fit works on offsets: each value's distance from the stated one, in spreads."""

    def __init__(self, unknowns: Mapping[str, Unknown]) -> None:
        self.each, self.places, self.size = dict(unknowns), dict[str, slice](), 0
        for name, unknown in unknowns.items():
            self.places[name] = slice(self.size, self.size + unknown.value.size)
            self.size += unknown.value.size

    @classmethod
    def checked(cls, given: Any) -> "Unknowns":
        if (
            not isinstance(given, Mapping)
            or not given
            or not all(isinstance(n, str) for n in given)
        ):
            raise InputError('unknowns: give at least one by name, as in {"centre": (0.0, 3.0)}')
        unknowns = cls({name: Unknown.checked(name, entry) for name, entry in given.items()})
        if unknowns.size > MAX_VALUES:
            raise InputError(
                f"unknowns: {unknowns.size:,} values are past the limit of {MAX_VALUES:,}; let the "
                "factory interpolate a coarser array"
            )
        return unknowns

    def __iter__(self) -> Iterator[str]:
        return iter(self.each)

    def stated(self) -> Tensor:
        """The offsets of the stated values."""
        return torch.zeros(self.size, dtype=torch.float64)

    def axis(self, index: int) -> Tensor:
        """An offset of 1 in one value."""
        return self.stated().index_fill_(0, torch.tensor(index), 1.0)

    def indices(self, names: Iterable[str]) -> list[int]:
        """Of all the values of some unknowns."""
        return [index for name in names for index in range(self.size)[self.places[name]]]

    def offsets_of(self, values: Mapping[str, Any], others: Tensor | None = None) -> Tensor:
        """With these values, and otherwise as in `others`, or as stated."""
        offsets = self.stated() if others is None else others.clone()
        for name, value in values.items():
            one = self.each[name]
            offsets[self.places[name]] = torch.tensor((value - one.value) / one.spread).flatten()
        return offsets

    def signs(self, name: str) -> Tensor:
        """An offset of 1 in each value of one unknown: the first upwards, the rest either way."""
        signs, place = self.stated(), self.places[name]
        signs[place] = probe((place.stop - place.start,), signs.device)[0].sign()
        return signs * signs[place.start]

    def amounts(self, offsets: Tensor) -> dict[str, Tensor]:
        """Offsets in each unknown's own unit and shape, after any leading axes."""
        return {
            name: offsets[..., self.places[name]].reshape((*offsets.shape[:-1], *one.value.shape))
            * torch.from_numpy(one.spread)
            for name, one in self.each.items()
        }

    def values(self, offsets: Tensor) -> dict[str, Tensor]:
        amounts = self.amounts(offsets)
        return {
            name: torch.from_numpy(one.value) + amounts[name] for name, one in self.each.items()
        }

    def describe(self, offsets: Tensor) -> str:
        """Each number, and the range of each array."""
        return ", ".join(
            f"{name} {float(v):.4g}" if v.numel() == 1 else f"{name} {v.min():.4g} to {v.max():.4g}"
            for name, v in self.values(offsets.detach()).items()
        )
