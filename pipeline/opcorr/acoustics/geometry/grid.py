"""Where an image's pixels lie."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from opcorr.acoustics.geometry.medium import Medium
from opcorr.config.fields import IMAGE_AXES, Shape
from opcorr.errors import InputError

PULSE_PIXELS = 4  # the length of one pixel's pulse


class View(tuple[float, ...]):
    """The least and the most of lateral, of a volume's elevation, and of depth, in m."""

    @classmethod
    def of(cls, ranges: Iterable[Iterable[float]]) -> "View":
        return cls(float(edge) for edges in ranges for edge in edges)

    @property
    def ranges(self) -> np.ndarray:
        return np.reshape(self, (-1, 2))

    @property
    def centre(self) -> np.ndarray:
        return np.asarray(self.ranges.mean(axis=1))

    @property
    def size(self) -> np.ndarray:
        return np.asarray(np.ptp(self.ranges, axis=1))

    @property
    def corners(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.ranges), -1).reshape(-1, len(self.ranges))

    def widened(self, margin: float) -> "View":
        return View.of(np.add(self.ranges, [-margin, margin]))

    def joined(self, other: "View") -> "View":
        both = np.hstack([self.ranges, other.ranges])
        return View.of(zip(both.min(axis=1), both.max(axis=1), strict=True))

    def centres(self, shape: Shape) -> list[np.ndarray]:
        """Of the cells of a map that fills it, along each of the map's axes."""
        sides = zip(self.ranges[::-1], shape, strict=True)
        return [np.linspace(low, high, 2 * count + 1)[1::2] for (low, high), count in sides]

    def __str__(self) -> str:
        edges = (1e3 * self.ranges).round(4) + 0.0
        named = zip(IMAGE_AXES[len(edges)][::-1], edges, strict=True)
        return ", ".join(f"{name} {low:.4g} to {high:.4g} mm" for name, (low, high) in named)


def interpolated(values: np.ndarray, view: View, *at: np.ndarray) -> np.ndarray:
    """A map that fills the view, at some places along each of its axes. Its edges continue."""
    for axis, (wanted, own) in enumerate(zip(at, view.centres(values.shape), strict=True)):
        places = np.interp(wanted, own, np.arange(len(own)))
        before, after = (values.take(f(places).astype(int), axis) for f in (np.floor, np.ceil))
        values = before + (after - before) * (places % 1).reshape(-1, *[1] * (len(at) - 1 - axis))
    return values


@dataclass(frozen=True)
class Grid:
    """Square pixels [depth, lateral], or cubes [depth, elevation, lateral].

    `origin` is the first one's centre. Like any position, it lists those axes in reverse.
    Voxels that are no cubes are `pixel` deep, and have `widths` along elevation and lateral.
    """

    shape: Shape
    pixel: float
    origin: tuple[float, ...] = ()  # () is zero
    widths: tuple[float, ...] = ()  # in pixels

    def __post_init__(self) -> None:
        if min(self.shape) < 1 or not 0 < self.pixel < math.inf:
            raise InputError(f"no grid has shape {self.shape} and pixels of {self.pixel:g} m")
        origin = tuple(map(float, self.origin)) if any(self.origin) else (0.0,) * len(self.shape)
        if len(origin) != len(self.shape):
            raise InputError(f"a grid of shape {self.shape} has no origin at {origin}")
        object.__setattr__(self, "origin", origin)

    @classmethod
    def centred(cls, shape: Shape, pixel: float, centre: np.ndarray) -> "Grid":
        return cls(shape, pixel, tuple(centre - pixel * (np.array(shape[::-1]) - 1) / 2))

    @classmethod
    def covering(cls, view: View, pixel: float) -> "Grid":
        """As many pixels as fill the view, edge to edge."""
        shape = tuple(max(1, round(side / pixel)) for side in view.size[::-1])
        return cls.centred(shape, pixel, view.centre)

    @classmethod
    def of_voxels(cls, shape: Shape, sides: np.ndarray) -> "Grid":
        """With `sides` as (lateral, elevation, depth), in m."""
        widths = (sides[1::-1] / sides[2]).round(9)
        return cls(shape, float(sides[2]), widths=tuple(widths) if (widths != 1).any() else ())

    @property
    def sides(self) -> np.ndarray:
        """Of a pixel, in m, and in the order of a position."""
        return (
            self.pixel * np.array([1, *self.widths] if self.widths else [1] * len(self.shape))[::-1]
        )

    @property
    def cube(self) -> float:
        """The side of a cube whose shortest wave is as long as these voxels'."""
        return float(np.mean(self.sides**-2) ** -0.5) if self.widths else self.pixel

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The pixels' centres along each axis."""
        names = IMAGE_AXES[len(self.shape)]
        axes = zip(names, self.origin[::-1], self.sides[::-1], self.shape, strict=True)
        return {name: first + side * np.arange(size) for name, first, side, size in axes}

    @property
    def lateral(self) -> np.ndarray:
        return self.coordinates["lateral"]

    @property
    def depth(self) -> np.ndarray:
        return self.coordinates["depth"]

    @property
    def view(self) -> View:
        ends = [along[[0, -1]] for along in reversed(self.coordinates.values())]
        return View.of(ends + np.outer(self.sides, [-0.5, 0.5]))

    def widened(self, *margins: tuple[int, int]) -> "Grid":
        """With more pixels before and after, along each axis."""
        shape = tuple(size + sum(both) for size, both in zip(self.shape, margins, strict=True))
        origin = self.origin - self.sides * np.array(margins)[::-1, 0]
        return replace(self, shape=shape, origin=tuple(origin))

    def indices(self, positions: np.ndarray) -> np.ndarray:
        """Of points, along each of the grid's axes, with fractions."""
        return ((positions - self.origin) / self.sides)[:, ::-1].copy()

    def resampled(self, values: np.ndarray, view: View) -> np.ndarray:
        """A map on this grid, as one of the same shape that fills the view."""
        return interpolated(values, self.view, *view.centres(self.shape))

    def distances(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each point to its nearest and to its farthest pixel, in pixels."""
        points, last = self.indices(positions), np.array(self.shape) - 1
        nearest, farthest = points - points.clip(0, last), np.maximum(points, last - points)
        widths = self.sides[::-1] / self.pixel
        return np.hypot.reduce(nearest * widths, axis=1), np.hypot.reduce(farthest * widths, axis=1)

    def last_arrival(self, positions: np.ndarray, medium: Medium) -> float:
        """The time, in s, by which sound from every pixel has passed every point."""
        farthest = self.distances(positions)[1].max() + PULSE_PIXELS
        return float(farthest * self.pixel / np.min(medium.sound_speed))
