"""MATLAB's MAT files up to version 7. Those of version 7.3 are HDF5."""

import io
import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.io import matlab

from opcorr.errors import InputError
from opcorr.io.entries import MAX_VALUES, Entry, as_text, quantity_entries, whole
from opcorr.io.formats.matlab_tags import checked, unpacked_size

READ_AT_ONCE = 2**22  # bytes; a larger array waits until it is wanted
MAX_BYTES = 8 * MAX_VALUES


def sparse_entry(path: Path, name: str, matrix: Any) -> Entry:
    matrix.check_format(full_check=True)  # indices out of range would crash the process
    if (np.diff(matrix.indptr) < 0).any():  # which SciPy overlooks if the last is 0
        raise ValueError(f"the columns of {name} are out of order")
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
    elif isinstance(value, matlab.MatlabOpaque):
        # Which of its fields hold its name and its class depends on SciPy's version.
        name = as_text(value.flat[0][0]) or name if name == "None" else name
        if "string" not in map(as_text, value.flat[0]):
            yield opaque_entry(path, name)
    elif not isinstance(value, np.ndarray) or isinstance(value, matlab.MatlabFunction):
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
        loaded = matlab.loadmat(file, appendmat=False)
    for name, value in loaded.items():
        if isinstance(value, str) and value.startswith("Read error"):
            raise ValueError(f"{name}: {value}")
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _value(stored: io.BytesIO) -> Any:
    return next(iter(_loaded(checked(stored)).values()), None)


def mat_entries(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        is_version_4 = matlab.matfile_version(file)[0] == 0  # which has no tags
        variables = [] if is_version_4 else matlab.varmats_from_mat(file)
    for name, value in _loaded(path).items() if is_version_4 else ():
        yield from _walk(path, name, value)
    for name, stored in variables:
        size = unpacked_size(stored)
        _, shape, kind = matlab.whosmat(stored)[0] if size > READ_AT_ONCE else (name, (), "")
        if re.fullmatch(r"double|single|logical|u?int\d+", kind):
            yield Entry(path, name, shape, whole(partial(_value, stored)))
        elif size > MAX_BYTES:  # SciPy has no limit of its own
            raise InputError(f"{path}: {name} unpacks to {size:,} bytes, which is past the limit")
        elif name:
            yield from _walk(path, name, _value(stored))
