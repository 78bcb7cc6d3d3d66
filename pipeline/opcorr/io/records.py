"""The record that every stored output carries, read without opening its arrays."""

import json
from pathlib import Path
from typing import Any

from opcorr.errors import InputError
from opcorr.version import __version__

FORMAT_VERSION = 1
MAX_HEADER_BYTES = 2**26

Record = dict[str, Any]


def stamped(record: Record) -> Record:
    return {**record, "format_version": FORMAT_VERSION, "opcorr_version": __version__}


def sidecar(path: Path) -> Path:
    """Where the record of a table, page or figure lies, as those have no place for it inside."""
    return path.with_name(f".{path.name}.json")


def _raw_record(path: Path) -> Any:
    if path.suffix == ".zarr" or (path / "zarr.json").exists():
        return json.loads((path / "zarr.json").read_bytes())["attributes"]
    if sidecar(path).exists():
        return json.loads(sidecar(path).read_bytes())
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        header = json.loads(file.read(min(length, MAX_HEADER_BYTES)))
    return json.loads(header["__metadata__"]["opcorr"])


def read_record(path: Path) -> Record:
    """The record of a store, model or report, refusing one from a newer release."""
    if not path.exists():
        raise InputError(f"{path}: no such file")
    try:
        record: Record = _raw_record(path)
        newer = record["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or was not written by opcorr") from error
    if newer:
        raise NewerFormatError(
            f"{path} has format version {record['format_version']}, from a newer opcorr; "
            f"this release reads up to version {FORMAT_VERSION}. Upgrade opcorr."
        )
    return record


class NewerFormatError(InputError):
    """Unlike a stale output, this one must not be overwritten by a rerun."""


def acceptance(path: Path) -> Path:
    """Where `accept` leaves its fingerprint."""
    return path.with_name(f".{path.name}.touched")


def made_with(path: Path) -> str | None:
    """The fingerprint that an output counts as having, or None if it is absent or damaged."""
    try:
        recorded = read_record(path).get("fingerprint")
    except NewerFormatError:
        raise
    except InputError:
        return None
    return acceptance(path).read_text() if acceptance(path).exists() else recorded


def accept(path: Path, fingerprint: str) -> None:
    """Let an output pass for current. Its record still tells how it was made."""
    if made_with(path):
        acceptance(path).write_text(fingerprint)
