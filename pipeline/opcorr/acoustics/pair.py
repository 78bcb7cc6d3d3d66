"""The photoacoustic operator pair that a config describes."""

from collections.abc import Mapping

import numpy as np

from opcorr.acoustics.detectors import Detectors
from opcorr.acoustics.files.geometry import read_detectors, read_map
from opcorr.acoustics.forward import Acoustics
from opcorr.acoustics.grid import Grid
from opcorr.acoustics.medium import MEDIUM_KEYS
from opcorr.acoustics.tissue import tissue_maps
from opcorr.config.pair import PairSettings
from opcorr.operators.base import Pair

# The settings that can name a file, and the axes of its array.
FILE_AXES = dict.fromkeys(MEDIUM_KEYS, ("depth", "lateral")) | {"detectors": ("sensor", "axis")}


def read_maps(settings: PairSettings) -> dict[str, np.ndarray]:
    """The arrays of any settings that name a file."""
    return {
        name: read_detectors(path).positions if name == "detectors" else read_map(path, name)
        for name, path in settings.files.items()
    }


def configured_acoustics(settings: PairSettings, maps: Mapping[str, np.ndarray]) -> Acoustics:
    medium = {name: maps.get(name, getattr(settings, name)) for name in MEDIUM_KEYS}
    assumed = None
    if settings.medium != "given":
        assumed = float(settings.sound_speed)
        medium = dict(tissue_maps(settings.shape, wavy=settings.medium == "tissue"))
    positions, origin = maps.get("detectors"), (0.0, 0.0)
    if settings.arc:
        positions = Detectors.arc(settings.sensors, *settings.arc).positions
    if positions is not None:
        origin = Grid.centred(settings.shape, settings.dx, np.array(settings.centre)).origin
    grid = (settings.shape, settings.samples, settings.dx, settings.dt)
    return Acoustics(*grid, medium["sound_speed"], medium["density"], assumed, positions, origin)


def photoacoustic_pair(settings: PairSettings, maps: Mapping[str, np.ndarray]) -> Pair:
    acoustics = configured_acoustics(settings, maps)
    accurate = acoustics.stepper() if settings.accurate == "stepper" else acoustics.accurate()
    if settings.approximate == "travel_time" or acoustics.detectors is not None:
        return Pair(accurate, acoustics.travel_time())
    return Pair(accurate, acoustics.approximate(settings.max_angle), acoustics.start_scale)
