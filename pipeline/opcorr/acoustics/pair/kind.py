"""The photoacoustic pair's settings, checks and wording."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from opcorr.acoustics.geometry.limits import courant_problem, grid_problem, unit_problem
from opcorr.config.fields import IMAGE_AXES, MAX_DETECTORS, Shape
from opcorr.config.loading import section_for
from opcorr.config.pairs import PairKind, PairSettings, methods_used, sides_of
from opcorr.config.registry import FITTED, METHODS
from opcorr.config.settings import Config, Geometry


def is_uniform(geometry: Geometry) -> bool:
    values = (geometry.sound_speed, geometry.density)
    return geometry.medium == "given" and not any(isinstance(value, str) for value in values)


def has_line(geometry: Geometry) -> bool:
    """Whether the detectors are the pixels at depth 0: a line, or in a volume a plane."""
    return geometry.arc is None and geometry.detectors is None


def _geometry(geometry: Geometry) -> Iterator[str]:
    for quantity in ("dx", "dt", "sound_speed", "density"):
        value = getattr(geometry, quantity)
        if isinstance(value, float) and (problem := unit_problem(quantity, value)):
            yield f"geometry.{quantity}: {problem}"
            return
        if isinstance(value, str) and geometry.medium != "given":
            yield f"geometry.{quantity}: a map needs geometry.medium: given"
    speed = geometry.sound_speed if isinstance(geometry.sound_speed, float) else 1500.0
    courant = speed * geometry.dt / geometry.dx if geometry.dt else 1.0
    if geometry.arc and geometry.detectors:
        yield "geometry.arc: give this or geometry.detectors, not both"
    if has_line(geometry) and any(geometry.centre):
        yield "geometry.centre: this needs geometry.arc or geometry.detectors"
    if any(geometry.centre) and len(geometry.centre) != len(sides_of(geometry)):
        yield f"geometry.centre: this needs {len(sides_of(geometry))} values, one an axis"
    if geometry.sensors > MAX_DETECTORS and not geometry.elevation:
        yield f"geometry.sensors: a 2D image takes at most {MAX_DETECTORS}"
    problem = courant_problem(courant)
    if has_line(geometry):
        problem = grid_problem(sides_of(geometry), geometry.samples, courant)
    if problem:
        yield f"geometry.{'dt' if geometry.dt else 'samples'}: {problem}"


def _methods(config: Config) -> Iterator[str]:
    on_line = has_line(config.geometry) and not config.geometry.elevation
    for name in methods_used(config):
        if not on_line and (METHODS[name].family == "medium" or METHODS[name].base in FITTED):
            yield f"methods: {name} needs a line of detectors on row 0 of a 2D image"
    for dataset, name in itertools.product(config.datasets, config.methods):
        family = METHODS[name].family
        if (
            on_line
            and not config.operators.approximate
            and family in ("forward_adjoint", "unaided")
            and section_for(config, "network", dataset, family)["architecture"] == "unrolled"
            and section_for(config, "solver", dataset, name)["constraint"] == "none"
        ):
            yield (
                f"network.architecture: unrolled recovers images that are not negative; for {name} "
                "with solver.constraint: none, choose fast"
            )


class Photoacoustic(PairKind):
    takes = ("accurate", "approximate")
    offers = ("finer", "travel_time")
    media = "opcorr.acoustics.pair.operators:TISSUES"
    measurements = "opcorr.acoustics.pair.measurements:read_measurements"
    shows_toy_case = True
    examples_caption = "A shallow and a deep test image"

    def keys(self, config: Config) -> list[str]:
        geometry = [*IMAGE_AXES[3], "samples", "dx", "dt", "sound_speed", "density", "medium"]
        operators = ["pair", "accurate", "matrix_limit_mb"] if self.is_slow(config) else ["pair"]
        if has_line(config.geometry):
            operators += ["approximate" if config.operators.approximate else "max_angle"]
        else:
            geometry += ["centre", *(["arc", "sensors"] if config.geometry.arc else ["detectors"])]
        return [f"geometry.{key}" for key in geometry] + [f"operators.{key}" for key in operators]

    def conflicts(self, config: Config) -> Iterator[str]:
        operators, geometry = config.operators, config.geometry
        yield from itertools.chain(super().conflicts(config), _geometry(geometry), _methods(config))
        if operators.approximate not in (None, "travel_time"):
            yield "operators.approximate: this needs operators.pair: custom"
        if operators.accurate not in ("auto", "block", "stepper"):
            yield "operators.accurate: choose auto, block or stepper, or set operators.pair: custom"
        has_media = any(dataset.media for dataset in config.data.sets.values())
        for name, dataset in config.data.sets.items():
            if geometry.elevation and dataset.media and not dataset.media.path:
                yield f"data.sets.{name}.media: layers are drawn in 2D only; give a path"
        if operators.accurate == "block" and (has_media or not is_uniform(geometry)):
            yield "operators.accurate: block is exact only in one uniform medium; use auto"
        if operators.accurate == "block" and not has_line(geometry):
            yield "operators.accurate: block needs a line of detectors on row 0; use stepper"

    def data_shape(self, config: Config) -> Shape:
        geometry = config.geometry
        on_plane = geometry.lateral * (geometry.elevation or 1)
        return geometry.samples, on_plane if has_line(geometry) else geometry.sensors

    def is_slow(self, config: Config) -> bool:
        in_blocks = is_uniform(config.geometry) and has_line(config.geometry)
        return config.operators.accurate == "stepper" or not in_blocks

    def map_axes(self, settings: PairSettings) -> dict[str, tuple[str, ...]]:
        medium = dict.fromkeys(("sound_speed", "density"), IMAGE_AXES[len(settings.shape)])
        return medium | {"detectors": ("sensor", "axis")}

    def files(self, settings: PairSettings) -> dict[str, Path]:
        values = {name: getattr(settings, name) for name in self.map_axes(settings)}
        return {name: Path(v).expanduser() for name, v in values.items() if isinstance(v, str)}

    def read_maps(self, settings: PairSettings) -> dict[str, np.ndarray]:
        from opcorr.acoustics.files.geometry import read_detectors, read_map

        def read(name: str, path: Path) -> np.ndarray:
            if name != "detectors":
                return read_map(path, name)
            detectors = read_detectors(path)
            return (detectors.around_a_volume() if settings.elevation else detectors).positions

        return {name: read(name, path) for name, path in self.files(settings).items()}

    def examples(self, images: np.ndarray) -> list[int]:
        """At the 15th and the 85th percentile of mean depth."""
        rows = abs(images).reshape(*images.shape[:2], -1).sum(axis=2)
        depth = rows @ range(rows.shape[1]) / rows.sum(axis=1).clip(min=1e-30)
        return [int(depth.argsort()[int(share * len(depth))]) for share in (0.15, 0.85)]
