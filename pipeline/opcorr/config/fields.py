"""The kinds of value that settings and options are built from, and their checks.

A check raises ValueError with the cause; the caller adds the key.
"""

import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

MAX_SIDE = 512  # of an image that is trained on or time-stepped
MAX_SCAN_SIDE = 1024  # of one that is reconstructed along travel times
MAX_PIXELS = 2**24  # of a custom pair's image
MAX_VOXELS = 2**24  # of a volume
MAX_DETECTORS = 1024  # in the plane of an image
MAX_VOLUME_DETECTORS = 2**18
MAX_SAMPLES = 4096
MAX_STEPS = 1_000_000

Shape = tuple[int, ...]
# The usual names of the axes, by their number.
IMAGE_AXES = {1: ("lateral",), 2: ("depth", "lateral"), 3: ("depth", "elevation", "lateral")}
DATA_AXES = {1: ("sensor",), 2: ("time", "sensor"), 3: ("channel", "time", "sensor")}

NAME_PATTERN = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}"


def sides(shape: Iterable[int]) -> str:
    return " x ".join(map(str, shape))


def suggestion(word: str, known: Iterable[str]) -> str:
    choices = list(known)
    close = get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def known_name(*registries: Iterable[str]) -> Callable[[str], str]:
    def check(name: str) -> str:
        if name not in (known := [key for registry in registries for key in registry]):
            raise ValueError(f"{name!r} is unknown; {suggestion(name, known)}")
        return name

    return check


def safe_name(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise ValueError(
            f"{name!r} cannot name a folder: use up to 64 letters, digits, '_', '-' and '.', "
            "and start with a letter or digit"
        )
    return name


def no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}")
    return value


def no_repeats(items: list[Any]) -> list[Any]:
    for index, item in enumerate(items):
        if item in items[:index]:
            raise ValueError(f"{item!r} is listed twice")
    return items


def ascending(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] < ends[1]:
        raise ValueError(f"the first value must be below the second; got {list(ends)}")
    return ends


def text_if_number(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def number_if_numeric(value: Any) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number or a file name, got {value!r}")
    try:
        return float(value)
    except ValueError:
        return str(value)


def numbers_or_file(value: Any) -> Any:
    """A number, nested lists of numbers, or a file's name."""
    if not isinstance(value, list):
        return number_if_numeric(value)
    try:
        return np.array(typed_leaves(value), float).tolist()
    except (TypeError, ValueError):
        raise ValueError("expected numbers, in lists of equal length") from None


def typed_leaves(value: Any) -> Any:
    """Numbers and booleans for text that spells them, where no declared type can decide."""
    if isinstance(value, dict):
        return {key: typed_leaves(item) for key, item in value.items()}
    if isinstance(value, list):
        return [typed_leaves(item) for item in value]
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?(0|[1-9]\d*)", value):
        return int(value)
    if re.fullmatch(r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)", value):
        return float(value)
    return {"true": True, "false": False}.get(value.lower(), value)


def listed(*forms: str) -> Callable[[Any], list[Any]]:
    """Split text such as 1,2,3 into as many values as one of the forms names."""

    def split(value: Any) -> list[Any]:
        if isinstance(value, str):
            value = value.strip("[]() ").split(",")
        items = list(value) if isinstance(value, Iterable) else [value]
        if all(len(items) != form.count(",") + 1 for form in forms):
            raise ValueError(f"expected {' or '.join(forms)}, got {len(items)} value(s)")
        return items

    return split


def checked_arc(arc: tuple[float, float, float]) -> tuple[float, float, float]:
    radius, first, last = arc
    if not 1e-5 <= radius <= 0.5:
        raise ValueError(f"a radius of {radius:g} is outside 1e-05 to 0.5 m; it is in m, not mm")
    if not 7 < abs(last - first) <= 360:
        raise ValueError(
            f"the arc spans {abs(last - first):g}°, outside 7 to 360; its ends are in degrees"
        )
    return arc


def checked_view(view: tuple[float, ...]) -> tuple[float, ...]:
    if not all(low < high for low, high in zip(view[::2], view[1::2], strict=True)):
        raise ValueError("each minimum must be below its maximum")
    if max(map(abs, view)) >= 1:
        raise ValueError("the edges are in m; these look like mm")
    return view


def checked_band(band: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= band[0] < band[1]:
        raise ValueError("LOW must be 0 or more, and below HIGH")
    if band[1] < 1e4:
        raise ValueError(f"{band[1]:g} is in Hz; it looks like MHz or kHz")
    return band


Whole = Annotated[int, BeforeValidator(no_boolean)]
Real = Annotated[float, BeforeValidator(no_boolean), Field(allow_inf_nan=False)]
Positive = Annotated[Real, Field(gt=0)]
Weight = Annotated[Real, Field(ge=0)]
Count = Annotated[Whole, Field(ge=1, le=MAX_STEPS)]
Sides = Annotated[tuple[Count, ...], Field(min_length=1, max_length=3)]
Arc = Annotated[
    tuple[Real, Real, Real],
    BeforeValidator(listed("RADIUS,FIRST,LAST")),
    AfterValidator(checked_arc),
]


def setting(default: Any, doc: str, **limits: Any) -> Any:
    return Field(default, description=doc, **limits)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)
