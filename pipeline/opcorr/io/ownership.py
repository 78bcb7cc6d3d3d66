"""The one rule for all writers: replace only what opcorr wrote, and nobody has changed since.

Many formats have no place for a mark, and a mark inside would outlive an edit. So a hidden file
beside each output lists the checksums of what was written.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLock

from opcorr.errors import InputError
from opcorr.io.atomic import drafting, put_in_place, replacing

LITTER = (".snakemake_timestamp", ".DS_Store")  # Snakemake and the Finder add these to folders
LOCK_SECONDS = 120  # the longest wait for another writer of the same name


def expanded(path: str | Path) -> Path:
    """With `~` as the home folder. Unlike `Path.expanduser`, it takes a name such as `~a.npy`."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def mark_of(output: Path) -> Path:
    return output.with_name(f".{output.name}.opcorr")


def files_in(path: Path) -> list[Path]:
    """All but the folders within a folder, or else the path itself."""
    found = path.rglob("*") if path.is_dir() else [path]
    return [f for f in found if f.name not in LITTER and (f.is_symlink() or not f.is_dir())]


def checksums(path: Path) -> dict[str, str]:
    return {file.relative_to(path).as_posix(): content_hash(file) for file in files_in(path)}


def mark(output: Path, written: dict[str, str]) -> None:
    """Record the `checksums` of what opcorr has written at `output`."""
    with replacing(mark_of(output)) as draft:
        draft.write_text(json.dumps(written))


def our_files(output: Path) -> set[Path]:
    """Those of an output's files that are still as opcorr wrote them."""
    try:
        written = dict(json.loads(mark_of(output).read_bytes()))
    except (OSError, ValueError, TypeError):
        return set()
    return {
        file
        for file in files_in(output)
        if (checksum := written.get(file.relative_to(output).as_posix()))
        if file.is_file() and not file.is_symlink() and content_hash(file) == checksum
    }


def is_ours(output: Path) -> bool:
    """Whether replacing it loses nothing but what opcorr wrote there."""
    is_empty = not output.exists() or (output.is_file() and not output.stat().st_size)
    return is_empty or our_files(output) >= set(files_in(output))


def check_not_an_input(path: Path, inputs: Iterable[Path]) -> None:
    target = Path(os.path.realpath(path))
    for source in (source.resolve() for source in inputs if source.exists()):
        same = target.exists() and target.samefile(source)
        if same or source in target.parents or target in source.parents:
            raise InputError(f"{path} would overwrite the input {source}; rename one of them")


@contextmanager
def _claimed(path: Path, force: bool) -> Iterator[Path]:
    """Yield where `path` leads if that may be replaced, while other writers of it wait."""
    target = Path(os.path.realpath(path))
    is_store = target.is_dir() and path.suffix.lower() == ".zarr"
    if target.exists() and not (target.is_file() or is_store):
        raise InputError(f"{path} is a folder or a device, not a file; choose another name")
    with SoftFileLock(f"{mark_of(target)}-lock", timeout=LOCK_SECONDS):
        remedy = "choose another name, or replace it with --force (force=True in Python)"
        if not (force or is_ours(target)):
            raise InputError(f"{path} may hold what opcorr did not write; {remedy}")
        if not force and target.exists() and not target.stat().st_mode & 0o222:
            raise InputError(f"{path} is read-only; {remedy}")
        yield target


def check_replaceable(path: Path, inputs: Iterable[Path], force: bool) -> None:
    """Refuse, before any work, what `writing` would refuse, and any of the `inputs`."""
    check_not_an_input(path, inputs)
    with _claimed(path, force):
        pass


@contextmanager
def writing(path: str | Path, force: bool = False) -> Iterator[Path]:
    """Yield a draft that replaces `path`, a name that a user chose, if the rule allows it then."""
    path = expanded(path)
    with drafting(Path(os.path.realpath(path))) as draft:
        yield draft
        written = checksums(draft)
        with _claimed(path, force) as target:
            put_in_place(draft, target)
            mark(target, written)
