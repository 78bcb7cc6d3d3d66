"""The photoacoustic operator pair that a config describes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from opcorr.acoustics.files.geometry import read_medium
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.geometry.media import layered_medium, ranges_of, tissue_maps
from opcorr.acoustics.geometry.medium import MEDIUM_KEYS
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.fields import IMAGE_AXES
from opcorr.config.pairs import PairSettings
from opcorr.operators.base import Operator
from opcorr.operators.pairs import Pair
from opcorr.phantoms.media import MediaSource

TISSUES = MediaSource(
    read_medium, layered_medium, ranges_of, IMAGE_AXES.__getitem__, has_quick_matrix=True
)


def configured_acoustics(settings: PairSettings, maps: Mapping[str, np.ndarray]) -> Acoustics:
    medium = {name: maps.get(name, getattr(settings, name)) for name in MEDIUM_KEYS}
    assumed = None
    if settings.medium != "given":
        assumed = float(settings.sound_speed)
        medium = dict(tissue_maps(settings.shape, wavy=settings.medium == "tissue"))
    positions, origin = maps.get("detectors"), Acoustics.origin
    if settings.arc:
        arc = Detectors.arc(settings.sensors, *settings.arc)
        positions = (arc.around_a_volume() if settings.elevation else arc).positions
    if positions is not None:
        centre = np.array(settings.centre) if any(settings.centre) else np.zeros(1)
        origin = Grid.centred(settings.shape, settings.dx, centre).origin
    grid = (settings.shape, settings.samples, settings.dx, settings.dt)
    return Acoustics(*grid, **medium, assumed_speed=assumed, detectors=positions, origin=origin)


def in_medium(acoustics: Acoustics, medium: Mapping[str, Any]) -> Acoustics:
    """With the samples, and the speed that the paper's Ã assumes, as they were."""
    return replace(acoustics, dt=acoustics.interval, assumed_speed=acoustics.speed, **medium)


def _pair(settings: PairSettings, acoustics: Acoustics, papers: Operator | None) -> Pair:
    travel_time = cache(acoustics.travel_time)
    return Pair(
        acoustics.stepper() if settings.accurate == "stepper" else acoustics.accurate(),
        travel_time() if papers is None else papers,
        None if papers is None else acoustics.start_scale,
        bases={"travel_time": travel_time},
        stand_in=acoustics.without_stepping,
        finer=acoustics.finer,
        in_medium=lambda medium: _pair(settings, in_medium(acoustics, medium), papers),
    )


def acoustic_pair(settings: PairSettings, acoustics: Acoustics) -> Pair:
    if settings.approximate == "travel_time" or acoustics.detectors is not None:
        return _pair(settings, acoustics, None)
    return _pair(settings, acoustics, acoustics.approximate(settings.max_angle))


def photoacoustic_pair(settings: PairSettings, maps: Mapping[str, np.ndarray]) -> Pair:
    return acoustic_pair(settings, configured_acoustics(settings, maps))
