"""The geometry flags, which all commands share."""

from argparse import Namespace
from pathlib import Path

from opcorr.config.values import number_if_numeric
from opcorr.io.geometry import Overrides
from opcorr.io.measurements import MEDIUM_KEYS, read_map
from opcorr.operators.photoacoustic import Field, check_quantity


def map_files(arguments: Namespace) -> dict[str, Path]:
    given = {name: getattr(arguments, name) for name in MEDIUM_KEYS}
    return {
        name: Path(text)
        for name, text in given.items()
        if text is not None and isinstance(number_if_numeric(text), str)
    }


def overrides(arguments: Namespace) -> Overrides:
    files = map_files(arguments)
    values: dict[str, Field] = {}
    for name in ("dx", "dt", *MEDIUM_KEYS):
        if (text := getattr(arguments, name)) is not None:
            values[name] = read_map(files[name], name) if name in files else float(text)
            check_quantity(name, values[name], f"--{name.replace('_', '-')}")
    return Overrides(
        arguments.dx,
        arguments.dt,
        values.get("sound_speed"),
        values.get("density"),
        getattr(arguments, "depth", None),
        getattr(arguments, "t0", 0.0),
    )
