"""The photoacoustic operator pair that a config describes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.acoustics.detectors import Detectors
from opcorr.acoustics.files.geometry import read_detectors, read_map
from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.grid import Grid
from opcorr.acoustics.medium import MEDIUM_KEYS
from opcorr.acoustics.tissue import tissue_maps
from opcorr.operators.base import Pair

# The settings that can name a file, and the axes of its array.
FILE_AXES = dict.fromkeys(MEDIUM_KEYS, ("depth", "lateral")) | {"detectors": ("sensor", "axis")}


def read_maps(settings: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of any settings that name a file."""
    files = {
        name: Path(settings[name]).expanduser()
        for name in FILE_AXES
        if isinstance(settings.get(name), str)
    }
    return {
        name: read_detectors(path).positions if name == "detectors" else read_map(path, name)
        for name, path in files.items()
    }


def configured_acoustics(settings: Mapping[str, Any], maps: Mapping[str, np.ndarray]) -> Acoustics:
    shape, dx = (settings["depth"], settings["lateral"]), settings["dx"]
    medium = {name: maps.get(name, settings[name]) for name in MEDIUM_KEYS}
    assumed = None
    if settings["medium"] != "given":
        assumed = settings["sound_speed"]
        medium = dict(tissue_maps(shape, wavy=settings["medium"] == "tissue"))
    positions, origin = maps.get("detectors"), (0.0, 0.0)
    if settings.get("arc"):
        positions = Detectors.arc(settings["sensors"], *settings["arc"]).positions
    if positions is not None:
        origin = Grid.centred(shape, dx, np.array(settings["centre"])).origin
    timing = (settings["samples"], dx, settings["dt"])
    return Acoustics(
        shape, *timing, medium["sound_speed"], medium["density"], assumed, positions, origin
    )


def photoacoustic_pair(settings: Mapping[str, Any], maps: Mapping[str, np.ndarray]) -> Pair:
    acoustics = configured_acoustics(settings, maps)
    accurate = acoustics.stepper() if settings["accurate"] == "stepper" else acoustics.accurate()
    if settings.get("approximate") == "travel_time":
        return Pair(accurate, acoustics.travel_time())
    return Pair(accurate, acoustics.approximate(settings["max_angle"]), acoustics.start_scale)
