"""An array in a user's file, of any format, read only when and as far as it is needed."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.errors import InputError

MAX_VALUES = 2**28  # 1 GB as float32
MAX_WORD = 32  # characters
UNNAMED = ("the array", "the table")  # the names of a file's one array, where it has none

_QUANTITY = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?) *([^\s\d.,:-]\S{0,11})?")

Index = tuple[slice, ...]  # one slice an axis, with a step of 1
Fetch = Callable[[Index], Any]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a format library's complaint, of whatever class, into one that names the file."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except MemoryError as error:
        raise InputError(f"{path} needs more memory than there is, or is damaged") from error
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"{path} is truncated, damaged or of another format: {cause}") from error


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{path}: shape {shape} is past the limit of {MAX_VALUES:,} values")


def complex_refusal(label: str) -> InputError:
    return InputError(
        f"{label} holds complex values, not real numbers. Those need a complex pair of your own: "
        "kind: arrays for images, and its model for data. Demodulated (IQ) signals of a scanner "
        "need their carrier back first"
    )


def whole(load: Callable[[], Any]) -> Fetch:
    """For a format that cannot read part of an array: read all of it, once."""
    cached = cache(load)
    return lambda index: np.asarray(cached())[index]


def as_text(value: Any) -> str | None:
    """The text of an attribute, if it is one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return value if isinstance(value, str) else None


@dataclass(frozen=True)
class Entry:
    """An array in a file. Its name is its path there, through groups, structs and attributes."""

    path: Path
    name: str
    shape: tuple[int, ...]
    fetch: Fetch
    dimensions: tuple[str, ...] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    sparse: Callable[[], Any] | None = None  # gives a sparse matrix as it is stored
    may_be_complex: bool = False
    opaque: bool = False  # a MATLAB object, which only MATLAB can look into
    text: str | None = None  # of an entry that holds no number, and has the shape (0,)
    lost_parts: Callable[[], str | None] = lambda: None  # says which parts of it seem to be missing

    @classmethod
    def of(cls, path: Path, name: str, values: np.ndarray, **more: Any) -> "Entry":
        return cls(path, name, values.shape, values.__getitem__, **more)

    @property
    def axes(self) -> int:
        """How many are longer than 1."""
        return sum(size != 1 for size in self.shape)

    @property
    def unit(self) -> str | None:
        return as_text(self.attributes.get("units", self.attributes.get("unit")))

    def _number(self, key: str) -> Any:
        value = np.asarray(self.attributes.get(key))
        return value.item() if value.dtype.kind in "iuf" and value.size == 1 else None

    def load(self, index: Index | None = None, gaps_along: int | None = None) -> np.ndarray:
        """Its values, unpacked as CF says, and checked to be finite and few enough.

        Whole lines along the axis `gaps_along` may be missing, and come as NaN.
        """
        index = index or (slice(None),) * len(self.shape)
        spans = [range(size)[part] for size, part in zip(self.shape, index, strict=True)]
        check_size(self.path, tuple(map(len, spans)))
        label = f"{self.path}: {self.name}"
        if 0 in self.shape:
            raise InputError(f"{label} is empty, with shape {self.shape}")
        with reading(self.path):
            values = np.asarray(self.fetch(index)).reshape(tuple(map(len, spans)))
        parts = values.dtype.names or ()
        if (values.dtype.kind == "c" or len(parts) == 2) and not self.may_be_complex:
            raise complex_refusal(label)
        if [part[0].lower() for part in parts] == ["r", "i"]:  # as MATLAB writes them in HDF5
            values = values[parts[0]] + 1j * values[parts[1]]
        if values.dtype.kind not in "biufc":
            raise InputError(f"{label} holds {values.dtype} values, not real numbers")
        valid = np.isfinite(values)
        for key in ("_FillValue", "missing_value"):
            if fill := self._number(key):  # Zarr's default of 0 marks nothing
                valid &= values != (values.dtype.type(fill) if values.dtype.kind == "f" else fill)
        if gaps_along is not None and not valid.all():
            gaps = (~valid & ~np.isinf(values)).all(axis=gaps_along, keepdims=True)
            if gaps.mean() <= 0.5:
                values, valid = np.where(gaps, np.nan, values), valid | gaps
        if not valid.all():
            offsets = np.unravel_index(valid.argmin(), values.shape)
            place = tuple(span[offset] for span, offset in zip(spans, offsets, strict=True))
            raise InputError(f"{label} holds NaN, infinite or missing values, the first at {place}")
        scale, offset = self._number("scale_factor"), self._number("add_offset")
        if scale is not None or offset is not None:
            if not (math.isfinite((scale or 0) + (offset or 0)) and scale != 0):
                raise InputError(
                    f"{label} has a scale_factor of {scale} and add_offset of {offset}"
                )
            return np.asarray(values * np.float64(scale or 1) + (offset or 0))
        return values.astype(values.dtype.newbyteorder("="), copy=False)


def attribute_entries(path: Path, owner: str, attributes: Mapping[str, Any]) -> Iterator[Entry]:
    """The numbers among a group's or an array's attributes, however deeply they are nested."""
    for key, value in attributes.items():
        name = f"{owner}/{key}".lstrip("/")
        if isinstance(value, Mapping):
            yield from attribute_entries(path, name, value)
        elif (text := as_text(value)) is not None:
            yield from quantity_entries(path, name, text)
        else:
            try:
                values = np.asarray(value)
            except ValueError:  # a ragged list
                continue
            if values.dtype.kind in "iuf" and values.size:
                unit = attributes.get(f"{key}_units", attributes.get(f"{key}_unit"))
                yield Entry.of(path, name, values, attributes={"units": unit, "attribute": True})


def quantity_entries(path: Path, name: str, text: str) -> Iterator[Entry]:
    """An entry for text such as `40 MHz`, or for a word such as a unit."""
    if found := _QUANTITY.fullmatch(text.strip()):
        value = np.array(float(found[1].replace(",", ".")))
        yield Entry.of(path, name, value, attributes={"units": found[2] or None})
    elif len(text) <= MAX_WORD:
        yield Entry.of(path, name, np.zeros(0), text=text)
