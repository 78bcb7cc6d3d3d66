"""Where the detectors are, and which way they face."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from opcorr.config.fields import MAX_DETECTORS, MAX_VOLUME_DETECTORS, Shape, sides
from opcorr.errors import InputError

TOLERANCE = 0.05  # of the pitch: how far a detector may lie from its place on an even line
ROUND = 0.05  # of the radius: how far from a circle the detectors of a curved array may lie
SURROUNDING = {2: 200, 3: 160}  # degrees, by the number of axes
MAX_SPAN = 1.0  # m
SEAM = -1e-4  # radians from +lateral at which a ring starts, so that a detector at 0 comes first
FEW = 32  # detectors, which say too little of an instrument for it to be the first guess
SPARSEST = 1 / 64  # the least share of a plane's points that a partial scan visits


def _tree(points: np.ndarray, leaf: int = 10) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, leaf)


def leading_positive(vector: np.ndarray) -> np.ndarray:
    """A unit vector or its opposite. Of components that are equally large, the first leads."""
    return np.asarray(vector * np.sign(vector[np.abs(vector).round(4).argmax()]))


@dataclass(frozen=True, eq=False)
class Detectors:
    """`positions` is [detector, (lateral, depth)] or [detector, (lateral, elevation, depth)], in m.

    Around a volume, "straight" means in one plane, and the "circle" is a sphere.
    """

    positions: np.ndarray
    in_space: np.ndarray | None = None  # the 3D positions that these were flattened from
    is_convex: bool = False  # whether a curved array looks away from its centre
    lacks_depth: bool = False  # whether only x and y were stated, and were taken for a plane

    def __post_init__(self) -> None:
        positions = np.array(self.positions, float)
        object.__setattr__(self, "positions", positions)
        if positions.ndim != 2 or self.rank not in (2, 3) or not np.isfinite(positions).all():
            raise InputError(
                f"detector positions must be finite [n, 2 or 3], not {positions.shape}"
            )
        limit = MAX_DETECTORS if self.rank == 2 else MAX_VOLUME_DETECTORS
        if not 1 <= len(positions) <= limit:
            raise InputError(f"{len(positions)} detectors; there must be 1 to {limit}")
        if (span := np.ptp(positions, axis=0).max()) > MAX_SPAN:
            raise InputError(f"the detectors span {span:g} m; it looks like mm or µm")

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Detectors":
        return Detectors(self.positions[chosen], is_convex=self.is_convex)

    @property
    def rank(self) -> int:
        """The axes of the image that they look at."""
        return int(self.positions.shape[1])

    @property
    def are_few(self) -> bool:
        return len(self) < FEW

    @property
    def level(self) -> float:
        """Their mean depth."""
        return float(self.positions[:, -1].mean())

    def around_a_volume(self) -> "Detectors":
        """With three coordinates each. The plane of an image lies at elevation 0."""
        if self.rank == 3:
            return self
        known = self.in_space
        positions = np.insert(self.positions, 1, 0, axis=1) if known is None else known
        return Detectors(positions, is_convex=self.is_convex)

    def in_an_image(self) -> "Detectors":
        """Where an image is asked for, the two coordinates that were stated are its own."""
        return Detectors(self.positions[:, :2]) if self.lacks_depth else self

    @classmethod
    def evenly(
        cls, counts: Shape, pitch: float, first: tuple[float, ...] = (), rows: float | None = None
    ) -> "Detectors":
        """A line of so many, or a plane of [elevation, lateral] whose rows are `rows` apart."""
        steps = np.indices((1, *counts)).reshape(len(counts) + 1, -1).T[:, ::-1]
        return cls(np.add(first or 0.0, steps * [pitch, rows or pitch, pitch][: steps.shape[1]]))

    @classmethod
    def arc(cls, count: int, radius: float, first: float, last: float) -> "Detectors":
        """Evenly spaced around the origin, in degrees from +lateral towards +depth.

        On a full turn the last detector would repeat the first, so it stops one step short.
        """
        angles = np.radians(np.linspace(first, last, count, endpoint=abs(last - first) != 360))
        return cls(radius * np.stack([np.cos(angles), np.sin(angles)], axis=1))

    def nearest(self, points: np.ndarray, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """[point, count]: the distances to the nearest detectors, and their indices."""
        gaps, indices = _tree(self.positions).query(points, range(1, min(count, len(self)) + 1))
        return gaps, indices

    def neighbours(self, count: int) -> np.ndarray:
        """[detector, count]: the indices of each detector and of those nearest to it."""
        return self.nearest(self.positions, count)[1]

    @cached_property
    def pitch(self) -> float:
        """The usual distance from a detector to the next."""
        distinct = np.unique(self.positions, axis=0)
        return float(np.median(_tree(distinct).query(distinct, [2])[0]))

    @cached_property
    def _axes(self) -> np.ndarray:
        """Unit vectors along the array, and last across it."""
        centred = self.positions - self.positions.mean(axis=0)
        return np.linalg.eigh(centred.T @ centred).eigenvectors.T[::-1]

    @property
    def is_straight(self) -> bool:
        return bool(np.ptp(self.positions @ self._axes[-1]) <= 2 * TOLERANCE * self.pitch)

    def steps(self, pitch: float | np.ndarray) -> np.ndarray | None:
        """Whole numbers of this pitch from the array's corner, if all lie so and at one depth."""
        exact = (self.positions - self.positions.min(axis=0)) / pitch
        misses = exact - (steps := exact.round())
        fits = np.ptp(misses, axis=0).max() <= 2 * TOLERANCE and not steps[:, -1].any()
        return steps.astype(int) if fits else None

    def _rows(self, axis: int) -> np.ndarray:
        """Their distinct places along an axis, each without the scatter of a stage."""
        along = np.sort(self.positions[:, axis])
        starts = np.append(0, 1 + np.flatnonzero(np.diff(along) > 2 * TOLERANCE * self.pitch))
        return np.asarray(np.add.reduceat(along, starts) / np.diff(starts, append=len(along)))

    def _spacing(self, axes: list[int]) -> float | None:
        """The usual least gap between their places along some axes."""
        if self.rank == 2:
            return None
        rows = [self._rows(axis) for axis in axes]
        if not (gaps := np.hstack(list(map(np.diff, rows)))).size:
            return None
        extent = max(map(np.ptp, rows))
        return float(extent / round(extent / np.median(gaps[gaps < 1.5 * gaps.min()])))

    def _are_on_pattern(self, pitches: np.ndarray) -> bool:
        points = np.prod(np.ptp(self.positions[:, :2], axis=0) / pitches + 1)
        steps = self.steps(np.append(pitches, pitches.min()))
        return steps is not None and len(self) >= SPARSEST * points

    @cached_property
    def plane_pitch(self) -> float | None:
        """Of the square pattern at one depth whose points they take: all, or only some."""
        pitch = self._spacing([0, 1])
        return pitch if pitch and self._are_on_pattern(np.full(2, pitch)) else None

    @cached_property
    def plane_pitches(self) -> np.ndarray | None:
        """The same for any rectangular pattern, as (lateral, elevation)."""
        pitches = np.array([self._spacing([axis]) or 0.0 for axis in range(2)])
        is_square = self.plane_pitch and np.ptp(pitches) < TOLERANCE * self.plane_pitch
        if not is_square and pitches.all() and self._are_on_pattern(pitches):
            return pitches
        return np.full(2, self.plane_pitch) if self.plane_pitch else None

    def line_problem(self) -> str | None:
        """Why these are not evenly spaced at one depth, if they are not."""
        if self.rank == 3:
            problem = "the detectors do not lie on a square pattern at one depth"
            return None if self.plane_pitch else problem
        lateral, depth = self.positions.T
        pitch = np.ptp(lateral) / max(1, len(self) - 1)
        if (off := np.abs(depth - depth.mean()).max()) > TOLERANCE * pitch:
            return f"the detectors are not on a line (one is {off * 1e3:.3g} mm off it)"
        uneven = np.abs(np.sort(lateral) - lateral.min() - pitch * np.arange(len(self))).max()
        if uneven > TOLERANCE * pitch or pitch == 0:
            return "the detectors are not evenly spaced along their line"
        return None

    @cached_property
    def circle(self) -> tuple[np.ndarray, float] | None:
        """The centre and radius of a curved array."""
        if self.rank == 2 and self.is_straight:
            return None
        mean = self.positions.mean(axis=0)
        points = self.positions - mean
        terms = np.column_stack([2 * points, np.ones(len(self))])
        centre = np.linalg.lstsq(terms, (points**2).sum(axis=1), rcond=1e-9)[0][:-1]
        radii, size = np.linalg.norm(points - centre, axis=1), np.linalg.norm(points, axis=1).max()
        # A line with errors in its positions lies on a circle too, but on a very large one.
        curved = np.ptp(radii) <= 2 * ROUND * radii.mean() and radii.mean() < 6 * size
        return (mean + centre, float(radii.mean())) if curved else None

    def order(self) -> np.ndarray:
        """The indices that put neighbours in sequence: along a line or a circle, or row by row."""
        if self.rank == 3:
            pitches = self.plane_pitches
            steps = None if pitches is None else self.steps(np.append(pitches, pitches.min()))
            return _tree(self.positions, 1).indices if steps is None else np.lexsort(steps.T)
        if self.is_straight:
            return np.argsort(self.positions @ leading_positive(self._axes[0]), kind="stable")
        if not self.circle:
            return np.arange(len(self))
        angles = (np.arctan2(*(self.positions - self.circle[0]).T[::-1]) - SEAM) % (2 * np.pi)
        rising = np.argsort(angles, kind="stable")
        gaps = np.diff(angles[rising], prepend=angles.max() - 2 * np.pi)
        # The first of the widest gaps: in a full ring, rounding errors must not pick one.
        return np.roll(rising, -int(np.argmax(gaps >= (1 - TOLERANCE) * gaps.max())))

    def facing(self, target: np.ndarray) -> np.ndarray:
        """Unit normals of the array, on the side of `target`."""
        if self.circle:
            normals = self.circle[0] - self.positions
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        else:
            nearby = self.positions[self.neighbours(7 if self.rank == 2 else 21)]
            nearby = nearby - nearby.mean(axis=1, keepdims=True)
            normals = np.linalg.eigh(nearby.mT @ nearby).eigenvectors[:, :, 0]
        side = ((target - self.positions) * normals).sum(axis=1, keepdims=True)
        if self.circle:  # all face inwards or all outwards
            side = side.mean(keepdims=True)
        return np.asarray(np.where(side < 0, -normals, normals))

    @cached_property
    def span(self) -> float:
        """The degrees of its circle that a curved array covers; of a bowl, from rim to rim."""
        if not self.circle:
            return 0.0
        rays = self.positions - self.circle[0]
        if self.rank == 3:
            rays /= np.linalg.norm(rays, axis=1, keepdims=True)
            pole = rays.mean(axis=0) / (np.linalg.norm(rays.mean(axis=0)) or 1.0)
            return float(2 * np.degrees(np.arccos((rays @ pole).min().clip(-1, 1))))
        angles = np.sort(np.degrees(np.arctan2(*rays.T)))
        return float(360 - np.diff(angles, append=angles[0] + 360).max())

    @property
    def surround(self) -> bool:
        """Whether a source among them is seen from opposite sides, as even a bowl's rim does."""
        return self.span > SURROUNDING[self.rank]

    def __str__(self) -> str:
        if self.circle:
            shape = "circle" if self.rank == 2 or self.is_straight else "sphere"
            radius = f"{self.circle[1] * 1e3:.4g} mm"
            return f"{len(self)} sensors on {self.span:.0f}° of a {shape} of radius {radius}"
        shapes = (" on a curve", "") if self.rank == 2 else (" on a curved surface", " in a plane")
        shape, pitches = shapes[self.is_straight], np.array([self.pitch])
        if self.plane_pitches is not None:
            pitches = self.plane_pitches[::-1]
            counts = (np.ptp(self.positions, axis=0)[1::-1] / pitches).round().astype(int) + 1
            shape = f" on a plane of {sides(counts)} points"
        pitch = " x ".join(dict.fromkeys(f"{each * 1e3:.6g}" for each in pitches))
        return f"{len(self)} sensors{shape} at a pitch of {pitch} mm"
