"""NumPy's .npy and .npz."""

import math
import weakref
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from opcorr.errors import InputError
from opcorr.io.entries import UNNAMED, Entry, Index

READ_BYTES = 2**24


def _entry(path: Path, name: str, opener: Callable[[], IO[bytes]]) -> Entry | None:
    """Reads only the slabs that it is asked for, along the axis that is stored slowest."""
    with opener() as file:
        version, formats = np.lib.format.read_magic(file), np.lib.format
        read = formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
        shape, fortran, dtype = read(file)
        header = file.tell()
    if dtype.kind not in "biufc":
        return None
    order = -1 if fortran else 1
    count, *rest = shape[::order] or (1,)
    slab = math.prod(rest) * dtype.itemsize
    # A compressed stream seeks by reading, so it stays open from one slab to the next.
    streams: list[IO[bytes]] = []

    def fetch(index: Index) -> np.ndarray:
        first, *others = index[::order] or (slice(None),)
        span, parts = range(count)[first], []
        streams[:] = streams or [opener()]
        streams[0].seek(header + span.start * slab)
        for start in range(0, len(span), together := max(1, READ_BYTES // slab)):
            size = min(together, len(span) - start)
            if len(raw := streams[0].read(size * slab)) < size * slab:
                raise EOFError(f"{name} ends early")
            parts.append(np.frombuffer(raw, dtype).reshape(size, *rest)[:, *others].copy())
        values = np.concatenate(parts)
        return (values.T if fortran else values) if shape else values[0]

    weakref.finalize(fetch, lambda: [stream.close() for stream in streams])
    return Entry(path, name, shape, fetch)


def npy_entries(path: Path) -> Iterator[Entry]:
    entry = _entry(path, UNNAMED[0], lambda: path.open("rb"))
    if entry is None:
        raise InputError(f"{path} holds text or pickled Python objects, not numbers")
    yield entry


def npz_entries(path: Path) -> Iterator[Entry]:
    def opened(member: str) -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:  # the member keeps the file open
            return archive.open(member)

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    for member in members:
        if not member.endswith(".npy") or member.startswith("__MACOSX"):
            continue
        if entry := _entry(path, member.removesuffix(".npy"), partial(opened, member)):
            yield entry
