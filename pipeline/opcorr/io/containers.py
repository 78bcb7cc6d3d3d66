"""Listing the numeric arrays in a file, of any supported format, without loading them."""

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.config.references import ARRAY_SUFFIXES, TEXT_SUFFIXES
from opcorr.errors import InputError
from opcorr.io.delimited import read_delimited

MAX_VALUES = 2**28  # 1 GB as float32
MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a format library's complaint into one that names the file."""
    from scipy.io.matlab import MatReadError

    damage = (OSError, ValueError, EOFError, KeyError, IndexError, TypeError, RuntimeError)
    try:
        yield
    except InputError:
        raise
    except (*damage, SyntaxError, zipfile.BadZipFile, zlib.error, MatReadError) as error:
        raise InputError(f"{path} is truncated, damaged or of another format: {error}") from error


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{path}: shape {shape} is past the limit of {MAX_VALUES:,} values")


@dataclass(frozen=True)
class Entry:
    """An array in a file."""

    path: Path
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], Any]
    dimensions: tuple[str, ...] | None = None

    def load(self) -> np.ndarray:
        """Its values, checked to be real, finite and few enough, in native byte order."""
        check_size(self.path, self.shape)
        with reading(self.path):
            values = np.asarray(self.fetch())
        label = f"{self.path}: {self.name}"
        if values.dtype.kind not in "biuf":
            raise InputError(f"{label} holds {values.dtype} values, not real numbers")
        if values.size == 0:
            raise InputError(f"{label} is empty, with shape {values.shape}")
        if not (finite := np.isfinite(values)).all():
            place = tuple(map(int, np.unravel_index(finite.argmin(), values.shape)))
            raise InputError(f"{label} holds NaN or infinite values, the first at index {place}")
        return values.astype(values.dtype.newbyteorder("="), copy=False)


def _npy_shape(file: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    version = np.lib.format.read_magic(file)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _npy(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        shape, dtype = _npy_shape(file)
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects, not numbers")
    yield Entry(path, "the array", shape, lambda: np.load(path))


def _npz(path: Path) -> Iterator[Entry]:
    def fetch(name: str) -> np.ndarray:
        with np.load(path) as archive:
            return np.asarray(archive[name])

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                shape, dtype = _npy_shape(file)
            if dtype.kind in "biufc":
                name = member.removesuffix(".npy")
                yield Entry(path, name, shape, partial(fetch, name))


def _matlab(path: Path) -> Iterator[Entry]:
    from scipy.io import loadmat, whosmat

    def fetch(name: str) -> Any:
        return loadmat(path, variable_names=[name])[name]

    for name, shape, kind in whosmat(path):
        if kind in MATLAB_NUMBERS:
            yield Entry(path, name, shape, partial(fetch, name))
        elif kind == "struct" and shape == (1, 1):  # k-Wave's sensor_data.p
            fields = fetch(name)[0, 0]
            for field in fields.dtype.names or ():
                if getattr(fields[field], "dtype", np.dtype(object)).kind in "biufc":
                    value = fields[field]
                    yield Entry(path, f"{name}/{field}", value.shape, partial(np.asarray, value))


def _hdf5(path: Path) -> Iterator[Entry]:
    import h5py

    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"

    def fetch(name: str, reverse: bool) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[name][()])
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
            yield Entry(path, name, item.shape, partial(item.__getitem__, ...), dimensions)


def _text(path: Path) -> Iterator[Entry]:
    table = read_delimited(path)
    yield Entry(path, "the table", table.shape, lambda: table)


def _tiff(path: Path) -> Iterator[Entry]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        shape = tuple(file.series[0].shape)
    yield Entry(path, "the array", shape, lambda: tifffile.imread(path))


def is_hdf5(path: Path) -> bool:
    import h5py

    return path.is_file() and bool(h5py.is_hdf5(path))


def list_arrays(path: Path) -> dict[str, Entry]:
    """The numeric arrays of a file, by name."""
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty")
    listers = {".npy": _npy, ".npz": _npz, ".mat": _matlab, ".tif": _tiff, ".tiff": _tiff}
    listers |= dict.fromkeys(TEXT_SUFFIXES, _text) | dict.fromkeys((".h5", ".hdf5", ".hdf"), _hdf5)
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
