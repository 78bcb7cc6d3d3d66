"""Checking the tags of a MAT v5 file. SciPy trusts them, and a wrong one crashes the process."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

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
