"""Making room for a job's output under a run's folder, without deleting anything of a user's."""

import logging
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from opcorr.io.ownership import is_ours, mark_of, our_files
from opcorr.io.records import acceptance, made_with, sidecar

log = logging.getLogger(__name__)


def keep(path: Path, root: Path) -> None:
    """Move whatever lies at `path` into the run's `kept` folder."""
    if os.path.lexists(path):
        place = root / "kept" / path.relative_to(root)
        place = place.with_name(f"{datetime.now():%Y%m%d-%H%M%S-%f}-{path.name}")
        place.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, place)
        log.warning("note: %s may hold work of yours, so it was moved to %s", path, place)


def clear(output: Path, root: Path) -> None:
    """Delete an output if it is ours, or else keep it. In a plain folder, other files stay."""
    if output.is_dir() and output.suffix != ".zarr":
        for file in our_files(output):
            file.unlink()
    elif output.is_symlink() or not is_ours(output):
        keep(output, root)
    elif output.is_dir():
        shutil.rmtree(output)
    else:
        output.unlink(missing_ok=True)
    for note in (mark_of(output), sidecar(output), acceptance(output)):
        note.unlink(missing_ok=True)


def outdated(path: Path) -> Path:
    return path.with_name(f"outdated-{path.name}")


def set_aside(fingerprints: Mapping[Path, str], root: Path) -> None:
    """If a run stops early, the last one's results must not pass for its own."""
    for path, fingerprint in fingerprints.items():
        with suppress(FileNotFoundError):  # another job got there first
            if path.exists() and made_with(path) != fingerprint:
                clear(outdated(path), root)
                path.replace(outdated(path))
                mark_of(path).replace(mark_of(outdated(path)))
