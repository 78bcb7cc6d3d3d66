"""Files that describe a scan: maps, detector positions and impulse responses."""

from pathlib import Path
from typing import Any

import numpy as np

from opcorr.acoustics.files.measurements import MEDIUM, scanner_recording
from opcorr.acoustics.files.plane import placed
from opcorr.acoustics.files.statements import Statements, read_statement
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid, View
from opcorr.acoustics.geometry.medium import Medium
from opcorr.config.fields import IMAGE_AXES, Shape
from opcorr.config.options import RecordOptions
from opcorr.errors import InputError, naming
from opcorr.io.containers import as_source, choose_array, list_arrays
from opcorr.io.entries import UNNAMED, Entry
from opcorr.io.units import FACTORS, split_unit

COORDINATES = ("x", "lateral", "y", "elevation", "z", "depth")


def read_map(path: Path, name: str) -> np.ndarray:
    """A map of sound speed or density: the array of that name, or the file's only one."""
    entries, (names, unit) = list_arrays(path, row_labels=False), MEDIUM[name]
    for named in Statements(path, entries.values()).of(names, unit, axes=(2, 3)):
        return named.value
    return read_statement(entries.get(name) or choose_array(path, entries, None), unit).value


def placed_map(path: Path, shape: tuple[int, ...]) -> tuple[View, int] | None:
    """The view that a map beside a reconstruction fills, and the sign of its steps in depth."""
    entries = list_arrays(path, row_labels=False)
    axes = IMAGE_AXES.get(len(shape), ())
    if len(axes) < 2 or not {"image", *axes} <= entries.keys():
        return None
    along = [entries[name].load().ravel() for name in axes]
    if tuple(map(len, along)) != shape or min(shape) < 2:
        return None
    middle, depth, lateral = np.array([each.mean() for each in along[::-1]]), along[0], along[-1]
    grid = Grid.centred(shape, float(lateral[1] - lateral[0]), middle)
    return grid.view, 1 if depth[1] > depth[0] else -1


def as_numbers(values: Any, label: str) -> np.ndarray:
    array = np.asarray(as_source(values))
    return np.squeeze(Entry.of(Path(label), UNNAMED[0], array).load()).astype(float)


def as_detectors(values: Any, label: str) -> Detectors:
    """From [detector, 2 or 3], or its transpose, as k-Wave has it."""
    positions = as_numbers(values, label)
    has_spare_column = positions.ndim == 2 and positions.shape[1] in (3, 4)
    if has_spare_column and (np.diff(positions[:, 0]) == 1).all():
        positions = positions[:, 1:]  # the first column counts them
    if positions.ndim != 2 or min(positions.shape) not in (2, 3):
        raise InputError(f"{label}: positions must be [detector, 2 or 3], not {positions.shape}")
    with naming(label):
        return placed(positions if positions.shape[1] <= 3 else positions.T)[0]


def _by_heading(entry: Entry) -> np.ndarray:
    """A table of positions in m, in the order and the units that its heading gives."""
    values = read_statement(entry, "m").value
    named = [split_unit(name, COORDINATES, "m") for name in entry.attributes.get("columns", ())]
    if len(found := list(filter(None, named))) != values.shape[-1]:
        return values
    factors = [FACTORS["m"].get(unit, 1.0) for _, unit in found]
    return np.asarray((values * factors)[:, np.argsort([place for place, _ in found])])


def read_detectors(path: Path) -> Detectors:
    """The positions in a table, an array file or a scanner's file."""
    entries = list_arrays(path, False, columns=lambda name: split_unit(name, COORDINATES, "m"))
    if (recording := scanner_recording(entries, RecordOptions(frame="0"))) and recording.detectors:
        return recording.detectors
    fitting = {e.name: e for e in entries.values() if len(e.shape) == 2 and 2 <= min(e.shape) <= 4}
    entry = choose_array(path, fitting or entries, "detectors" if "detectors" in entries else None)
    return as_detectors(_by_heading(entry), str(path))


def read_impulse_response(source: Any) -> np.ndarray:
    if isinstance(source, str):
        entries = list_arrays(Path(source).expanduser())
        vectors = [e for e in entries.values() if e.axes == 1]
        if "irf" not in entries and len(vectors) != 1:
            raise InputError(f"{source} must hold one vector, or one named irf")
        source = (entries.get("irf") or vectors[0]).load()
    response = as_numbers(source, "--impulse-response")
    if response.ndim != 1 or not response.any():
        raise InputError("--impulse-response must be one vector, and not all zero")
    return response


def read_medium(path: Path, shape: Shape) -> dict[str, np.ndarray]:
    """A map of sound speed, and one of density if the file names one."""
    entries, (names, unit) = list_arrays(path, row_labels=False), MEDIUM["density"]
    density = next(Statements(path, entries.values()).of(names, unit, axes=(0, len(shape))), None)
    speed = read_map(path, "sound_speed")
    with naming(path):
        maps = Medium(speed, Medium.density if density is None else density.value).maps(shape)
    return {"sound_speed": maps[0].astype(np.float32), "density": maps[1].astype(np.float32)}
