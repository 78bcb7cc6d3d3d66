"""HDF5, which includes netCDF-4 and MATLAB's version 7.3."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (it adds Blosc, Zstandard and other compressions to h5py)
import numpy as np
from scipy.sparse import csc_array

from opcorr.io.entries import MAX_WORD, Entry, Index, as_text, attribute_entries, quantity_entries
from opcorr.io.formats.matlab import element_name, opaque_entry, sparse_entry

MAX_DEPTH = 32


def _fetch(path: Path, key: str, reverse: bool, index: Index) -> np.ndarray:
    with h5py.File(path, "r") as file:
        values = np.asarray(file[key][index[::-1] if reverse else index])
    return values.T if reverse else values


def _attributes(item: Any) -> dict[str, Any]:
    readable = {}
    for key in item.attrs:
        if key not in ("DIMENSION_LIST", "REFERENCE_LIST", "MATLAB_fields"):
            with suppress(OSError, TypeError):  # of a type that NumPy lacks
                readable[key] = item.attrs[key]
    return readable


def _dimensions(dataset: Any) -> tuple[str, ...] | None:
    names = [
        axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
        for axis in dataset.dims
    ]
    return tuple(names) if any(names) else None


def _sparse(path: Path, name: str, group: Any) -> Entry:
    starts = group["jc"][()].astype(np.int64)
    values: Any
    values, rows = (group[key][()] if key in group else np.zeros(0) for key in ("data", "ir"))
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    return sparse_entry(path, name, csc_array((values, rows.astype(np.int64), starts), shape))


class _Walk:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.seen: set[Any] = set()  # links can lead to one object twice, or in a circle
        with path.open("rb") as raw:
            self.from_matlab = raw.read(6) == b"MATLAB"

    def entries(self, name: str, item: Any) -> Iterator[Entry]:
        if item.id in self.seen or name.count("/") > MAX_DEPTH:
            return
        self.seen.add(item.id)
        attributes = _attributes(item)
        if "MATLAB_object_decode" in attributes:
            if as_text(attributes.get("MATLAB_class")) != "string":
                yield opaque_entry(self.path, name)
        elif "MATLAB_sparse" in attributes:
            yield _sparse(self.path, name, item)
        elif isinstance(item, h5py.Group):
            yield from attribute_entries(self.path, name, attributes)
            for key in item:
                is_its_own = isinstance(item.get(key, getlink=True), h5py.HardLink)
                if is_its_own and not key.startswith("#"):
                    yield from self.entries(f"{name}/{key}".lstrip("/"), item[key])
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            yield from self._dataset(name, item, attributes)

    def _dataset(self, name: str, item: Any, attributes: dict[str, Any]) -> Iterator[Entry]:
        kind = as_text(attributes.get("MATLAB_class"))
        if attributes.get("MATLAB_empty"):
            return
        if kind == "char":
            if item.size <= MAX_WORD:
                yield from quantity_entries(self.path, name, "".join(map(chr, item[()].flat)))
            return
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference and self.from_matlab:
            for index, link in enumerate(item[()].flat):
                element = element_name(name, index, item.size, cell=True)
                yield from self.entries(element, item.file[link])
        elif item.dtype.kind in "biufc" or len(item.dtype.names or ()) == 2:
            reverse = self.from_matlab or kind is not None
            shape = item.shape[::-1] if reverse else item.shape
            fetch = partial(_fetch, self.path, item.name, reverse)
            yield Entry(self.path, name, shape, fetch, _dimensions(item), attributes)
            yield from attribute_entries(self.path, name, attributes)
        elif h5py.check_string_dtype(item.dtype) and item.size == 1:
            yield from quantity_entries(self.path, name, as_text(item[()]) or "")


def hdf5_entries(path: Path) -> Iterator[Entry]:
    with h5py.File(path, "r") as file:
        yield from _Walk(path).entries("", file["/"])
