"""The settings that describe an operator pair."""

import math
from pathlib import Path

from pydantic import ConfigDict

from opcorr.config.rules import has_line, is_uniform
from opcorr.config.settings import Config, Geometry, Operators


def is_stepped(config: Config) -> bool:
    """Whether the accurate operator is the time stepper."""
    geometry, operators = config.geometry, config.operators
    in_blocks = is_uniform(geometry) and has_line(geometry) and operators.accurate != "stepper"
    return operators.pair == "photoacoustic" and not in_blocks


def keys_of_the_pair(config: Config) -> list[str]:
    """The keys of `geometry` and `operators` that shape the configured pair."""
    geometry, operators = ["depth", "lateral"], ["pair"]
    if config.operators.pair == "custom":
        operators += ["accurate", "approximate", "data_shape", "options"]
    if config.operators.pair == "photoacoustic":
        geometry += ["samples", "dx", "dt", "sound_speed", "density", "medium"]
        if has_line(config.geometry):
            operators += ["approximate" if config.operators.approximate else "max_angle"]
        else:
            geometry += ["centre", *(["arc", "sensors"] if config.geometry.arc else ["detectors"])]
        operators += ["accurate", "matrix_limit_mb"] * is_stepped(config)
    return [f"geometry.{key}" for key in geometry] + [f"operators.{key}" for key in operators]


def sizes(config: Config) -> tuple[int, int]:
    """The pixels of an image, and the values of its data."""
    geometry = config.geometry
    sensors = geometry.lateral if has_line(geometry) else geometry.sensors
    data = config.operators.data_shape or (geometry.samples, sensors)
    return geometry.depth * geometry.lateral, math.prod(data)


def matrix_megabytes(config: Config) -> float:
    return math.prod(sizes(config)) * 4 / 2**20


class PairSettings(Geometry, Operators):
    """Both sections in one, as stores and models record them."""

    model_config = ConfigDict(extra="ignore", defer_build=True)

    matrix_limit_mb: int = 0  # it is recorded only where it applies

    @classmethod
    def of(cls, config: Config) -> "PairSettings":
        keys = (key.split(".") for key in keys_of_the_pair(config))
        return cls(**{name: getattr(getattr(config, section), name) for section, name in keys})

    @property
    def shape(self) -> tuple[int, int]:
        return self.depth, self.lateral

    @property
    def files(self) -> dict[str, Path]:
        """The maps and positions that are given as files."""
        values = {name: getattr(self, name) for name in ("sound_speed", "density", "detectors")}
        return {name: Path(v).expanduser() for name, v in values.items() if isinstance(v, str)}
