"""The files of users that jobs depend on, and hashes of their content."""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from opcorr.config.options import named_files
from opcorr.config.pair import PairSettings
from opcorr.config.references import is_matrix_file, model_file, set_files, split_factory
from opcorr.config.settings import Config, ScanFiles
from opcorr.config.slices import Contents, Wildcards, seen_by
from opcorr.errors import InputError
from opcorr.plan.fingerprints import digest, remembered_hashes, user_code_hash


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Name the config key behind a missing or unusable file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{key}: {error.filename}: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


def pair_hashes(config: Config) -> Contents:
    """Of maps, positions and matrices, of users' modules, and of files among their options."""
    hashes, operators = [], config.operators
    for name, file in PairSettings.of(config).files.items():
        with at_key(f"geometry.{name}"):
            hashes += remembered_hashes([file])
    for name in ("accurate", "approximate") if operators.pair == "custom" else ():
        with at_key(f"operators.{name}"):
            if is_matrix_file(reference := getattr(operators, name)):
                hashes += remembered_hashes([Path(reference).expanduser()])
            else:
                hashes.append(user_code_hash(split_factory(reference)[0]))
    texts = sorted(v for v in operators.options.values() if isinstance(v, str) and len(v) < 255)
    return Contents(digest(hashes + remembered_hashes(filter(Path.is_file, map(Path, texts)))))


def _folder_hashes(key: str, path: str | None, pictures: bool) -> Contents | None:
    if path is None:
        return None
    with at_key(key):
        hashes = remembered_hashes(set_files(path, pictures))
    first: dict[str, int] = {}
    copies = [index for index, value in enumerate(hashes) if first.setdefault(value, index) < index]
    return Contents(digest(hashes), copies)


def set_hashes(config: Config, name: str) -> Contents | None:
    dataset = config.data.sets[name]
    return _folder_hashes(f"data.sets.{name}.path", dataset.path, dataset.kind == "images")


def media_hashes(config: Config, name: str) -> Contents | None:
    media = config.data.sets[name].media
    return _folder_hashes(f"data.sets.{name}.media.path", media.path if media else None, False)


def model_hashes(config: Config, wildcards: Mapping[str, Any]) -> Contents | None:
    """Of the model that round 0 starts from."""
    job = Wildcards(**wildcards)
    if job.round or not (source := seen_by(config, job).training.start_from):
        return None
    with at_key("training.start_from"):
        return Contents(digest(remembered_hashes([model_file(source)])))


def scan_hashes(scan: ScanFiles) -> Contents:
    return Contents(digest(remembered_hashes([Path(scan.path), *named_files(scan)])))


def named_scans(config: Config) -> dict[str, ScanFiles]:
    """Each file under `scans`, by a name made from its own. Later namesakes get a number."""
    scans: dict[str, ScanFiles] = {}
    for index, entry in enumerate(config.scans):
        with at_key(f"scans.{index}"):
            for file in set_files(entry.path, pictures=False):
                name = stem = re.sub(r"[^A-Za-z0-9_-]+", "_", file.stem).lstrip("-")[:56] or "scan"
                copies = itertools.count(2)
                while name.lower() in map(str.lower, scans):
                    name = f"{stem}-{next(copies)}"
                scans[name] = entry.model_copy(update={"path": str(file)})
    return scans
