"""Zarr stores: opcorr's own, xarray's, and any other."""

import base64
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from opcorr.errors import InputError
from opcorr.io.entries import UNNAMED, Entry, attribute_entries
from opcorr.io.stores import Store

MARKERS = ("zarr.json", ".zgroup", ".zarray")
XARRAY_MARKS = {"_FillValue", "_ARRAY_DIMENSIONS"}
MOST_CHECKED, ABRUPT = 64, 1e-3  # absent chunks; of the values near one


def _around(array: Any, chunk: tuple[int, ...], reach: float) -> float:
    """The largest departure from the fill value in a chunk and so many chunks around it."""
    sizes = array.shards or array.chunks
    margins = [max(1, int(reach * size)) for size in sizes]
    bounds = zip(chunk, sizes, margins, strict=True)
    values = array[tuple(slice(max(0, n * size - m), (n + 1) * size + m) for n, size, m in bounds)]
    return float(np.nan_to_num(np.abs(values.astype(complex) - (array.fill_value or 0))).max())


def _lost_chunks(folder: Path, array: Any) -> str | None:
    """Zarr leaves out a chunk that holds only the fill value, but no signal ends at its edge."""
    grid = -(np.array(array.shape) // -np.array(array.shards or array.chunks))
    keys = ((index, array.metadata.encode_chunk_key(index)) for index in np.ndindex(*grid))
    absent = ((index, key) for index, key in keys if not (folder / key).exists())
    for index, key in islice(absent, MOST_CHECKED):
        if _around(array, index, 0) > ABRUPT * _around(array, index, 1):
            return (
                f"the chunk {key} is missing, and is read as {array.fill_value or 0}, although the "
                "values beside it are not. If it was lost, copy the store again"
            )
    return None


def zarr_entries(path: Path) -> Iterator[Entry]:
    if not any((path / marker).exists() for marker in MARKERS):
        raise InputError(f"{path} is a folder, and no Zarr store")
    with warnings.catch_warnings(action="ignore"):  # of stray files in the folder
        root = zarr.open(str(path), mode="r")
        members: dict[str, Any] = {UNNAMED[0]: root}
        if isinstance(root, zarr.Group):
            members = dict(root.members(max_depth=None))
    ours = "opcorr_version" in root.attrs
    # xarray copies our record into a store of its own, which then holds other arrays and chunks.
    if ours and not any(XARRAY_MARKS & set(item.attrs) for item in members.values()):
        members = Store(path).arrays
    if not ours and isinstance(root, zarr.Group):
        yield from attribute_entries(path, "", dict(root.attrs))
    for name, item in members.items():
        attributes = dict(item.attrs)
        yield from attribute_entries(path, name, attributes)
        if isinstance(item, zarr.Array) and item.dtype.kind in "biufc":
            names = getattr(item.metadata, "dimension_names", None)
            names = names or attributes.get("_ARRAY_DIMENSIONS")
            dimensions = tuple(map(str, names)) if isinstance(names, list | tuple) else None
            if "_ARRAY_DIMENSIONS" in attributes:  # version 2 keeps xarray's mark of a gap here
                attributes.setdefault("_FillValue", item.fill_value)
            if isinstance(fill := attributes.get("_FillValue"), str) and fill.endswith("="):
                attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")  # version 3
            lost = partial(_lost_chunks, path if item is root else path / name, item)
            yield Entry(
                path, name, item.shape, item.__getitem__, dimensions, attributes, lost_parts=lost
            )
