"""Listing the numbers in a file of any supported format, and choosing an array among them."""

import os
import pkgutil
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.config.references import ARRAY_SUFFIXES, NIFTI_SUFFIXES, TEXT_SUFFIXES
from opcorr.errors import InputError
from opcorr.io.entries import UNNAMED, Entry, reading
from opcorr.io.formats.delimited import text_entries

MAX_ENTRIES = 200_000
MAX_LISTED = 12
IN_MEMORY = Path("the input")  # what messages call an array that has no file
# By the first bytes. HDF5 may start anywhere, and so is asked first.
SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"MATLAB": "mat",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
}
PICTURES = {b"GIF87a": "GIF", b"GIF89a": "GIF", b"\x89PNG": "PNG", b"\xff\xd8\xff": "JPEG"}
SUFFIXES = {".npy": "npy", ".npz": "npz", ".mat": "mat", ".tif": "tiff", ".tiff": "tiff"}
SUFFIXES |= {".png": "PNG", ".gif": "GIF", ".bmp": "BMP", ".jpg": "JPEG", ".jpeg": "JPEG"}
SUFFIXES |= dict.fromkeys((".h5", ".hdf5", ".hdf"), "hdf5") | dict.fromkeys(TEXT_SUFFIXES, "text")
# Each format's library is slow to import, and most runs need one.
READERS = {"npy": "npy", "npz": "npy", "mat": "matlab", "hdf5": "hdf5", "tiff": "tiff"}
READERS |= {"zarr": "zarr_stores", "nifti": "nifti"}


def file_format(path: Path) -> str:
    """By a file's content where that tells, and else by its name."""
    import h5py

    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.is_dir():
        return "zarr"
    if not path.is_file() or path.stat().st_size == 0:
        raise InputError(f"{path} is empty")
    with reading(path), path.open("rb") as file:
        head = file.read(8)
        if h5py.is_hdf5(path):
            return "hdf5"
    suffix = path.suffix.lower()
    for signature, name in (SIGNATURES | PICTURES).items():
        if head.startswith(signature) and (name != "npz" or suffix == ".npz"):
            return name
    if head.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is a ZIP archive or a spreadsheet; unpack it, or save it as CSV")
    if path.name.lower().endswith(NIFTI_SUFFIXES):
        return "nifti"
    if suffix not in SUFFIXES:
        known = ", ".join((*ARRAY_SUFFIXES, ".tif", *NIFTI_SUFFIXES, ".msot", *TEXT_SUFFIXES))
        raise InputError(f"{path}: unknown format {path.suffix!r}; use one of {known}")
    return SUFFIXES[suffix]


def is_picture(format_name: str) -> bool:
    return format_name in (*PICTURES.values(), "BMP")


def as_source(given: Any) -> Path | np.ndarray:
    """A file's name as a path, or numbers in memory as an array."""
    if isinstance(given, str | os.PathLike):
        return Path(given)
    try:
        values = given.numpy(force=True) if hasattr(given, "detach") else np.asarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a file name or an array of numbers: {error}") from error
    if values.dtype.kind not in "biufc":
        raise InputError(f"expected a file name or an array of numbers, got {type(given).__name__}")
    return values


def list_arrays(
    path: Path | np.ndarray,
    row_labels: bool = True,
    *,
    columns: Callable[[str], object] | None = None,
    words: bool = False,
) -> dict[str, Entry]:
    """The numbers in a file by name, and any short texts if `words` are wanted.

    `row_labels` and `columns` are for `text_entries`.
    """
    if isinstance(path, np.ndarray):
        return {UNNAMED[0]: Entry.of(IN_MEMORY, UNNAMED[0], path)}
    name = file_format(path)
    if is_picture(name):
        raise InputError(f"{path} is a {name} picture; save the numbers themselves, as in .npy")
    with reading(path):
        if name == "text":
            found = text_entries(path, row_labels, columns)
        else:
            found = pkgutil.resolve_name(f"opcorr.io.formats.{READERS[name]}:{name}_entries")(path)
        entries = {entry.name: entry for entry in islice(found, MAX_ENTRIES + 1)}
    if len(entries) > MAX_ENTRIES:
        raise InputError(f"{path} holds more than {MAX_ENTRIES:,} arrays and attributes")
    return {name: entry for name, entry in entries.items() if words or entry.text is None}


def _listing(entries: list[Entry]) -> str:
    shown = sorted(entries, key=lambda entry: -entry.axes)[:MAX_LISTED]
    names = [f"{e.name} {'(a MATLAB object)' if e.opaque else e.shape}" for e in shown]
    more = ", and more" if len(entries) > MAX_LISTED else ""
    return ", ".join(names) + more or "nothing numeric"


def choose_array(
    path: Path,
    entries: dict[str, Entry],
    variable: str | None,
    rank: Callable[[Entry], int] = lambda _: 1,
    axes: int = 2,
) -> Entry:
    """The named array, or the one with enough `axes` that `rank` puts highest, and above 0."""
    everything = list(entries.values())
    if variable is not None and not entries.keys() & UNNAMED:
        spellings = (variable.strip("/"), variable.replace(".", "/"), variable.removesuffix("{1}"))
        if not (found := [entries[name] for name in spellings if name in entries]):
            raise InputError(f"{path} has no array {variable!r}; it holds {_listing(everything)}")
        return found[0]
    arrays = [e for e in everything if e.axes >= axes and "attribute" not in e.attributes]
    arrays = [entry for entry in arrays if 0 not in entry.shape] or arrays
    best = max(map(rank, arrays), default=0)
    choices = [entry for entry in arrays if rank(entry) == best > 0]
    if not choices:
        raise InputError(
            f"{path} has no suitable array of {axes} axes or more; it holds {_listing(everything)}"
        )
    if len(choices) > 1:
        raise InputError(
            f"{path} holds several arrays; pick one with --variable (in a config, `variable`): "
            f"{_listing(choices)}"
        )
    return choices[0]
