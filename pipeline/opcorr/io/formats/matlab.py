"""MATLAB's MAT files up to version 7. Those of version 7.3 are HDF5."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque, loadmat

from opcorr.io.entries import Entry, as_text, quantity_entries, whole
from opcorr.io.formats.matlab_tags import check_tags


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
        own, _, kind = (as_text(part) for part in list(value.flat[0])[:3])
        if kind != "string":
            yield opaque_entry(path, own or name)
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


def mat_entries(path: Path) -> Iterator[Entry]:
    check_tags(path)
    # Every object is called None, and SciPy warns of the repeated name.
    with warnings.catch_warnings(action="ignore"):
        variables = loadmat(path, appendmat=False)
    for name, value in variables.items():
        if isinstance(value, str) and value.startswith("Read error"):
            raise ValueError(f"{name}: {value}")
        if not name.startswith("__"):
            yield from _walk(path, name, value)
