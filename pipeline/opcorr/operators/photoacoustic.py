"""Limited-view photoacoustic tomography: a line detector on row 0."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from opcorr.config.rules import grid_problem
from opcorr.config.values import unit_problem
from opcorr.errors import InputError
from opcorr.operators.base import Operator, Pair, Shape
from opcorr.operators.stepper import TimeStepper
from opcorr.operators.tissue import tissue_maps
from opcorr.operators.uniform import approximate_operator, exact_operator

Field = float | np.ndarray


def check_quantity(quantity: str, value: Field, name: str) -> None:
    """Refuse a value, or a map, that cannot be in SI units."""
    for extreme in (np.min(value), np.max(value)):
        if problem := unit_problem(quantity, float(extreme)):
            raise InputError(f"{name}: {problem}")


@dataclass(frozen=True, eq=False)
class Acoustics:
    """A grid and its medium, in SI units. The defaults are the paper's."""

    shape: Shape = (64, 64)
    samples: int = 64
    dx: float = 1e-4
    dt: float | None = None
    sound_speed: Field = 1500.0
    density: Field = 1000.0
    assumed_speed: float | None = None  # by the approximation; None is the mean sound speed

    def __post_init__(self) -> None:
        for quantity in ("dx", "sound_speed", "density", "dt"):
            value = self.interval if quantity == "dt" else getattr(self, quantity)
            check_quantity(quantity, value, quantity)
            if np.shape(value) not in ((), tuple(self.shape)):
                raise InputError(
                    f"{quantity}: the map has shape {np.shape(value)}, the image {self.shape}"
                )
        if problem := grid_problem(*self.shape, self.samples, self.courant):
            raise InputError(problem)

    @cached_property
    def speed(self) -> float:
        return self.assumed_speed or float(np.mean(self.sound_speed, dtype=float))

    @property
    def interval(self) -> float:
        return self.dx / self.speed if self.dt is None else self.dt

    @property
    def courant(self) -> float:
        """The pixels that sound travels between two samples."""
        return self.speed * self.interval / self.dx

    @property
    def uniform(self) -> bool:
        return not (np.ptp(self.sound_speed) or np.ptp(self.density))

    @property
    def start_scale(self) -> float:
        """The paper's 4, undoing the growth of Ã*y with the sampling rate."""
        return 4 * self.courant

    def stepper(self) -> TimeStepper:
        speed, density = (np.broadcast_to(v, self.shape) for v in (self.sound_speed, self.density))
        return TimeStepper(speed, density, self.dx, self.interval, self.samples)

    def accurate(self) -> Operator:
        """The exact block form in a uniform medium, else the time stepper."""
        if not self.uniform:
            return self.stepper()
        courant = float(np.max(self.sound_speed)) * self.interval / self.dx
        return exact_operator(self.shape, self.samples, courant)

    def approximate(self, max_angle: float = 60.0) -> Operator:
        """The thresholded FFT model, which assumes a uniform medium."""
        return approximate_operator(self.shape, self.samples, self.courant, max_angle)


def configured_acoustics(settings: Mapping[str, Any], maps: Mapping[str, np.ndarray]) -> Acoustics:
    """`maps` holds the arrays of any settings that name a file."""
    shape = (settings["depth"], settings["lateral"])
    medium = {name: maps.get(name, settings[name]) for name in ("sound_speed", "density")}
    assumed = None
    if settings["medium"] != "given":
        assumed = settings["sound_speed"]
        medium = dict(tissue_maps(shape, wavy=settings["medium"] == "tissue"))
    grid = (shape, settings["samples"], settings["dx"], settings["dt"])
    return Acoustics(*grid, medium["sound_speed"], medium["density"], assumed)


def photoacoustic_pair(settings: Mapping[str, Any], maps: Mapping[str, np.ndarray]) -> Pair:
    acoustics = configured_acoustics(settings, maps)
    accurate = acoustics.stepper() if settings["accurate"] == "stepper" else acoustics.accurate()
    return Pair(accurate, acoustics.approximate(settings["max_angle"]), acoustics.start_scale)
