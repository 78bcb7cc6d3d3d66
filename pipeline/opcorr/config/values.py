"""Checks of single values. Each raises ValueError with the cause; the caller adds the key."""

import math
import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Any

NAME_PATTERN = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}"

# Wide enough for any real set-up, narrow enough to catch mm, µs and g/cm³.
PLAUSIBLE = {
    "dx": (1e-7, 5e-3, "m", "mm or µm"),
    "dt": (1e-12, 1e-5, "s", "µs or ns"),
    "sound_speed": (100.0, 1e4, "m/s", "mm/µs or mm/s"),
    "density": (10.0, 25e3, "kg/m³", "g/cm³"),
}


def suggestion(word: str, known: Iterable[str]) -> str:
    choices = list(known)
    close = get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def known_name(known: Iterable[str]) -> Callable[[str], str]:
    def check(name: str) -> str:
        if name not in known:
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


def text_if_number(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def number_if_numeric(value: Any) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number or a file name, got {value!r}")
    try:
        return float(value)
    except ValueError:
        return str(value)


def without_round_zero(horizons: Any) -> Any:
    """Round 0 always runs, so a leading horizon of 0 that stands for it adds nothing."""
    return horizons[1:] if isinstance(horizons, list) and horizons[:1] in ([0], ["0"]) else horizons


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


def unit_problem(quantity: str, value: float) -> str | None:
    """Why a physical value cannot be in SI units, if it cannot."""
    if quantity == "t0":
        return None if abs(value) < 1e-3 else f"{value:g} is not in s; it looks like µs or samples"
    low, high, unit, others = PLAUSIBLE[quantity]
    if not math.isfinite(value) or value <= 0:
        return f"{value:g} is not a positive, finite value in {unit}"
    if not low <= value <= high:
        return f"{value:g} is outside {low:g} to {high:g} {unit}; it looks like {others}"
    return None


def listed(form: str) -> Callable[[Any], list[Any]]:
    """Split text such as 1,2,3 into as many values as `form` names."""

    def split(value: Any) -> list[Any]:
        if isinstance(value, str):
            value = value.strip("[]() ").split(",")
        items = list(value) if isinstance(value, Iterable) else [value]
        if len(items) != form.count(",") + 1:
            raise ValueError(f"expected {form}, got {len(items)} value(s)")
        return items

    return split


def sound_arc(arc: tuple[float, float, float]) -> tuple[float, float, float]:
    radius, first, last = arc
    if not 1e-5 <= radius <= 0.5:
        raise ValueError(f"a radius of {radius:g} is outside 1e-05 to 0.5 m; it is in m, not mm")
    if not 7 < abs(last - first) <= 360:
        raise ValueError(
            f"the arc spans {abs(last - first):g}°, outside 7 to 360; its ends are in degrees"
        )
    return arc


def sound_view(view: tuple[float, ...]) -> tuple[float, ...]:
    if not (view[0] < view[1] and view[2] < view[3]):
        raise ValueError("each minimum must be below its maximum")
    if max(map(abs, view)) >= 1:
        raise ValueError("the edges are in m; these look like mm")
    return view


def sound_band(band: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= band[0] < band[1]:
        raise ValueError("LOW must be 0 or more, and below HIGH")
    if band[1] < 1e4:
        raise ValueError(f"{band[1]:g} is in Hz; it looks like MHz or kHz")
    return band
