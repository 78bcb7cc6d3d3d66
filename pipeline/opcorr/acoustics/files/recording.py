"""A measurement as a file gives it, before anything is assumed."""

from dataclasses import dataclass, field

import numpy as np

from opcorr.acoustics.detectors import Detectors
from opcorr.acoustics.medium import Field
from opcorr.io.frames import AXES, Frames

Range = tuple[float, float]


@dataclass(frozen=True)
class Region:
    """What is known of the field of view, in the coordinates of the detectors' plane, in m."""

    lateral: Range | None = None
    depth: Range | None = None


@dataclass(frozen=True)
class Recording:
    """Frames, with as much geometry as the file states."""

    frames: Frames
    dx: float | None = None  # the pitch of a line; beside `detectors`, a pixel size
    dt: float | None = None
    t0: float | None = None
    sound_speed: Field | None = None
    density: Field | None = None
    detectors: Detectors | None = None
    region: Region = field(default_factory=Region)
    impulse_response: np.ndarray | None = None
    sources: dict[str, str] = field(default_factory=dict)  # the file's name for each value
    axes_assumed: bool = False
    unreadable: tuple[str, ...] = ()  # objects that may state more

    def describe(self) -> str:
        entry, axes = self.frames.entry, [axis for axis in self.frames.axes if axis in AXES]
        assumed = " (assumed)" * self.axes_assumed
        lines = [f"read {entry.name} {entry.shape} as {', '.join(axes)}{assumed}"]
        if self.sources:
            taken = (f"{name.replace('_', ' ')} from {key}" for name, key in self.sources.items())
            lines.append(f"the file gives: {'; '.join(taken)}")
        return "\n".join(lines)
