"""MATLAB's MAT files up to version 7. Those of version 7.3 are HDF5."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque, loadmat

from opcorr.io.entries import Entry, as_text, check_size, quantity_entries, whole
from opcorr.io.formats.matlab_tags import Variable, variables

READ_AT_ONCE = 2**20  # values; a larger array waits until it is wanted


def sparse_entry(path: Path, name: str, matrix: Any) -> Entry:
    matrix.check_format(full_check=True)  # indices out of range would crash the process
    return Entry(path, name, matrix.shape, whole(matrix.toarray), sparse=lambda: matrix)


def opaque_entry(path: Path, name: str) -> Entry:
    return Entry(path, name, (), lambda _: np.array(None), opaque=True)


def element_name(name: str, index: int, count: int, cell: bool) -> str:
    """As MATLAB would write it, counting from 1. A single element goes by its array's name."""
    if count == 1:
        return name
    return f"{name}{{{index + 1}}}" if cell else f"{name}({index + 1})"


def _walk(path: Path, name: str, value: Any) -> Iterator[Entry]:
    if scipy.sparse.issparse(value):
        yield sparse_entry(path, name, value.tocsc())
    elif isinstance(value, MatlabOpaque):
        # Which of its fields names the class depends on SciPy's version.
        if "string" not in map(as_text, value.flat[0]):
            yield opaque_entry(path, name)
    elif not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction):
        return
    elif value.dtype.kind in "biufc":
        yield Entry.of(path, name, value)
    elif value.dtype.kind == "U" and value.size == 1:
        yield from quantity_entries(path, name, value.item())
    elif value.dtype.kind in "OV":
        fields = value.dtype.names
        for index, item in enumerate(value.ravel(order="F")):
            element = element_name(name, index, value.size, fields is None)
            parts = (
                {element: item} if fields is None else {f"{element}/{f}": item[f] for f in fields}
            )
            for part_name, part in parts.items():
                yield from _walk(path, part_name, part)


def _loaded(file: Any) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        loaded = loadmat(file, appendmat=False)
    for name, value in loaded.items():
        if isinstance(value, str) and value.startswith("Read error"):
            raise ValueError(f"{name}: {value}")
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _value(variable: Variable) -> Any:
    return next(iter(_loaded(variable.checked()).values()), None)


def mat_entries(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        is_version_4 = 0 in file.read(4)  # which has no tags
    for name, value in _loaded(path).items() if is_version_4 else ():
        yield from _walk(path, name, value)
    for variable in () if is_version_4 else variables(path):
        name, is_numeric, shapes = variable.peek()
        if name and is_numeric and math.prod(shapes[0]) > READ_AT_ONCE:
            yield Entry(path, name, shapes[0], whole(partial(_value, variable)))
        elif name:
            for shape in shapes:  # a series of smaller frames may be past the limit
                check_size(path, tuple(sorted(shape)[-2:]) if len(shape) > 2 else shape)
            yield from _walk(path, name, _value(variable))
