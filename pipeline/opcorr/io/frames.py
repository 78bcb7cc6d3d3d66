"""A series of frames in a file, read a few at a time."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, product, starmap
from typing import NamedTuple

import numpy as np

from opcorr.errors import InputError
from opcorr.io.axis_names import AXES, NAMED_AXES
from opcorr.io.entries import Entry, Index, check_size

VALUES_AT_ONCE = 2**18
STRETCHES, LAG = 10, 4  # parts of a record; samples between those whose difference drops any drift


def selected(choice: str, count: int, flag: str) -> list[int]:
    """The indices that text such as 1,4-6 names."""
    picked: list[int] = []
    for part in choice.split(","):
        bounds = re.fullmatch(r"\s*(\d{1,15})(?:-(\d{1,15}))?\s*", part)
        if not bounds or not int(bounds[1]) <= int(bounds[2] or bounds[1]) < count:
            raise InputError(f"{flag} {choice}: choose from 0 to {count - 1}, as 3, 0-4 or 1,5")
        picked += range(int(bounds[1]), int(bounds[2] or bounds[1]) + 1)
    return picked


def record_by_record(
    like: Entry, shape: tuple[int, ...], read: Callable[[int, int], np.ndarray]
) -> Entry:
    """[frame, wavelength, time, sensor], from a function that reads one record."""

    def fetch(index: Index) -> np.ndarray:
        frames, wavelengths = range(shape[0])[index[0]], range(shape[1])[index[1]]
        return np.array([[read(n, w)[index[2:]] for w in wavelengths] for n in frames])

    return replace(like, shape=shape, fetch=fetch, dimensions=AXES)


class Shot(NamedTuple):
    """One laser pulse, by its indices in the file."""

    frame: int
    wavelength: int


def _contrast(frame: np.ndarray) -> float:
    """How much louder a record's loudest stretch is than its quietest: about 0 for noise alone."""
    if len(frame) < 2 * STRETCHES + LAG:
        return float(frame.any())
    changes = np.abs(frame[LAG:] - frame[:-LAG]) / (np.abs(frame).max() or 1.0)
    # The first stretch can hold an electrical spike, even when no light is sent.
    energies = [np.vdot(part, part) / part.size for part in np.array_split(changes, STRETCHES)[1:]]
    return float(np.ptp(energies) / (min(energies) + 1e-30))


