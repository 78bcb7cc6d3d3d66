"""Users' arrays taken as they are, real or complex: stacks of one known shape, and matrices."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.config.fields import Shape
from opcorr.config.options import RecordOptions
from opcorr.errors import InputError
from opcorr.io.axis_names import given_axes
from opcorr.io.containers import IN_MEMORY, choose_array, list_arrays
from opcorr.io.entries import Entry, Index, reading
from opcorr.io.frames import Frames
from opcorr.io.schemas import Calibration


def _count(entry: Entry, shape: Shape) -> int | None:
    """How many items of that shape it holds. Axes of length 1 do not matter, as in MATLAB."""
    own, wanted = ([size for size in sizes if size != 1] for sizes in (entry.shape, shape))
    forms = (wanted, [math.prod(shape)])  # an item may come flat
    return 1 if own in forms else own[0] if own[1:] in forms else None


def open_stack(source: Path | np.ndarray, shape: Shape, variable: str | None = None) -> Frames:
    """One item or a stack of them. Each comes as rows of its last axis."""
    entries = list_arrays(source, row_labels=False)
    path = source if isinstance(source, Path) else IN_MEMORY
    found = choose_array(path, entries, variable, lambda e: 2 if _count(e, shape) else 1, axes=1)
    if not (count := _count(found, shape)):
        raise InputError(f"{path}: expected shape {shape}, or a stack of it; got {found.shape}")
    entry, rows = replace(found, may_be_complex=True), math.prod(shape[:-1])
    first = next(axis for axis, size in enumerate((*entry.shape, 0)) if size != 1)

    def fetch(index: Index) -> np.ndarray:
        own = [index[0] if axis == first else slice(None) for axis in range(len(entry.shape))]
        items = entry.load(tuple(own) if count > 1 else None)
        return items.reshape(-1, rows, shape[-1])[:, *index[1:]]

    stack = Entry(path, entry.name, (count, rows, shape[-1]), fetch, may_be_complex=True)
    return Frames(stack, ("frame", "time", "sensor"), series=entry.shape[1:] == shape)


def read_stack(
    path: Path, shape: Shape, variable: str | None, most: int | None = None
) -> np.ndarray:
    """[item, *shape], in single precision."""
    stack = open_stack(path, shape, variable).entry
    values = stack.load((slice(most), slice(None), slice(None))).reshape(-1, *shape)
    if np.abs(values).max() > np.finfo(np.float32).max:
        raise InputError(f"{path}: the values are too large for float32; scale them")
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)


def holds_complex(path: Path, variable: str | None) -> bool:
    """Of the named array, or else of the file's largest."""
    entries = list_arrays(path, row_labels=False)
    largest = max((math.prod(entry.shape) for entry in entries.values()), default=0)
    entry = choose_array(path, entries, variable, lambda e: math.prod(e.shape) == largest, axes=1)
    return np.iscomplexobj(replace(entry, may_be_complex=True).load((slice(1),) * len(entry.shape)))


def read_measurements(
    path: Path, stated: RecordOptions, facts: Calibration, _maps: Any
) -> np.ndarray:
    """The data in one file of a set, for a pair that knows nothing of their meaning."""
    if stated.axes is None:
        return read_stack(path, facts.data_shape, stated.variable)
    entry = choose_array(path, list_arrays(path), stated.variable)
    frames = Frames(replace(entry, may_be_complex=True), tuple(given_axes(entry, stated.axes)))
    if (data := frames.everything()).shape[1:] != facts.data_shape:
        raise InputError(f"{path}: the data are {data.shape[1:]}, not {facts.data_shape}")
    return data


def read_matrix(path: Path) -> Any:
    """A dense array, or a sparse one from `save_npz`, MATLAB or Matrix Market."""
    import scipy.io
    import scipy.sparse

    with reading(path):
        if path.suffix.lower() == ".mtx":
            return scipy.io.mmread(path)
        entries = list_arrays(path, row_labels=False)
        if path.suffix.lower() == ".npz" and {"data", "shape"} <= set(entries):
            return scipy.sparse.load_npz(path)
    entry = choose_array(path, entries, None, lambda entry: 2 if entry.sparse else 1)
    return entry.sparse() if entry.sparse else entry.load()
