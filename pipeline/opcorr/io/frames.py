"""A series of frames in a file, read a few at a time."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from opcorr.errors import InputError
from opcorr.io.entries import Entry, check_size
from opcorr.io.units import plain

VALUES_AT_ONCE = 2**18


# The words for each axis of a record, as `plain` spells them.
AXIS_NAMES = {
    "frame": "frame f batch shot pulse repetition scan acquisition",
    "wavelength": "wavelength w lambda",
    "time": "time t sample nt",
    "sensor": "sensor s detector channel element transducer receiver x lateral ch",
}
AXES = tuple(AXIS_NAMES)


def axis_named(word: str) -> str | None:
    stem = plain(re.sub(r"[_ ]\(?(index|idx|id|[mµμun]?[sm])\)?$", "", word.lower()))
    found = [
        axis
        for axis, names in AXIS_NAMES.items()
        if {stem, stem.removesuffix("s")} & set(names.split())
    ]
    return found[0] if found else None


def given_axes(entry: Entry, axes: str) -> list[str]:
    words = [word for word in re.split(r"[\s,×]+", axes) if word not in ("", "x")]
    if len(words) == 1 and set(words[0]) <= set("fwts"):
        words = list(words[0])
    order = [axis_named(word) or "" for word in words]
    if "" in order or len(set(order)) < len(order) or not {"time", "sensor"} <= set(order):
        raise InputError(
            f"axes {axes!r}: name time and sensor once each, with frame and wavelength if present"
        )
    if len(order) == len(entry.shape):
        return order
    if len(order) == entry.axes:
        names = iter(order)
        return [next(names) if size != 1 else "single" for size in entry.shape]
    raise InputError(
        f"{entry.path}: {entry.name} has shape {entry.shape}, but axes {axes!r} names "
        f"{len(order)} axes"
    )


def selected(choice: str, count: int, flag: str) -> list[int]:
    """The indices that text such as 1,4-6 names."""
    picked: list[int] = []
    for part in choice.split(","):
        bounds = re.fullmatch(r"\s*(\d{1,15})(?:-(\d{1,15}))?\s*", part)
        if not bounds or not int(bounds[1]) <= int(bounds[2] or bounds[1]) < count:
            raise InputError(f"{flag} {choice}: choose from 0 to {count - 1}, as 3, 0-4 or 1,5")
        picked += range(int(bounds[1]), int(bounds[2] or bounds[1]) + 1)
    return picked


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames [time, sensor] of one wavelength. `axes` names the entry's axes, from AXES.

    An axis of length 1 may go by any other name.
    """

    entry: Entry
    axes: tuple[str, ...]
    wavelengths_nm: tuple[float, ...] = ()
    series: bool = True  # whether a frame axis of length 1 still makes a stack
    wavelength: int = 0
    chosen: Sequence[int] | None = None  # frames, where not all are wanted
    gain: np.ndarray | float = 1.0  # multiplies each frame
    order: np.ndarray | None = None  # the file's sensors that are wanted, in sequence

    def __post_init__(self) -> None:
        entry = self.entry
        if 0 in entry.shape:
            raise InputError(f"{entry.path}: {entry.name} is empty, with shape {entry.shape}")
        check_size(entry.path, (self.size("time"), self.size("sensor")))

    def size(self, axis: str) -> int:
        return self.entry.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def numbers(self) -> Sequence[int]:
        return range(self.size("frame")) if self.chosen is None else self.chosen

    @property
    def channels(self) -> np.ndarray:
        """The file's index of each sensor."""
        return np.arange(self.size("sensor")) if self.order is None else self.order

    @property
    def switched_off(self) -> np.ndarray:
        """True for each sensor that has no gain."""
        return ~np.broadcast_to(np.atleast_2d(self.gain).any(axis=0), self.size("sensor"))[
            self.channels
        ]

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def stacked(self) -> bool:
        return len(self) > 1 or (self.series and "frame" in self.axes and self.chosen is None)

    def with_sensors(self, sensors: np.ndarray) -> "Frames":
        return replace(self, order=self.channels[sensors])

    def select(self, frame: str | None, wavelength: float | None) -> "Frames":
        """Keep some frames and one wavelength, given by its index or in nm."""
        listed, count = self.wavelengths_nm, self.size("wavelength")
        if wavelength in listed:
            index = listed.index(wavelength)
        elif wavelength in range(count) or (wavelength is None and count == 1):
            index = int(wavelength or 0)
        else:
            in_nm = f", or {', '.join(f'{value:g}' for value in listed)} nm" if listed else ""
            raise InputError(
                f"the file has {count} wavelength(s); pick one with --wavelength: "
                f"an index from 0 to {count - 1}{in_nm}"
            )
        chosen = None if frame is None else selected(frame, self.size("frame"), "--frame")
        return replace(self, wavelength=index, chosen=chosen)

    def _read_run(self, first: int, count: int) -> np.ndarray:
        parts = {"frame": slice(first, first + count)}
        parts["wavelength"] = slice(self.wavelength, self.wavelength + 1)
        values = self.entry.load(tuple(parts.get(axis, slice(None)) for axis in self.axes))
        named = [*self.axes, *(axis for axis in AXES if axis not in self.axes)]
        values = values.reshape(*values.shape, *[1] * (len(named) - values.ndim))
        others = [index for index, axis in enumerate(named) if axis not in AXES]
        values = values.transpose([*map(named.index, AXES), *others])
        values = values.reshape(count, self.size("time"), self.size("sensor"))
        return (values.astype(np.result_type(values, float)) * self.gain)[:, :, self.channels]

    def __iter__(self) -> Iterator[np.ndarray]:
        values = self.size("time") * self.size("sensor")
        together = math.ceil(VALUES_AT_ONCE / values)
        for start in range(0, len(self), together):
            numbers = enumerate(self.numbers[start : start + together])
            for _, run in groupby(numbers, lambda pair: pair[1] - pair[0]):
                consecutive = [number for _, number in run]
                yield from self._read_run(consecutive[0], len(consecutive))

    def everything(self) -> np.ndarray:
        """[item, time, sensor]: each frame at each wavelength in turn."""
        check_size(self.entry.path, self.entry.shape)
        series = [replace(self, wavelength=index) for index in range(self.size("wavelength"))]
        return np.array([item for items in zip(*series, strict=True) for item in items])

    def example(self) -> np.ndarray:
        """The first frame with a signal. All are read, so that a bad one fails before any work."""
        first = None
        for frame in self:
            if np.abs(frame).max() > np.finfo(np.float32).max:
                raise InputError(
                    f"{self.entry.path}: the values are too large for float32; scale the data"
                )
            if first is None and frame.any():
                first = frame.copy()
        if first is None:
            raise InputError(f"{self.entry.path}: the data are empty: every value is zero")
        return first
