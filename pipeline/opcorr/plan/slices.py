"""The parts of the config that jobs depend on, with the hashes of any files they name."""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from opcorr.config.options import named_files
from opcorr.config.references import is_matrix_file, set_files, split_factory
from opcorr.config.rules import has_line, is_uniform
from opcorr.config.settings import Config, DataSet
from opcorr.errors import InputError
from opcorr.plan.fingerprints import content_hash, digest, user_code_hash


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Name the config key behind a missing or unusable file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{key}: {error.filename}: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


def pick(values: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: values[key] for key in keys}


def _custom_hashes(config: Config) -> dict[str, str]:
    hashes = {}
    for key in ("accurate", "approximate"):
        reference = getattr(config.operators, key)
        with at_key(f"operators.{key}"):
            if is_matrix_file(reference):
                hashes[key] = content_hash(Path(reference).expanduser())
            else:
                hashes[key] = user_code_hash(split_factory(reference)[0])
    for name, value in config.operators.options.items():
        if isinstance(value, str) and len(value) < 255 and Path(value).is_file():
            hashes[f"options.{name}"] = content_hash(Path(value))
    return hashes


def operator_slice(config: Config) -> dict[str, Any]:
    geometry, operators = config.geometry.model_dump(), config.operators.model_dump(mode="json")
    settings = pick(geometry, "depth", "lateral") | pick(operators, "pair")
    if operators["pair"] == "custom":
        settings |= pick(operators, "accurate", "approximate", "data_shape", "options")
        return settings | {"hashes": _custom_hashes(config)}
    if operators["pair"] != "photoacoustic":
        return settings
    settings |= pick(geometry, "samples", "dx", "dt", "sound_speed", "density", "medium")
    settings |= pick(operators, "max_angle") | {"accurate": "block", "hashes": {}}
    if not has_line(config.geometry):
        array = ("arc", "sensors") if geometry["arc"] else ("detectors",)
        settings |= pick(geometry, "centre", *array)
    if operators["approximate"] or not has_line(config.geometry):
        settings |= {"approximate": "travel_time", "max_angle": None}
    if operators["accurate"] == "stepper" or not (
        is_uniform(config.geometry) and has_line(config.geometry)
    ):
        settings |= {"accurate": "stepper"} | pick(operators, "matrix_limit_mb")
    for name in ("sound_speed", "density", "detectors"):
        if isinstance(geometry[name], str):
            with at_key(f"geometry.{name}"):
                settings["hashes"][name] = content_hash(Path(geometry[name]).expanduser())
    return settings


def source_slice(name: str, dataset: DataSet) -> dict[str, Any]:
    """How to read a set of users' files, and one hash of them all."""
    pictures = dataset.kind == "images"
    with at_key(f"data.sets.{name}.path"):
        hashes = [content_hash(file) for file in set_files(str(dataset.path), pictures)]
    keys = ("shrink", "min_mean", "invert", "volumes") if pictures else ("axes", "dt", "t0")
    # Copies are skipped, or one image could feed two splits under two names.
    first: dict[str, int] = {}
    copies = [index for index, value in enumerate(hashes) if first.setdefault(value, index) < index]
    return pick(dataset.model_dump(), "path", "variable", *keys) | {
        "hash": digest(hashes),
        "copies": copies,
    }


def scan_slices(config: Config) -> dict[str, dict[str, Any]]:
    """Each file under `scans`, by a name made from its own. Later namesakes get a number."""
    slices: dict[str, dict[str, Any]] = {}
    for index, entry in enumerate(config.scans):
        options = entry.model_dump(mode="json")
        with at_key(f"scans.{index}"):
            for file in set_files(options.pop("path"), pictures=False):
                name = stem = re.sub(r"[^A-Za-z0-9_-]+", "_", file.stem).lstrip("-")[:56] or "scan"
                copies = itertools.count(2)
                while name.lower() in map(str.lower, slices):
                    name = f"{stem}-{next(copies)}"
                hashes = list(map(content_hash, [file, *named_files(entry)]))
                slices[name] = {"path": str(file), "options": options, "hashes": hashes}
    return slices


def descent_slice(solver: Mapping[str, Any]) -> dict[str, Any]:
    """What fixes the solver's iterates, given lambda."""
    smoothing = ("delta",) if solver["regulariser"] == "huber" else ()
    return pick(solver, "kind", "regulariser", "l1", "step_size", *smoothing)
