"""The files of users that jobs depend on, and hashes of their content."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.config.loading import load_config, section_for
from opcorr.config.options import named_files
from opcorr.config.pairs import Custom, PairSettings, image_shape, pair_kind
from opcorr.config.references import (
    files_of_scan,
    is_matrix_file,
    model_file,
    set_files,
    split_factory,
)
from opcorr.config.registry import GENERATORS
from opcorr.config.settings import Config, ScanFiles
from opcorr.config.yaml_files import read_yaml
from opcorr.errors import InputError, naming
from opcorr.plan.fingerprints import digest, remembered_hashes, user_code_hash
from opcorr.stages.slices import Contents, Wildcards, seen_by

SAMPLED = 8  # files, and items of each


def pair_hashes(config: Config) -> Contents:
    """Of maps, positions and matrices, of users' modules, and of files among their options."""
    hashes, operators = [], config.operators
    for name, file in pair_kind(operators.pair).files(PairSettings.of(config)).items():
        with naming(f"geometry.{name}"):
            hashes += remembered_hashes([file])
    is_custom = isinstance(pair_kind(operators.pair), Custom)
    for name in ("accurate", "approximate") if is_custom else ():
        with naming(f"operators.{name}"):
            if is_matrix_file(reference := getattr(operators, name)):
                hashes += remembered_hashes([Path(reference).expanduser()])
            elif reference != "auto":
                hashes.append(user_code_hash(split_factory(reference)[0]))
    for name, unknown in operators.unknowns.items():
        with naming(f"operators.unknowns.{name}"):
            parts = (part for part in (unknown.value, unknown.spread) if isinstance(part, str))
            hashes += remembered_hashes([Path(part).expanduser() for part in parts])
    texts = sorted(v for v in operators.options.values() if isinstance(v, str) and len(v) < 255)
    return Contents(digest(hashes + remembered_hashes(filter(Path.is_file, map(Path, texts)))))


def _folder_hashes(key: str, path: str | None, kind: str = "") -> Contents | None:
    if path is None:
        return None
    with naming(key):
        hashes = remembered_hashes(set_files(path, kind))
    first: dict[str, int] = {}
    copies = [index for index, value in enumerate(hashes) if first.setdefault(value, index) < index]
    return Contents(digest(hashes), copies)


def set_hashes(config: Config, name: str) -> Contents | None:
    dataset = config.data.sets[name]
    return _folder_hashes(f"data.sets.{name}.path", dataset.path, dataset.kind)


def media_hashes(config: Config, name: str) -> Contents | None:
    media = config.data.sets[name].media
    return _folder_hashes(f"data.sets.{name}.media.path", media.path if media else None)


def model_hashes(config: Config, wildcards: Mapping[str, Any]) -> Contents | None:
    """Of the model that round 0 starts from."""
    job = Wildcards(**wildcards)
    if job.round or not (source := seen_by(config, job).training.start_from):
        return None
    with naming("training.start_from"):
        return Contents(digest(remembered_hashes([model_file(source)])))


def scan_hashes(scan: ScanFiles) -> Contents:
    """With the operators of any config that it names."""
    pair = [pair_hashes(load_config(read_yaml(Path(scan.config)))).hash] if scan.config else []
    files = [*files_of_scan(Path(scan.path)), *named_files(scan)]
    return Contents(digest(remembered_hashes(files) + pair))


def instrument_hashes(config: Config, name: str) -> Contents:
    with naming(f"instruments.{name}"):
        entry = config.instruments[name]
        return scan_hashes(entry.model_copy(update={"path": str(Path(entry.path).expanduser())}))


def prior_hashes(config: Config, name: str) -> Contents:
    """Of its scan, and of any images of the user's."""
    with naming(f"priors.{name}"):
        entry = config.priors[name]
        files = [*files_of_scan(Path(entry.path).expanduser()), *named_files(entry)]
        files += [] if entry.images in GENERATORS else set_files(entry.images, "images")
        return Contents(digest(remembered_hashes(files)))


def named_scans(config: Config) -> dict[str, ScanFiles]:
    """Each file under `scans`, by a name made from its own. Later namesakes get a number."""
    scans: dict[str, ScanFiles] = {}
    namesakes = Counter[str]()  # in lower case, as some file systems ignore case
    for index, entry in enumerate(config.scans):
        with naming(f"scans.{index}"):
            for file in set_files(entry.path):
                if (shown := os.fsencode(file).decode(errors="backslashreplace")) != str(file):
                    raise InputError(f"the name of {shown} is not UTF-8; rename it")
                name = stem = re.sub(r"[^A-Za-z0-9_-]+", "_", file.stem).lstrip("-")[:56] or "scan"
                while namesakes[name.lower()]:
                    namesakes[stem.lower()] += 1
                    name = f"{stem}-{namesakes[stem.lower()]}"
                namesakes[name.lower()] = 1
                scans[name] = entry.model_copy(update={"path": str(file)})
    return scans


def sample_of(config: Config, name: str) -> list[np.ndarray]:
    """The first few items of a set of arrays, from a few of its files."""
    from opcorr.io.stacks import read_stack

    dataset = config.data.sets[name]
    with naming(f"data.sets.{name}.path"):
        files = set_files(str(dataset.path), dataset.kind)
        variable = "image" if dataset.kind == "pairs" else dataset.variable
        spread = files[:: -(-len(files) // SAMPLED)]
        return [read_stack(file, image_shape(config), variable, SAMPLED) for file in spread]


def _has_complex_images(config: Config, name: str) -> bool:
    """Measurements come without images, so complex ones ask for them by having no constraint."""
    dataset = config.data.sets[name]
    if dataset.kind in ("arrays", "pairs"):
        return any(items.dtype.kind == "c" for items in sample_of(config, name))
    constraint = section_for(config, "solver", name, "")["constraint"]
    if dataset.kind != "measurements" or constraint != "none":
        return False
    from opcorr.io.stacks import holds_complex

    with naming(f"data.sets.{name}.path"):
        return holds_complex(set_files(str(dataset.path))[0], dataset.variable)


def has_complex_images(config: Config) -> bool:
    transferred = (name for entry in config.transfer for name in (entry.dataset, entry.trained_on))
    return any(_has_complex_images(config, name) for name in (*config.datasets, *transferred))
