"""MATLAB's MAT files up to version 7. Those of version 7.3 are HDF5."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque, loadmat

from opcorr.io.entries import Entry, as_text, quantity_entries, whole

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# By an array's class, the parts that follow its flags, shape and name: text, sparse, numeric.
PLAIN_PARTS = {4: 1, 5: 3} | dict.fromkeys(range(6, 16), 1)
COMPLEX_FLAG = 0x800


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes share their tag's eight
            yield kind & 0xFFFF, data[at + 4 : at + 8]
            size = 0
        elif at + 8 + size > len(data):
            raise ValueError("an array ends early")
        else:
            yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == COMPRESSED else -size % 8)


def _check_array(data: memoryview, order: str) -> None:
    parts = list(_elements(data, order))
    if not parts:
        return
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    plain = PLAIN_PARTS.get(flags & 0xFF)
    miscounted = plain and len(parts) != 3 + plain + bool(flags & COMPLEX_FLAG)
    if len(parts[0][1]) != 8 or miscounted:
        raise ValueError("an array's parts do not match its flags")
    for kind, content in parts:
        if kind == MATRIX and not plain:
            _check_array(content, order)
        elif kind not in NUMBER_TYPES:
            raise ValueError(f"an array has the unknown number type {kind}")


def check_tags(path: Path) -> None:
    data = memoryview(path.read_bytes())
    if 0 in data[:4]:  # version 4, which has no tags
        return
    order = "<" if data[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
    for kind, content in _elements(data[HEADER_BYTES:], order):
        if kind == COMPRESSED:
            kind, content = next(_elements(memoryview(zlib.decompress(content)), order))
        if kind == MATRIX:
            _check_array(content, order)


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
