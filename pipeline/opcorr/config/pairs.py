"""What the workflow knows of an operator pair before it is built."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import ConfigDict

from opcorr.config.fields import MAX_PIXELS, Shape
from opcorr.config.references import is_matrix_file
from opcorr.config.registry import COMMON_BASES, METHODS, PAIRS, resolve
from opcorr.config.settings import Config, Geometry, Operators

if TYPE_CHECKING:
    import numpy as np

SHAPE_KEYS = ["geometry.depth", "geometry.elevation", "geometry.lateral", "operators.image_shape"]


def sides_of(geometry: Geometry) -> Shape:
    return tuple(filter(None, (geometry.depth, geometry.elevation, geometry.lateral)))


def image_shape(config: Config) -> Shape:
    return config.operators.image_shape or sides_of(config.geometry)


def methods_used(config: Config) -> list[str]:
    return sorted({*config.methods, *(transfer.method for transfer in config.transfer)})


class PairSettings(Geometry, Operators):
    """Both sections in one, as stores and models record them."""

    model_config = ConfigDict(extra="ignore", defer_build=True)

    matrix_limit_mb: int = 0  # it is recorded only where it applies
    complex_images: bool = False  # the run's data sets decide this

    @classmethod
    def of(cls, config: Config, complex_images: bool = False) -> "PairSettings":
        keys = (key.split(".") for key in pair_kind(config.operators.pair).keys(config))
        values = {name: getattr(getattr(config, section), name) for section, name in keys}
        return cls(**values, complex_images=complex_images)

    @property
    def shape(self) -> Shape:
        return self.image_shape or sides_of(self)

    @property
    def lacks_accurate(self) -> bool:
        return self.pair == "custom" and self.accurate == "auto"


class PairKind:
    """A pair's settings, checks and wording. These suit any; a subclass says what differs.

    The Snakefile asks it, so a subclass imports torch only inside the methods that need it.
    """

    takes: tuple[str, ...] = ("image_shape", "data_shape", "options")  # keys of `operators`
    offers: tuple[str, ...] = ()  # "finer", and bases of its own
    media: str | None = None  # a `MediaSource`, if its sets may have media
    measurements = "opcorr.io.stacks:read_measurements"  # reads a file of a set without truth
    shows_toy_case = False
    examples_caption = "The first two test images"

    def keys(self, config: Config) -> list[str]:
        """The dotted keys that shape the pair, so that editing one builds it again."""
        return [*SHAPE_KEYS, *(f"operators.{key}" for key in ("pair", *self.takes))]

    def conflicts(self, config: Config) -> Iterator[str]:
        """Each setting that the pair cannot serve, as 'key: cause'."""
        operators = config.operators
        for key in Custom.takes:
            if key not in self.takes and getattr(operators, key) != getattr(Operators(), key):
                yield f"operators.{key}: this needs operators.pair: custom"
        if math.prod(image_shape(config)) > MAX_PIXELS:
            yield f"operators.image_shape: it is past the limit of {MAX_PIXELS:,} pixels"
        if config.data.finer > 1 and "finer" not in self.offers:
            yield f"data.finer: the {operators.pair} pair has no finer grid"
        for name in methods_used(config):
            if (base := METHODS[name].base) not in (*COMMON_BASES, *self.offers):
                need = "operators.unknowns" if base == "calibrated" else base
                yield f"methods: {name} needs {need}, which the {operators.pair} pair lacks"
        for name, dataset in config.data.sets.items():
            if dataset.media and not self.media:
                yield f"data.sets.{name}.media: the {operators.pair} pair has no media"

    def data_shape(self, config: Config) -> Shape:
        """For estimates of memory and time."""
        return config.operators.data_shape or image_shape(config)

    def is_slow(self, config: Config) -> bool:
        """Whether A is known to be so slow that its matrix is built, where that fits."""
        return False

    def files(self, settings: PairSettings) -> dict[str, Path]:
        """The files that `read_maps` reads, by their keys in `geometry`."""
        return {}

    def map_axes(self, settings: PairSettings) -> dict[str, tuple[str, ...]]:
        """Of each array from `read_maps`."""
        return {}

    def read_maps(self, settings: PairSettings) -> dict[str, "np.ndarray"]:
        """Arrays that the pair is built from. Models carry them along."""
        return {}

    def examples(self, images: "np.ndarray") -> list[int]:
        """The test images that the report shows."""
        return list(range(min(2, len(images))))


class Custom(PairKind):
    takes = ("accurate", "approximate", "unknowns", "bounds", *PairKind.takes)
    offers = ("finer", "calibrated")
    media = "opcorr.phantoms.media:PARAMETERS"

    def conflicts(self, config: Config) -> Iterator[str]:
        yield from super().conflicts(config)
        sets = (config.data.sets.get(name) for name in config.datasets)
        calls_it = any(
            dataset and dataset.kind not in ("pairs", "measurements") for dataset in sets
        )
        for key in ("accurate", "approximate"):
            if getattr(config.operators, key) in (None, "auto") and (key != "accurate" or calls_it):
                yield f"operators.{key}: a custom pair needs module:factory or a matrix file here"
        for name, dataset in config.data.sets.items():
            if dataset.media and dataset.media.path is None:
                yield f"data.sets.{name}.media: a custom pair's media need a path"
        yield from self._of_unknowns(config)

    def _of_unknowns(self, config: Config) -> Iterator[str]:
        operators = config.operators
        for name in methods_used(config):
            if METHODS[name].base == "calibrated" and not operators.unknowns:
                yield f"methods: {name} needs operators.unknowns"
        if operators.unknowns and is_matrix_file(operators.approximate or ""):
            yield "operators.unknowns: they need a factory as operators.approximate, not a matrix"
        if operators.unknowns and any(dataset.media for dataset in config.data.sets.values()):
            yield "operators.unknowns: one set of values cannot serve a data set with media"
        for name in operators.unknowns.keys() & operators.options.keys():
            yield f"operators.unknowns.{name}: operators.options sets it too; rename one of them"


class Downsampling(PairKind):
    takes = ()
    shows_toy_case = True

    def conflicts(self, config: Config) -> Iterator[str]:
        yield from super().conflicts(config)
        if config.geometry.lateral % 2:
            yield "geometry.lateral: the downsampling pair needs an even number of columns"
        if config.geometry.elevation:
            yield "geometry.elevation: the downsampling pair is 2D"


def pair_kind(name: str) -> PairKind:
    kind: PairKind = resolve(PAIRS[name].kind)()
    return kind


def sizes(config: Config) -> tuple[int, int]:
    """The pixels of an image, and the values of its data."""
    data = pair_kind(config.operators.pair).data_shape(config)
    return math.prod(image_shape(config)), math.prod(data)


def estimated_matrix_mb(config: Config) -> float:
    return math.prod(sizes(config)) * 4 / 2**20
