"""Zarr stores: opcorr's own, xarray's, and any other."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zarr

from opcorr.errors import InputError
from opcorr.io.entries import UNNAMED, Entry, attribute_entries
from opcorr.io.stores import Store

MARKERS = ("zarr.json", ".zgroup", ".zarray")
XARRAY_MARKS = {"_FillValue", "_ARRAY_DIMENSIONS"}


def zarr_entries(path: Path) -> Iterator[Entry]:
    if not any((path / marker).exists() for marker in MARKERS):
        raise InputError(f"{path} is a folder, and no Zarr store")
    with warnings.catch_warnings(action="ignore"):  # of stray files in the folder
        root = zarr.open(str(path), mode="r")
        members: dict[str, Any] = (
            {UNNAMED[0]: root}
            if isinstance(root, zarr.Array)
            else dict(root.members(max_depth=None))
        )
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
            yield Entry(path, name, item.shape, item.__getitem__, dimensions, attributes)
