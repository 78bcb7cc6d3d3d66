"""Writing outputs whole or not at all."""

import errno
import glob
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`. What is written there takes its place on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for leftover in path.parent.glob(f".partial-*-{glob.escape(path.name)}"):
        remove(leftover)
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield partial
        if partial.is_dir():
            remove(path)
        partial.replace(path)
    except Exception as error:
        # Each library reports a full disk in a way of its own, and none names the file.
        for number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            if os.strerror(number) in f"{error} {error.__context__}":
                raise OSError(number, os.strerror(number), str(path)) from error
        raise
    finally:
        remove(partial)
