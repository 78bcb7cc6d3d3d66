"""MATLAB's MAT files up to version 7. Those of version 7.3 are HDF5."""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.io import matlab

from opcorr.errors import InputError
from opcorr.io.entries import MAX_VALUES, Entry, as_text, quantity_entries, whole

READ_AT_ONCE = 2**22  # bytes; a larger array waits until it is wanted
MAX_BYTES = 8 * MAX_VALUES
HEADER_BYTES, MATRIX, COMPRESSED, COMPLEX_FLAG = 128, 14, 15, 0x800
NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
TEXT, UTF8, WIDE_TEXTS = 4, 16, (4, 17)
# By an array's class, how many parts it has: text, sparse, numeric. Other classes hold arrays.
PARTS = {TEXT: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)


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
            if fields is None:
                yield from _walk(path, element, item)
            for field in fields or ():
                yield from _walk(path, f"{element}/{field}", item[field])


def _loaded(file: Any) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        loaded = matlab.loadmat(file, appendmat=False)
    for name, value in loaded.items():
        if isinstance(value, str) and value.startswith("Read error"):
            raise ValueError(f"{name}: {value}")
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _check(data: memoryview, order: str) -> None:
    """Check an array's tags, as wrong ones crash SciPy, and mend its text in place."""
    at, count = 0, 0
    flags = struct.unpack_from(f"{order}I", data, 8)[0]
    expected = PARTS.get(flags & 0xFF)
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        # Up to four bytes share their tag's eight.
        kind, start, size = (
            (kind & 0xFFFF, at + 4, kind >> 16) if kind >> 16 else (kind, at + 8, size)
        )
        content, at, count = data[start : start + size], (start + size + 7) // 8 * 8, count + 1
        is_short = size < 8 and expected and count == 2  # a shape has two sides or more
        if len(content) < size or (count == 1 and size != 8) or is_short:
            raise ValueError("an array ends early")
        if kind not in NUMBER_TYPES and (expected or kind != MATRIX):
            raise ValueError(f"an array has the unknown number type {kind}")
        if kind == MATRIX and size:
            _check(content, order)
    if expected and count != expected + bool(flags & COMPLEX_FLAG):
        raise ValueError("an array's parts do not match its flags")
    # MATLAB counts an emoji as two characters, and SciPy as one. It becomes two plain ones.
    if flags & 0xFF == TEXT and kind == UTF8:
        content[:] = re.sub(rb"[\xf0-\xf7][\x80-\xbf]{3}", "¿¿".encode(), content)
    elif flags & 0xFF == TEXT and kind in WIDE_TEXTS:
        units = np.frombuffer(content, f"{order}u2", size // 2)
        units[(units >= 0xD800) & (units < 0xE000)] = ord("?")


def _unpacked(stored: io.BytesIO, most: int) -> tuple[str, bytes | memoryview]:
    """The byte order, and the first bytes of the variable, from its tag on."""
    raw = stored.getbuffer()
    order = "<" if raw[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
    kind, size = struct.unpack_from(f"{order}II", raw, HEADER_BYTES)
    if len(body := raw[HEADER_BYTES:]) < 8 + size:
        raise ValueError("an array ends early")
    return order, zlib.decompressobj().decompress(body[8:], most) if kind == COMPRESSED else body


def _unpacked_size(stored: io.BytesIO) -> int:
    """The bytes of a file's one variable, by its tag."""
    order, tag = _unpacked(stored, 8)
    return 8 + int(struct.unpack_from(f"{order}II", tag)[1])


def _value(stored: io.BytesIO) -> Any:
    """Of a file of one variable, which is first unpacked and made safe for SciPy."""
    # One byte more reaches the end of a compressed stream, where its checksum is tested.
    order, body = _unpacked(stored, _unpacked_size(stored) + 1)
    file = io.BytesIO(b"".join([stored.getbuffer()[:HEADER_BYTES], body]))
    _check(file.getbuffer()[HEADER_BYTES + 8 :], order)
    return next(iter(_loaded(file).values()), None)


def mat_entries(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        is_version_4 = matlab.matfile_version(file)[0] == 0  # which has no tags
        variables = [] if is_version_4 else matlab.varmats_from_mat(file)
    for name, value in _loaded(path).items() if is_version_4 else ():
        yield from _walk(path, name, value)
    for name, stored in variables:
        size = _unpacked_size(stored)
        _, shape, kind = matlab.whosmat(stored)[0] if size > READ_AT_ONCE else (name, (), "")
        if re.fullmatch(r"double|single|logical|u?int\d+", kind):
            yield Entry(path, name, shape, whole(partial(_value, stored)))
        elif size > MAX_BYTES:  # SciPy has no limit of its own
            raise InputError(f"{path}: {name} unpacks to {size:,} bytes, which is past the limit")
        elif name:
            yield from _walk(path, name, _value(stored))