@dataclass(frozen=True, eq=False)
class Frames:
    """Records [time, sensor]: each chosen frame, at each chosen wavelength in turn.

    `axes` names the entry's axes, from NAMED_AXES. One of length 1 may go by any other name. A
    plane's sensors run row by row.
    """

    entry: Entry
    axes: tuple[str, ...]
    wavelengths_nm: tuple[float, ...] = ()
    series: bool = True  # whether a frame axis of length 1 still makes a stack
    wavelengths: Sequence[int] = (0,)
    is_spectral: bool = False  # whether the images have an axis of wavelengths
    chosen: Sequence[int] | None = None  # frames, where not all are wanted
    gain: np.ndarray | float = 1.0  # multiplies each frame
    order: np.ndarray | None = None  # the file's sensors that are wanted, in sequence
    energies: np.ndarray | None = None  # the laser's, as [frame, wavelength]
    energy_shares: np.ndarray | None = None  # of those, [frame, wavelength, sensor]; divided out
    is_joined: bool = False  # whether the chosen frames have become one already
    may_lack_channels: bool = False  # whether whole channels may be missing; they read as zero

    def __post_init__(self) -> None:
        entry = self.entry
        if 0 in entry.shape:
            raise InputError(f"{entry.path}: {entry.name} is empty, with shape {entry.shape}")
        check_size(entry.path, (self.size("time"), self.size("sensor")))

    def size(self, axis: str) -> int:
        own = self.entry.shape[self.axes.index(axis)] if axis in self.axes else 1
        return own * self.size("elevation") if axis == "sensor" else own

    @property
    def plane(self) -> tuple[int, ...]:
        """The rows and columns of sensors, if the axes say that they form a plane."""
        rows = self.size("elevation")
        return (rows, self.size("sensor") // rows) if rows > 1 else ()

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
        has_gain = np.atleast_2d(self.gain).any(axis=0)
        return ~np.broadcast_to(has_gain, self.size("sensor"))[self.channels]

    def __len__(self) -> int:
        return len(self.numbers) * len(self.wavelengths)

    @property
    def shots(self) -> list[Shot]:
        return list(starmap(Shot, product(self.numbers, self.wavelengths)))

    @property
    def stack_axes(self) -> dict[str, np.ndarray]:
        """The axes that lie before an image's own, with their labels."""
        frames = {"frame": np.array(self.numbers)}
        if self.is_spectral:
            labels = self.wavelengths_nm or range(self.size("wavelength"))
            return frames | {"wavelength": np.array(labels)[list(self.wavelengths)]}
        is_whole_series = self.series and "frame" in self.axes and self.chosen is None
        return frames if len(self) > 1 or is_whole_series else {}

    @property
    def chosen_nm(self) -> list[float]:
        return [self.wavelengths_nm[n] for n in self.wavelengths] if self.wavelengths_nm else []

    def energy(self, shot: Shot) -> float:
        return 1.0 if self.energies is None else float(self.energies[shot])

    def name(self, shot: Shot) -> str:
        if not self.is_spectral:
            return f"frame {shot.frame}"
        if self.wavelengths_nm:
            return f"frame {shot.frame} at {self.wavelengths_nm[shot.wavelength]:g} nm"
        return f"frame {shot.frame} at wavelength {shot.wavelength}"

    def with_sensors(self, sensors: np.ndarray) -> "Frames":
        kept = replace(self, order=self.channels[sensors])
        if "_survey" in vars(self):
            vars(kept)["_survey"] = self._survey
        return kept

    def joined(self, numbers: Sequence[int]) -> "Frames":
        """Some frames as one, with their sensors side by side, and divided by their energies."""

        def read(_: int, wavelength: int) -> np.ndarray:
            shots = [Shot(number, wavelength) for number in numbers]
            return np.hstack([self.read(shot) / self.energy(shot) for shot in shots])

        shape = (1, self.size("wavelength"), self.size("time"), len(numbers) * self.size("sensor"))
        entry = record_by_record(replace(self.entry, attributes={}), shape, read)
        return Frames(entry, AXES, self.wavelengths_nm, series=False, is_joined=True)

    def only(self, shot: Shot) -> "Frames":
        return replace(self, chosen=[shot.frame], wavelengths=[shot.wavelength])

    def _wavelengths_in(self, part: str) -> list[int]:
        """For one value or a range, in nm where the file has such wavelengths, or else indices."""
        if bounds := re.fullmatch(r"\s*(\d+\.?\d*)(?:\s*-\s*(\d+\.?\d*))?\s*(?:nm)?\s*", part):
            low, high = float(bounds[1]), float(bounds[2] or bounds[1])
            if in_nm := [n for n, nm in enumerate(self.wavelengths_nm) if low <= nm <= high]:
                return in_nm
            if low.is_integer() and high.is_integer() and high < self.size("wavelength"):
                return list(range(int(low), int(high) + 1))
        return []

    def _named_wavelengths(self, choice: float | str | None) -> list[int]:
        count = self.size("wavelength")
        if str(choice).strip().lower() == "all" or (choice is None and count == 1):
            return list(range(count))
        parts = [self._wavelengths_in(part) for part in str(choice).split(",")]
        if not all(parts):
            listed = ", ".join(f"{value:g}" for value in self.wavelengths_nm)
            raise InputError(
                f"the file has {count} wavelength(s); pick with --wavelength: all, or any index "
                f"from 0 to {count - 1}{f', or {listed} nm' if listed else ''}"
            )
        return list(dict.fromkeys(index for part in parts for index in part))

    def select(self, frame: str | None, wavelength: float | str | None) -> "Frames":
        """Keep some frames and wavelengths. Any but a single number gives the latter an axis."""
        is_open = frame is not None and not self.is_joined
        return replace(
            self,
            chosen=selected(str(frame), self.size("frame"), "--frame") if is_open else None,
            wavelengths=self._named_wavelengths(wavelength),
            is_spectral=isinstance(wavelength, str),
        )

    def _read_run(self, first: int, count: int, wavelength: int) -> np.ndarray:
        parts = {"frame": slice(first, first + count)}
        parts["wavelength"] = slice(wavelength, wavelength + 1)
        index = tuple(parts.get(axis, slice(None)) for axis in self.axes)
        values = self.entry.load(index, self.axes.index("time") if self.may_lack_channels else None)
        named = [*self.axes, *(axis for axis in NAMED_AXES if axis not in self.axes)]
        values = values.reshape(*values.shape, *[1] * (len(named) - values.ndim))
        others = [index for index, axis in enumerate(named) if axis not in NAMED_AXES]
        values = values.transpose([*map(named.index, NAMED_AXES), *others])
        values = values.reshape(count, self.size("time"), self.size("sensor"))
        values = values.astype(np.result_type(values, float)) * self.gain
        if self.energy_shares is not None:
            values /= self.energy_shares[first : first + count, wavelength, None]
        return values[:, :, self.channels]

    def read(self, shot: Shot) -> np.ndarray:
        return np.nan_to_num(self._read_run(shot.frame, 1, shot.wavelength)[0], copy=False)

    def _at(self, wavelength: int) -> Iterator[np.ndarray]:
        values = self.size("time") * self.size("sensor") * len(self.wavelengths)
        together = math.ceil(VALUES_AT_ONCE / values)
        for start in range(0, len(self.numbers), together):
            numbers = enumerate(self.numbers[start : start + together])
            for _, run in groupby(numbers, lambda pair: pair[1] - pair[0]):
                consecutive = [number for _, number in run]
                yield from self._read_run(consecutive[0], len(consecutive), wavelength)

    def _with_gaps(self) -> Iterator[np.ndarray]:
        for records in zip(*map(self._at, self.wavelengths), strict=True):
            yield from records

    def __iter__(self) -> Iterator[np.ndarray]:
        return (np.nan_to_num(record, copy=False) for record in self._with_gaps())

    def everything(self) -> np.ndarray:
        """[item, time, sensor]: each frame at each of the file's wavelengths."""
        check_size(self.entry.path, self.entry.shape)
        return np.array(list(replace(self, wavelengths=range(self.size("wavelength")))))

    @property
    def with_signal(self) -> list[Shot]:
        """Those that hold more than noise."""
        return self._survey[0]

    @property
    def missing(self) -> np.ndarray:
        """True for each sensor that some record lacks."""
        return np.isin(self.channels, self._survey[1])

    @cached_property
    def _survey(self) -> tuple[list[Shot], list[int]]:
        """All are read, so a bad one fails before any work."""
        contrasts, missing = {}, set()
        for shot, frame in zip(self.shots, self._with_gaps(), strict=True):
            missing |= set(self.channels[gaps := np.isnan(frame[0])])
            if gaps.mean() > 0.5:
                raise InputError(
                    f"{self.entry.path}: {self.name(shot)} lacks most channels, which are NaN or "
                    "missing; leave it out with --frame"
                )
            frame[:, gaps] = 0
            if np.abs(frame).max() > np.finfo(np.float32).max:
                raise InputError(
                    f"{self.entry.path}: the values are too large for float32; scale the data"
                )
            if frame.any():
                contrasts[shot] = _contrast(frame)
        if not contrasts:
            raise InputError(f"{self.entry.path}: the data are empty: every value is zero")
        enough = min(1.0, max(contrasts.values()) / 2)
        return [shot for shot, contrast in contrasts.items() if contrast >= enough], list(missing)

    def example(self) -> np.ndarray:
        """The first record with a signal."""
        return self.read(self.with_signal[0])
