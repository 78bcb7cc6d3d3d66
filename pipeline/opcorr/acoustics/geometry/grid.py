"""Where an image's pixels lie."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from opcorr.acoustics.geometry.medium import Medium
from opcorr.config.fields import Shape
from opcorr.errors import InputError

PULSE_PIXELS = 4  # the length of one pixel's pulse


class View(NamedTuple):
    """A rectangle in the imaging plane, in m."""

    lateral_min: float
    lateral_max: float
    depth_min: float
    depth_max: float

    @property
    def centre(self) -> np.ndarray:
        return np.reshape(self, (2, 2)).mean(axis=1)

    @property
    def size(self) -> np.ndarray:
        return np.ptp(np.reshape(self, (2, 2)), axis=1)

    def widened(self, margin: float) -> "View":
        return View(*np.add(self, [-margin, margin] * 2))

    def joined(self, other: "View") -> "View":
        return View(*np.where([True, False] * 2, np.minimum(self, other), np.maximum(self, other)))

    def centres(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """The depths and lateral places of the cells of a map that fills it."""
        sides = zip((self[2:], self[:2]), shape, strict=True)
        return [np.linspace(*edges, 2 * count + 1)[1::2] for edges, count in sides]

    def __str__(self) -> str:
        left, right, top, bottom = (round(1e3 * edge, 4) + 0.0 for edge in self)
        return f"lateral {left:.4g} to {right:.4g} mm, depth {top:.4g} to {bottom:.4g} mm"


def interpolated(values: np.ndarray, view: View, *at: np.ndarray) -> np.ndarray:
    """A map that fills the view, at some depths and lateral places. Its edges continue."""
    for axis, (wanted, own) in enumerate(zip(at, view.centres(values.shape), strict=True)):
        values = np.apply_along_axis(partial(np.interp, wanted, own), axis, values)
    return values


@dataclass(frozen=True)
class Grid:
    """Square pixels [depth, lateral]. `origin` is the first one's centre, as (lateral, depth)."""

    shape: Shape
    pixel: float
    origin: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if min(self.shape) < 1 or not 0 < self.pixel < math.inf:
            raise InputError(f"no grid has shape {self.shape} and pixels of {self.pixel:g} m")

    @classmethod
    def centred(cls, shape: Shape, pixel: float, centre: np.ndarray) -> "Grid":
        lateral, depth = centre - pixel * (np.array(shape[::-1]) - 1) / 2
        return cls(shape, pixel, (float(lateral), float(depth)))

    @classmethod
    def covering(cls, view: View, pixel: float) -> "Grid":
        """As many pixels as fill the view, edge to edge."""
        columns, rows = (max(1, round(side / pixel)) for side in view.size)
        return cls.centred((rows, columns), pixel, view.centre)

    @property
    def lateral(self) -> np.ndarray:
        return self.origin[0] + self.pixel * np.arange(self.shape[1])

    @property
    def depth(self) -> np.ndarray:
        return self.origin[1] + self.pixel * np.arange(self.shape[0])

    @property
    def view(self) -> View:
        half = np.array([-self.pixel, self.pixel]) / 2
        return View(*(self.lateral[[0, -1]] + half), *(self.depth[[0, -1]] + half))

    def widened(self, rows: tuple[int, int], columns: tuple[int, int]) -> "Grid":
        """With more pixels before and after, along each axis."""
        shape = (self.shape[0] + sum(rows), self.shape[1] + sum(columns))
        lateral, depth = self.origin - self.pixel * np.array([columns[0], rows[0]])
        return Grid(shape, self.pixel, (float(lateral), float(depth)))

    def indices(self, positions: np.ndarray) -> np.ndarray:
        """The fractional (row, column) of points given as (lateral, depth)."""
        return ((positions - self.origin) / self.pixel)[:, ::-1].copy()

    def resampled(self, values: np.ndarray, view: View) -> np.ndarray:
        """A map on this grid, as one of the same shape that fills the view."""
        return interpolated(values, self.view, *view.centres(self.shape))

    def distances(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each point to its nearest and to its farthest pixel, in pixels."""
        points, last = self.indices(positions), np.array(self.shape) - 1
        nearest = points - points.clip(0, last)
        return np.hypot(*nearest.T), np.hypot(*np.maximum(points, last - points).T)

    def last_arrival(self, positions: np.ndarray, medium: Medium) -> float:
        """The time, in s, by which sound from every pixel has passed every point."""
        farthest = self.distances(positions)[1].max() + PULSE_PIXELS
        return float(farthest * self.pixel / np.min(medium.sound_speed))
