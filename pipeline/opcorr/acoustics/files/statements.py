"""Finding a quantity that a file states, wherever it is, and bringing it to SI units."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opcorr.acoustics.files.vocabulary import own_name
from opcorr.acoustics.geometry.limits import unit_problem
from opcorr.errors import InputError
from opcorr.io.entries import Entry
from opcorr.io.units import FACTORS, plain, split_unit

AGREE = 5e-3  # relative difference within which two statements say the same
MAX_MAP_SIDE = 4096


@dataclass(frozen=True)
class Statement:
    """`value` is in SI units, or as it is stored if the file names no unit."""

    value: np.ndarray
    source: str
    has_unit: bool = False

    @property
    def counts(self) -> bool:
        """Whether it only numbers its elements, and so states nothing."""
        values = self.value.ravel()
        return not self.has_unit and bool((np.diff(values) == 1).all())


def check_description(entry: Entry) -> None:
    if math.prod(entry.shape) > MAX_MAP_SIDE**2:
        raise InputError(
            f"{entry.path}: {entry.name} has shape {entry.shape}, but a map or a mask may have at "
            f"most {MAX_MAP_SIDE} x {MAX_MAP_SIDE} values"
        )


def read_statement(entry: Entry, si: str, unit: str = "") -> Statement:
    unit = plain((entry.unit or unit).partition(" since ")[0])
    check_description(entry)
    values = np.squeeze(entry.load()).astype(float)
    if unit in ("", "1", "index", "sample", "samples"):
        return Statement(values, entry.name)
    if unit not in FACTORS[si]:
        raise InputError(f"{entry.path}: {entry.name} is in {entry.unit!r}, where {si} is expected")
    return Statement(values * FACTORS[si][unit], entry.name, True)


class Statements:
    """A file's entries, searched by name. Those stored nearest to the data come first."""

    def __init__(self, path: Path, entries: Iterable[Entry], data: str = "") -> None:
        self.path, self.data = path, data
        self.entries = [e for e in entries if e.name != data and 0 not in e.shape and not e.opaque]

    def _nearness(self, entry: Entry) -> int:
        pairs = zip(entry.name.split("/")[:-1], self.data.split("/"), strict=False)
        return next((n for n, (a, b) in enumerate([*pairs, (0, 1)]) if a != b), 0)

    def named(
        self, names: tuple[str, ...], si: str = "m", axes: Iterable[int] = (0,)
    ) -> list[tuple[Entry, str]]:
        """The entries with one of these names and numbers of axes, and any unit in their name."""
        found = [
            (-self._nearness(entry), *match, entry)
            for entry in self.entries
            if entry.axes in axes and (match := split_unit(own_name(entry), names, si))
        ]
        found.sort(key=lambda item: item[:2])
        return [(entry, unit) for nearness, _, unit, entry in found if nearness == found[0][0]]

    def of(
        self, names: tuple[str, ...], si: str, axes: Iterable[int] = (0,)
    ) -> Iterator[Statement]:
        """Those of the likeliest name that is there. One value for each frame counts as one."""
        found = self.named(names, si, axes)
        for entry, unit in found:
            if plain(own_name(entry)) == plain(own_name(found[0][0])):
                yield read_statement(entry, si, unit)

    def count(self, name: str) -> int:
        """A whole number, or 0 if the file has none of that name."""
        return next((int(stated.value) for stated in self.of((name,), "m")), 0)

    def settled(self, quantity: str, offers: Iterable[Statement]) -> Statement | None:
        """The one value that the file gives for `dx`, `dt`, `t0` or a property of the medium."""
        flag, first = "--" + quantity.replace("_", "-"), None
        for offer in offers:
            for extreme in (offer.value.min(), offer.value.max()):
                if problem := unit_problem(quantity, float(extreme)):
                    raise InputError(
                        f"{self.path}: {offer.source} gives {quantity}, but {problem}; give {flag}"
                    )
            first = first or offer
            ours, theirs = first.value.mean(), offer.value.mean()
            if not np.isclose(ours, theirs, rtol=AGREE, atol=2e-9 * (quantity == "t0")):
                raise InputError(
                    f"{self.path}: {first.source} gives {quantity} = {ours:g}, but {offer.source} "
                    f"gives {theirs:g}; settle it with {flag}"
                )
        return first
