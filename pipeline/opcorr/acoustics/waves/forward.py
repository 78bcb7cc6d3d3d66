"""A photoacoustic forward problem, and the operators that model it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid, View, interpolated
from opcorr.acoustics.geometry.limits import courant_problem, grid_problem, volume_problem
from opcorr.acoustics.geometry.medium import Field, Medium, check_quantity
from opcorr.acoustics.waves.delays import Delays
from opcorr.acoustics.waves.receivers import are_on_grid
from opcorr.acoustics.waves.response import Band, Instrument, pulses
from opcorr.acoustics.waves.stepper import TimeStepper
from opcorr.acoustics.waves.travel_time import ModeSpeeds, TravelTime, Waves
from opcorr.acoustics.waves.uniform import approximate_operator, exact_operator
from opcorr.config.fields import Shape
from opcorr.errors import InputError
from opcorr.operators.base import Operator
from opcorr.operators.matrix import AlongAxes, Selection

BINS_A_PIXEL = 6  # of travel time; a whole number keeps the grid's own period out of the data


def _tents(points: np.ndarray, size: int) -> np.ndarray:
    return np.asarray(1 - np.abs(points[:, None] - np.arange(size))).clip(min=0)


@dataclass(frozen=True, eq=False)
class Acoustics:
    """A grid, its medium and its detectors, in SI units. The defaults are the paper's.

    `shape` is [depth, lateral] or [depth, elevation, lateral], and a position lists those axes in
    reverse. `detectors` is [n, 2 or 3]; None puts one on each pixel at depth 0, row by row.
    `origin` is the first pixel's position. Every operator allows for `absorption`, which grows as
    frequency^`absorption_power`; the sound speed then holds at 5 MHz. With `widths`, voxels are
    `dx` deep, and so many times that along elevation and lateral.
    """

    shape: Shape = (64, 64)
    samples: int = 64
    dx: float = 1e-4
    dt: float | None = None
    sound_speed: Field = 1500.0
    density: Field = 1000.0
    assumed_speed: float | None = None  # by the approximation; None is the mean sound speed
    detectors: np.ndarray | None = None
    origin: tuple[float, ...] = (0.0, 0.0)
    absorption: float = 0.0  # dB/cm at 1 MHz
    absorption_power: float = 1.0
    widths: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        check_quantity("dx", self.dx, "dx")
        if len(self.shape) not in (2, 3):
            raise InputError(f"shape must have two axes or three, not {self.shape}")
        self.medium.maps(self.shape)
        check_quantity("dt", self.interval, "dt")
        problem = courant_problem(self.courant) or volume_problem(self.shape)
        if self.detectors is None:
            problem = grid_problem(self.shape, self.samples, self.courant, self.widths)
        elif self.array.rank != len(self.shape):
            problem = f"shape has {len(self.shape)} axes, but the detectors {self.array.rank}"
        if problem:
            raise InputError(problem)

    @cached_property
    def medium(self) -> Medium:
        return Medium(self.sound_speed, self.density, self.absorption, self.absorption_power)

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.dx, self.origin, self.widths)

    @cached_property
    def array(self) -> Detectors:
        if self.detectors is None:
            pitch, rows = self.grid.sides[:2]
            return Detectors.evenly(self.shape[1:], pitch, self.grid.origin, rows)
        return Detectors(self.detectors)

    @cached_property
    def _scanned(self) -> np.ndarray | None:
        """Which of the points at a volume's depth 0 the detectors are, if they all are such."""
        places = self.grid.indices(self.array.positions)
        is_inside = ((places > -0.5) & (places < np.array([1, *self.shape[1:]]) - 0.5)).all()
        if len(self.shape) == 2 or not (is_inside and are_on_grid(places)):
            return None
        return np.asarray(np.ravel_multi_index(tuple(places.round().astype(int).T), self.shape))

    @property
    def _has_blocks(self) -> bool:
        return self.detectors is None or self._scanned is not None

    @property
    def _mode_speeds(self) -> ModeSpeeds:
        return partial(self.medium.mode_speeds, pixel=self.dx)

    def _in_blocks(self, build: Callable[..., Operator], courant: float, *more: float) -> Operator:
        if problem := grid_problem(self.shape, self.samples, self.courant, self.widths):
            raise InputError(problem)
        whole = build(self.shape, self.samples, courant, self._mode_speeds, self.widths, *more)
        if self.detectors is None or self._scanned is None:
            return whole
        is_all = np.array_equal(self._scanned, range(whole.data_shape[1]))
        return whole if is_all else Selection(whole.data_shape, self._scanned) @ whole

    @property
    def speed(self) -> float:
        return self.assumed_speed or self.medium.speed

    @property
    def interval(self) -> float:
        return self.dx / self.speed if self.dt is None else self.dt

    @property
    def courant(self) -> float:
        """The pixels that sound travels between two samples."""
        return self.speed * self.interval / self.dx

    @property
    def uniform(self) -> bool:
        return self.medium.uniform

    @property
    def start_scale(self) -> float:
        """The paper's 4, undoing the growth of Ã*y with the sampling rate."""
        return 4 * self.courant

    @property
    def _cubes(self) -> Grid:
        if self.widths:
            raise InputError("voxels of unequal sides need a uniform medium under an even plane")
        return self.grid

    def stepper(self) -> TimeStepper:
        places = self._cubes.indices(self.array.positions)
        return TimeStepper(self.medium, self.shape, self.dx, self.interval, self.samples, places)

    def finer(self, factor: int) -> Operator:
        """The time stepper on `factor` times the points along each axis, interpolated linearly."""
        fine = [np.arange(1 - factor, size * factor) / factor for size in self.shape]
        sides = list(zip(fine, self.shape, strict=True))
        cells = View.of((-0.5, size - 0.5) for size in self.shape[::-1])
        speed, density = (interpolated(v, cells, *fine) for v in self.medium.maps(self.shape))
        places = self._cubes.indices(self.array.positions) * factor + factor - 1
        medium, dx = replace(self.medium, sound_speed=speed, density=density), self.dx / factor
        stepper = TimeStepper(medium, speed.shape, dx, self.interval, self.samples, places)
        return stepper @ AlongAxes(self.shape, *(_tents(*side) for side in sides))

    def accurate(self) -> Operator:
        """The exact block form for a uniform medium under depth 0, else the time stepper."""
        return self.without_stepping() if self.uniform and self._has_blocks else self.stepper()

    def without_stepping(self) -> Operator:
        """A quick stand-in for `accurate`, with nearly its norm in any soft tissue."""
        if not self._has_blocks:
            return self.travel_time()
        return self._in_blocks(exact_operator, self.medium.speed * self.interval / self.dx)

    def approximate(self, max_angle: float = 60.0) -> Operator:
        """The thresholded FFT model of a uniform medium under depth 0, else `travel_time`."""
        if not self._has_blocks:
            return self.travel_time()
        return self._in_blocks(approximate_operator, self.courant, max_angle)

    def travel_time(self, dimensions: int = 2) -> TravelTime:
        """The wave equation along straight rays. In 3D, a 2D image is a sheet one pixel thick."""
        if dimensions not in (2, 3):
            raise InputError(f"dimensions must be 2 or 3, not {dimensions!r}")
        delays = Delays(self._cubes, self.array, self.medium, BINS_A_PIXEL)
        pixel_time = self.dx / self.medium.speed
        times = np.arange(self.samples) * self.interval / pixel_time
        if dimensions == 2 or len(self.shape) == 3:
            is_plane = len(self.shape) == 3 and self.detectors is None
            plane = tuple(self.shape[1:]) if is_plane else ()
            return Waves(delays, self.medium, times, plane, self._mode_speeds)
        sheet = Instrument(Band(0.0, 1 / (2 * math.sqrt(2) * pixel_time)), phase=90.0, slope=1.0)
        return TravelTime(
            delays, pulses(sheet, times, delays.times, pixel_time, medium=self.medium)
        )

    def band_limited(self, band: Band) -> Operator:
        """`travel_time`, heard through a zero-phase band-pass filter."""
        if band.high > 0.5 / self.interval:
            raise InputError(
                f"--band reaches past half the sampling rate of {1 / self.interval:g} Hz"
            )
        operator = self.travel_time()
        gain = band.gain(np.fft.rfftfreq(2 * self.samples, self.interval))[:, None]
        spectrum = np.fft.rfft(operator.response.numpy(), 2 * self.samples, axis=0)
        return TravelTime(operator.delays, np.fft.irfft(spectrum * gain, axis=0)[: self.samples])
