"""Listing the numeric arrays in a file, of any supported format, without loading them."""

import math
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from opcorr.config.references import ARRAY_SUFFIXES, TEXT_SUFFIXES
from opcorr.errors import InputError
from opcorr.io.delimited import read_delimited

MAX_VALUES = 2**28  # 1 GB as float32
READ_BYTES = 2**24
MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a format library's complaint into one that names the file."""
    damage = (OSError, ValueError, EOFError, KeyError, IndexError, TypeError, RuntimeError)
    try:
        yield
    except InputError:
        raise
    except (*damage, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is truncated, damaged or of another format: {error}") from error


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{path}: shape {shape} is past the limit of {MAX_VALUES:,} values")


Index = tuple[slice, ...]  # one slice an axis, with a step of 1
Fetch = Callable[[Index], Any]


def whole(load: Callable[[], Any]) -> Fetch:
    """For a format that cannot read part of an array: read all of it, once."""
    cached = cache(load)
    return lambda index: np.asarray(cached())[index]


@dataclass(frozen=True)
class Entry:
    """An array in a file."""

    path: Path
    name: str
    shape: tuple[int, ...]
    fetch: Fetch
    dimensions: tuple[str, ...] | None = None

    def load(self, index: Index | None = None) -> np.ndarray:
        """Its values, checked to be real, finite and few enough, in native byte order."""
        index = index or (slice(None),) * len(self.shape)
        spans = [range(size)[part] for size, part in zip(self.shape, index, strict=True)]
        check_size(self.path, tuple(map(len, spans)))
        label = f"{self.path}: {self.name}"
        if 0 in self.shape:
            raise InputError(f"{label} is empty, with shape {self.shape}")
        with reading(self.path):
            values = np.asarray(self.fetch(index))
        if values.dtype.kind not in "biuf":
            raise InputError(f"{label} holds {values.dtype} values, not real numbers")
        if not (finite := np.isfinite(values)).all():
            offsets = np.unravel_index(finite.argmin(), values.shape)
            place = tuple(span[offset] for span, offset in zip(spans, offsets, strict=True))
            raise InputError(f"{label} holds NaN or infinite values, the first at index {place}")
        return values.astype(values.dtype.newbyteorder("="), copy=False)


def _npy_entry(path: Path, name: str, opener: Callable[[], IO[bytes]]) -> Entry | None:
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


def _npy(path: Path) -> Iterator[Entry]:
    entry = _npy_entry(path, "the array", lambda: path.open("rb"))
    if entry is None:
        raise InputError(f"{path} holds text or pickled Python objects, not numbers")
    yield entry


def _npz(path: Path) -> Iterator[Entry]:
    def opened(member: str) -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:  # the member keeps the file open
            return archive.open(member)

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    for member in members:
        if entry := _npy_entry(path, member.removesuffix(".npy"), partial(opened, member)):
            yield entry


def _matlab(path: Path) -> Iterator[Entry]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    def fetch(name: str) -> Any:
        return loadmat(path, variable_names=[name])[name]

    try:
        listing = whosmat(path)
    except MatReadError as error:
        raise ValueError(error) from error
    for name, shape, kind in listing:
        if kind in MATLAB_NUMBERS:
            yield Entry(path, name, shape, whole(partial(fetch, name)))
        elif kind == "struct" and shape == (1, 1):  # k-Wave's sensor_data.p
            fields = fetch(name)[0, 0]
            for field in fields.dtype.names or ():
                if getattr(fields[field], "dtype", np.dtype(object)).kind in "biufc":
                    value = fields[field]
                    yield Entry(path, f"{name}/{field}", value.shape, value.__getitem__)


def _hdf5(path: Path) -> Iterator[Entry]:
    import h5py

    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"

    def fetch(name: str, reverse: bool, index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[name][index[::-1] if reverse else index])
        return values.T if reverse else values

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
                continue
            if item.dtype.kind in "biufc" and item.attrs.get("MATLAB_class") != b"char":
                reverse = from_matlab or "MATLAB_class" in item.attrs
                shape = item.shape[::-1] if reverse else item.shape
                yield Entry(path, name, shape, partial(fetch, name, reverse))


def _zarr(path: Path) -> Iterator[Entry]:
    import zarr

    from opcorr.io.stores import Store

    root = zarr.open(str(path), mode="r")
    members: Any
    if isinstance(root, zarr.Array):
        members = [("the array", root)]
    elif "opcorr_version" in root.attrs:
        members = Store(path).arrays.items()
    else:
        members = root.members(max_depth=None)
    for name, item in members:
        if isinstance(item, zarr.Array) and item.dtype.kind in "biufc":
            names = getattr(item.metadata, "dimension_names", None)
            names = names or item.attrs.get("_ARRAY_DIMENSIONS")
            dimensions = tuple(map(str, names)) if isinstance(names, list | tuple) else None
            yield Entry(path, name, item.shape, item.__getitem__, dimensions)


def _text(path: Path, row_labels: bool) -> Iterator[Entry]:
    table = read_delimited(path, row_labels)
    yield Entry(path, "the table", table.shape, table.__getitem__)


def _tiff(path: Path) -> Iterator[Entry]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        shape = tuple(file.series[0].shape)
    yield Entry(path, "the array", shape, whole(lambda: tifffile.imread(path)))


def is_hdf5(path: Path) -> bool:
    import h5py

    return path.is_file() and bool(h5py.is_hdf5(path))


def list_arrays(path: Path, row_labels: bool = True) -> dict[str, Entry]:
    """The numeric arrays of a file, by name. `row_labels` is for `read_delimited`."""
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty")
    listers: dict[str, Callable[[Path], Iterator[Entry]]]
    listers = {".npy": _npy, ".npz": _npz, ".mat": _matlab, ".tif": _tiff, ".tiff": _tiff}
    listers |= dict.fromkeys(TEXT_SUFFIXES, partial(_text, row_labels=row_labels))
    listers |= dict.fromkeys((".h5", ".hdf5", ".hdf"), _hdf5)
    with reading(path):
        lister = (
            _zarr if path.is_dir() else _hdf5 if is_hdf5(path) else listers.get(path.suffix.lower())
        )
        if lister is None:
            known = ", ".join(ARRAY_SUFFIXES + TEXT_SUFFIXES)
            raise InputError(f"{path}: unknown format {path.suffix!r}; use one of {known}")
        return {entry.name: entry for entry in lister(path)}


def choose_array(
    path: Path, entries: dict[str, Entry], variable: str | None, ignore: tuple[str, ...] = ()
) -> Entry:
    """The named array, or the only one with at least two axes longer than 1."""

    def listing(choices: list[Entry]) -> str:
        return ", ".join(f"{entry.name} {entry.shape}" for entry in choices) or "nothing numeric"

    everything = list(entries.values())
    if variable is not None and list(entries) not in (["the array"], ["the table"]):
        entry = entries.get(variable.strip("/")) or entries.get(variable.replace(".", "/"))
        if entry is None:
            raise InputError(f"{path} has no array {variable!r}; it holds {listing(everything)}")
        return entry
    choices = [
        entry
        for entry in everything
        if sum(size != 1 for size in entry.shape) >= 2 and entry.name.split("/")[-1] not in ignore
    ]
    if not choices:
        raise InputError(
            f"{path} has no array with two axes or more; it holds {listing(everything)}"
        )
    if len(choices) > 1:
        raise InputError(
            f"{path} holds several arrays; pick one with --variable (in a config, `variable`): "
            f"{listing(choices)}"
        )
    return choices[0]
