"""The tags of a MAT file up to version 7. SciPy trusts them, and crashes on wrong ones."""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

HEADER_BYTES, PEEK_BYTES, STEP_BYTES = 128, 2**16, 2**18
MATRIX, COMPRESSED, UTF8, WIDE_TEXTS = 14, 15, 16, (4, 17)
NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
TEXT, NUMERIC, OPAQUE = 4, range(6, 16), 17  # classes of arrays
# By an array's class, the parts that follow its flags, shape and name: text, sparse, numeric.
PLAIN_PARTS = {TEXT: 1, 5: 3} | dict.fromkeys(NUMERIC, 1)
COMPLEX_FLAG = 0x800


def _elements(data: memoryview, order: str, whole: bool = True) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data) - 7 * (not whole):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes share their tag's eight
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(4, kind >> 16)]
            size = 0
        elif whole and at + 8 + size > len(data):
            raise ValueError("an array ends early")
        else:
            yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + -size % 8


def _mend_text(kind: int, content: memoryview, order: str) -> None:
    """MATLAB counts an emoji as two characters, and SciPy as one. It becomes two plain ones."""
    if kind == UTF8:
        content[:] = re.sub(rb"[\xf0-\xf7][\x80-\xbf]{3}", "¿¿".encode(), content)
    elif kind in WIDE_TEXTS:
        units = np.frombuffer(content, f"{order}u2", len(content) // 2)
        units[(units >= 0xD800) & (units < 0xE000)] = ord("?")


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
    if flags & 0xFF == TEXT:
        _mend_text(*parts[-1], order)


def _shapes(head: memoryview, order: str) -> Iterator[tuple[int, ...]]:
    """Of the full arrays of numbers whose headers lie in these first bytes of an array."""
    parts = list(_elements(head, order, whole=False))
    if len(parts) > 2 and struct.unpack_from(f"{order}I", parts[0][1])[0] & 0xFF in NUMERIC:
        yield tuple(np.frombuffer(parts[1][1], f"{order}i4").tolist())
    for kind, content in parts:
        if kind == MATRIX:
            yield from _shapes(content, order)


@dataclass(frozen=True)
class Variable:
    """Where one lies in its file, and what its first bytes say."""

    path: Path
    header: bytes  # the file's
    start: int
    size: int  # with its tag
    is_compressed: bool

    @property
    def _order(self) -> str:
        return "<" if self.header[-2:] == b"IM" else ">"

    def _bytes(self) -> Iterator[bytes]:
        skipped, inflate = 8 * self.is_compressed, zlib.decompressobj()
        with self.path.open("rb") as file:
            file.seek(self.start + skipped)
            for done in range(skipped, self.size, STEP_BYTES):
                part = file.read(min(STEP_BYTES, self.size - done))
                if not self.is_compressed:
                    yield part
                while self.is_compressed and (plain := inflate.decompress(part, STEP_BYTES)):
                    part = inflate.unconsumed_tail
                    yield plain

    def peek(self) -> tuple[str, bool, list[tuple[int, ...]]]:
        """Its name, whether it is one array of numbers, and the first shapes within it."""
        head = memoryview(next(self._bytes())[8:PEEK_BYTES])
        parts = [content for _, content in _elements(head, self._order, whole=False)]
        kind = struct.unpack_from(f"{self._order}I", parts[0])[0] & 0xFF
        name = bytes(parts[1 if kind == OPAQUE else 2]).decode("latin-1")
        return name, kind in NUMERIC, list(_shapes(head, self._order))

    def checked(self) -> io.BytesIO:
        """A file that holds it alone, and is safe for SciPy."""
        file = io.BytesIO()
        file.write(self.header)
        file.writelines(self._bytes())
        kind, content = next(_elements(file.getbuffer()[HEADER_BYTES:], self._order))
        if kind == MATRIX:
            _check_array(content, self._order)
        return file


def variables(path: Path) -> Iterator[Variable]:
    with path.open("rb") as file:
        header, end = file.read(HEADER_BYTES), path.stat().st_size
        order = "<" if header[-2:] == b"IM" else ">"
        if len(header) < HEADER_BYTES:
            raise ValueError("its header ends early")
        while (start := file.tell()) < end:
            kind, size = struct.unpack(f"{order}II", file.read(8))
            if start + 8 + size > end:
                raise ValueError("an array ends early")
            yield Variable(path, header, start, 8 + size, kind == COMPRESSED)
            file.seek(start + 8 + size + (0 if kind == COMPRESSED else -size % 8))
