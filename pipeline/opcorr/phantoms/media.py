"""Where the media come from, for a pair whose operators differ from one image to the next."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opcorr.config.fields import Shape
from opcorr.errors import InputError
from opcorr.io.containers import list_arrays

Maps = dict[str, np.ndarray]


def _numbered_axes(count: int) -> list[str]:
    return [f"axis_{axis}" for axis in range(count)]


class MediaSource(NamedTuple):
    read: Callable[[Path, Shape], Maps]  # one medium's file, for images of a shape
    draw: Callable[[Shape, np.random.Generator], Maps] | None = None
    ranges: Callable[[Iterable[Maps]], dict[str, tuple[float, float]]] = lambda _: {}  # of traits
    axes: Callable[[int], Iterable[str]] = _numbered_axes
    has_quick_matrix: bool = False  # whether A's matrix takes one call a column of the data


def read_parameter(path: Path, _shape: Shape = ()) -> Maps:
    """What a custom factory gets as `medium`: the array of that name, or the file's only one."""
    entries = list_arrays(path, row_labels=False)
    arrays = [entry for entry in entries.values() if "attribute" not in entry.attributes]
    arrays = [entry for entry in arrays if entry.axes] or arrays  # single values may be notes
    if "medium" not in entries and len(arrays) != 1:
        raise InputError(f"{path} must hold one array, or one named medium")
    return {"medium": (entries.get("medium") or arrays[0]).load().astype(float)}


PARAMETERS = MediaSource(read_parameter)
