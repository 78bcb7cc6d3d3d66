"""An array on its way to a file, with what its axes and values mean."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from opcorr.io.drawing import Display

AXIS_UNITS = dict.fromkeys(("depth", "elevation", "lateral", "sensor"), "m") | {"time": "s"}
MAP_UNITS = {"sound_speed": "m/s"}


@dataclass(frozen=True)
class Labelled:
    """One array or a stack of them, with the SI coordinates along each axis.

    `frames` is read once, as it is written. `stack` labels the axes before a frame's own.
    """

    name: str
    frames: Iterable[np.ndarray]
    stack: Mapping[str, np.ndarray] | None
    coordinates: Mapping[str, np.ndarray]
    extras: Mapping[str, float | np.ndarray] = field(default_factory=dict)
    extra_axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    dtype: str = "<f4"  # or "<c8"
    settings: Mapping[str, Any] = field(default_factory=dict)  # how it was made, as for JSON
    display: Display = field(default_factory=Display)
    wavelengths_nm: Sequence[float] = ()  # those that it shows, if they are known
    slices: np.ndarray | None = None  # if frames were stacked: which, as [volume, elevation]

    @property
    def is_in_space(self) -> bool:
        """Whether it is an image or a volume with coordinates in m."""
        return "depth" in self.coordinates

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return tuple(map(len, (self.stack or {}).values()))

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.stack_shape, *map(len, self.coordinates.values()))

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """All but the frames. A plain stack has no label of its own."""
        stack = self.stack if self.stack and "wavelength" in self.stack else {}
        every = {**stack, **self.coordinates, **self.extras}
        return {name: np.asarray(values) for name, values in every.items()}

    @property
    def units(self) -> dict[str, str]:
        units = {name: AXIS_UNITS[name] for name in self.coordinates if name in AXIS_UNITS}
        units |= {name: MAP_UNITS[name] for name in self.extra_axes if name in MAP_UNITS}
        wavelengths = (self.stack or {}).get("wavelength")
        is_in_nm = wavelengths is not None and wavelengths.dtype.kind == "f"  # or else indices
        return units | ({"wavelength": "nm"} if is_in_nm else {})

    @property
    def titles(self) -> list[str]:
        """One for each item of the stack."""
        names = {"wavelength": "{:g} nm" if "wavelength" in self.units else "wavelength {}"}
        words = [
            [names.get(axis, "frame {}").format(value) for value in values]
            for axis, values in (self.stack or {}).items()
        ]
        return [", ".join(parts) for parts in product(*words)]

    @property
    def maps(self) -> list["Labelled"]:
        """The extras that lie on its pixels, each as an image of its own."""
        found = []
        for name, axes in self.extra_axes.items():
            if self.is_in_space and set(axes) <= set(self.coordinates):
                values = np.asarray(self.extras[name], "f4")
                own = {axis: self.coordinates[axis] for axis in axes}
                found.append(Labelled(name, [values], None, own, settings=self.settings))
        return found

    def evenly(self) -> "Labelled":
        """For formats that know only one step: with slices at uneven places interpolated."""
        if self.slices is None:
            return self
        places = self.coordinates["elevation"]
        count = min(round(np.ptp(places) / np.median(np.diff(places))) + 1, 4 * len(places))
        even = np.linspace(places[0], places[-1], count)
        weights = np.transpose([np.interp(even, places, own) for own in np.eye(len(places))])
        frames = (weights.round(6).astype(self.dtype) @ volume for volume in self.frames)
        return replace(self, frames=frames, coordinates={**self.coordinates, "elevation": even})

    def collected(self) -> np.ndarray:
        return np.array(list(self.frames), self.dtype).reshape(self.shape)
