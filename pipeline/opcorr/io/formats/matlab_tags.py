"""What SciPy lacks to read a MAT variable: it crashes on wrong tags, and fails on an emoji."""

import io
import re
import struct
import zlib

import numpy as np

HEADER_BYTES, MATRIX, COMPRESSED, COMPLEX_FLAG = 128, 14, 15, 0x800
NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
TEXT, UTF8, WIDE_TEXTS = 4, 16, (4, 17)
# By an array's class, how many parts it has: text, sparse, numeric. Other classes hold arrays.
PARTS = {TEXT: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)


def _check(data: memoryview, order: str) -> None:
    """Check the parts of an array, and mend its text in place."""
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


def unpacked_size(stored: io.BytesIO) -> int:
    """The bytes of a file's one variable, by its tag."""
    order, tag = _unpacked(stored, 8)
    return 8 + int(struct.unpack_from(f"{order}II", tag)[1])


def checked(stored: io.BytesIO) -> io.BytesIO:
    """A file of one variable, unpacked and safe for SciPy."""
    # One byte more reaches the end of a compressed stream, where its checksum is tested.
    order, body = _unpacked(stored, unpacked_size(stored) + 1)
    file = io.BytesIO(b"".join([stored.getbuffer()[:HEADER_BYTES], body]))
    _check(file.getbuffer()[HEADER_BYTES + 8 :], order)
    return file
