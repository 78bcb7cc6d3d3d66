"""Files that hold one medium each."""

from pathlib import Path

import numpy as np

from opcorr.acoustics.files.geometry import as_numbers, read_map
from opcorr.acoustics.files.measurements import MEDIUM
from opcorr.acoustics.files.statements import Statements
from opcorr.acoustics.medium import Medium
from opcorr.errors import InputError
from opcorr.io.containers import list_arrays


def read_medium(path: Path, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """A map of sound speed, and one of density if the file names one."""
    entries, (names, unit) = list_arrays(path, row_labels=False), MEDIUM["density"]
    density = next(Statements(path, entries.values()).of(names, unit, axes=(0, 2)), None)
    speed = read_map(path, "sound_speed")
    try:
        maps = Medium(speed, Medium.density if density is None else density.value).maps(shape)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return {"sound_speed": maps[0].astype(np.float32), "density": maps[1].astype(np.float32)}


def read_parameter(path: Path) -> dict[str, np.ndarray]:
    """What a custom factory gets as `medium`: the array of that name, or the file's only one."""
    entries = list_arrays(path, row_labels=False)
    arrays = [entry for entry in entries.values() if "attribute" not in entry.attributes]
    arrays = [entry for entry in arrays if entry.axes] or arrays  # single values may be notes
    if "medium" not in entries and len(arrays) != 1:
        raise InputError(f"{path} must hold one array, or one named medium")
    values = (entries.get("medium") or arrays[0]).load()
    return {"medium": as_numbers(values, str(path)).reshape(np.shape(values))}
