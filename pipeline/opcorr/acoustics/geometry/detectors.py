"""Where the detectors are, and which way they face."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcorr.config.fields import MAX_DETECTORS
from opcorr.errors import InputError

TOLERANCE = 0.05  # of the pitch: how far a detector may lie from its place on an even line
ROUND = 0.05  # of the radius: how far from a circle the detectors of a curved array may lie
SURROUNDING = 200  # degrees
MAX_SPAN = 1.0  # m


@dataclass(frozen=True, eq=False)
class Detectors:
    """Points in the imaging plane: `positions` is [detector, (lateral, depth)], in m."""

    positions: np.ndarray

    def __post_init__(self) -> None:
        positions = np.array(self.positions, float)
        object.__setattr__(self, "positions", positions)
        if positions.ndim != 2 or positions.shape[1] != 2 or not np.isfinite(positions).all():
            raise InputError(f"detector positions must be finite [n, 2], not {positions.shape}")
        if not 1 <= len(positions) <= MAX_DETECTORS:
            raise InputError(f"{len(positions)} detectors; there must be 1 to {MAX_DETECTORS}")
        if (span := np.ptp(positions, axis=0).max()) > MAX_SPAN:
            raise InputError(f"the detectors span {span:g} m; it looks like mm or µm")

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Detectors":
        return Detectors(self.positions[chosen])

    @classmethod
    def line(cls, count: int, pitch: float, first: float = 0.0, depth: float = 0.0) -> "Detectors":
        return cls(np.stack([first + pitch * np.arange(count), np.full(count, depth)], axis=1))

    @classmethod
    def arc(cls, count: int, radius: float, first: float, last: float) -> "Detectors":
        """Evenly spaced around the origin, in degrees from +lateral towards +depth.

        On a full turn the last detector would repeat the first, so it stops one step short.
        """
        angles = np.radians(np.linspace(first, last, count, endpoint=abs(last - first) != 360))
        return cls(radius * np.stack([np.cos(angles), np.sin(angles)], axis=1))

    @cached_property
    def gaps(self) -> np.ndarray:
        """The distance between each two detectors."""
        return np.linalg.norm(self.positions[:, None] - self.positions, axis=2)

    def neighbours(self, count: int) -> np.ndarray:
        """[detector, count]: the indices of each detector and of those nearest to it."""
        return np.argsort(self.gaps, axis=1, kind="stable")[:, :count]

    @cached_property
    def pitch(self) -> float:
        """The usual distance from a detector to the next."""
        return float(np.median(np.where(self.gaps > 0, self.gaps, np.inf).min(axis=1)))

    @cached_property
    def _axes(self) -> np.ndarray:
        """Unit vectors along and across the array."""
        centred = self.positions - self.positions.mean(axis=0)
        return np.linalg.eigh(centred.T @ centred).eigenvectors.T[::-1]

    @property
    def is_straight(self) -> bool:
        return bool(np.ptp(self.positions @ self._axes[1]) <= 2 * TOLERANCE * self.pitch)

    def line_problem(self) -> str | None:
        """Why these are not evenly spaced at one depth, if they are not."""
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
        if self.is_straight:
            return None
        mean = self.positions.mean(axis=0)
        points = self.positions - mean
        terms = np.column_stack([2 * points, np.ones(len(self))])
        centre = np.linalg.lstsq(terms, (points**2).sum(axis=1))[0][:2]
        radii = np.linalg.norm(points - centre, axis=1)
        # A line with errors in its positions lies on a circle too, but on a very large one.
        curved = np.ptp(radii) <= 2 * ROUND * radii.mean() and radii.mean() < 3 * self.gaps.max()
        return (mean + centre, float(radii.mean())) if curved else None

    def order(self) -> np.ndarray:
        """The indices that put the detectors in sequence along a line or a circle."""
        if self.is_straight:
            along = self._axes[0] * np.sign(self._axes[0][np.abs(self._axes[0]).argmax()])
            return np.argsort(self.positions @ along, kind="stable")
        if not self.circle:
            return np.arange(len(self))
        angles = np.arctan2(*(self.positions - self.circle[0]).T[::-1])
        rising = np.argsort(angles, kind="stable")
        steps = np.diff(angles[rising], append=angles[rising[0]] + 2 * np.pi)
        return np.roll(rising, -1 - int(steps.argmax()))

    def facing(self, target: np.ndarray) -> np.ndarray:
        """Unit normals of the array, on the side of `target`."""
        if self.circle:
            normals = self.circle[0] - self.positions
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        else:
            nearby = self.positions[self.neighbours(7)]
            nearby = nearby - nearby.mean(axis=1, keepdims=True)
            normals = np.linalg.eigh(nearby.mT @ nearby).eigenvectors[:, :, 0]
        side = ((target - self.positions) * normals).sum(axis=1, keepdims=True)
        if self.circle:  # all face inwards or all outwards
            side = side.max(keepdims=True)
        return np.asarray(np.where(side < 0, -normals, normals))

    @property
    def span(self) -> float:
        """The degrees of its circle that a curved array covers."""
        if not self.circle:
            return 0.0
        angles = np.sort(np.degrees(np.arctan2(*(self.positions - self.circle[0]).T)))
        return float(360 - np.diff(angles, append=angles[0] + 360).max())

    @property
    def surround(self) -> bool:
        """Whether a source among them is seen from opposite sides."""
        return self.span > SURROUNDING

    def __str__(self) -> str:
        if self.circle:
            radius = f"{self.circle[1] * 1e3:.4g} mm"
            return f"{len(self)} sensors on {self.span:.0f}° of a circle of radius {radius}"
        shape = "" if self.is_straight else " on a curve"
        return f"{len(self)} sensors{shape} at a pitch of {self.pitch * 1e3:.6g} mm"
