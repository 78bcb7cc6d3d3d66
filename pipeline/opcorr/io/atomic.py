"""Writing outputs whole or not at all."""

import errno
import os
import platform
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

PARTIAL = f".partial-{zlib.crc32(platform.node().encode()):x}-"  # a process's number follows


@lru_cache
def _sweep(folder: Path) -> None:
    """Delete what killed writers on this machine left, once a process: it reads the folder."""
    for leftover in folder.glob(f"{PARTIAL}[0-9]*-*"):
        if not psutil.pid_exists(int(leftover.name.split("-")[2])):
            shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder beside it, which is this writer's alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _sweep(path.parent)
    try:
        with TemporaryDirectory(prefix=f"{PARTIAL}{os.getpid()}-", dir=path.parent) as folder:
            yield Path(folder, path.name)
    except Exception as error:
        # Each library reports a full disk in a way of its own, and none names the file.
        for number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            if os.strerror(number) in f"{error} {error.__context__}":
                raise OSError(number, os.strerror(number), str(path)) from error
        raise


def put_in_place(draft: Path, path: Path) -> None:
    """Move a draft to `path`, with the group and permissions of what it replaces."""
    if path.exists() and path.is_dir() == draft.is_dir():
        with suppress(AttributeError, OSError):  # Windows has no groups
            os.chown(draft, -1, path.stat().st_gid)
        shutil.copystat(path, draft)
        os.utime(draft)
    if path.exists() and draft.is_dir():  # no rename replaces a folder; this goes with the draft's
        path.rename(draft.with_name(f"old-{path.name}"))
    draft.replace(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft that takes the place of `path` on success. For names that opcorr chose."""
    with drafting(path) as draft:
        yield draft
        put_in_place(draft, path)
