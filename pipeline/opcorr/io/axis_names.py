"""The names of a record's axes, as files and --axes spell them."""

import re

from opcorr.errors import InputError
from opcorr.io.entries import Entry
from opcorr.io.units import plain

# The words for each axis of a record, as `plain` spells them.
AXIS_NAMES = {
    "frame": "frame f batch shot pulse repetition scan acquisition",
    "wavelength": "wavelength w lambda",
    "time": "time t sample nt",
    "sensor": "sensor s detector channel element transducer receiver x lateral ch",
}
AXES = tuple(AXIS_NAMES)
# The rows of a plane of sensors. Only --axes names them; to a file's own word they are frames.
ELEVATION_NAMES = ("elevation", "y", "row")
NAMED_AXES = (*AXES[:-1], "elevation", AXES[-1])


def axis_named(word: str) -> str | None:
    stem = plain(re.sub(r"[_ ]\(?(index|idx|id|[mµμun]?[sm])\)?$", "", word.lower()))
    spellings = {stem, stem.removesuffix("s")}
    return next((axis for axis, names in AXIS_NAMES.items() if spellings & {*names.split()}), None)


def given_axes(entry: Entry, axes: str) -> list[str]:
    words = [word for word in re.split(r"[\s,×]+", axes) if word]
    if any(axis_named(word) == "sensor" for word in words if word != "x"):  # then x means "by"
        words = [word for word in words if word != "x"]
    if len(words) == 1 and set(words[0]) <= set("fwts"):
        words = list(words[0])
    order = [axis_named(w) or ("elevation" if w.lower() in ELEVATION_NAMES else "") for w in words]
    if "" in order or len(set(order)) < len(order) or not {"time", "sensor"} <= set(order):
        raise InputError(
            f"axes {axes!r}: name time and sensor once each, with frame and wavelength if present; "
            "for a plane of detectors, time, elevation and lateral"
        )
    if len(order) == len(entry.shape):
        return order
    if len(order) == entry.axes:
        names = iter(order)
        return [next(names) if size != 1 else "single" for size in entry.shape]
    raise InputError(
        f"{entry.path}: {entry.name} has shape {entry.shape}, but axes {axes!r} names "
        f"{len(order)} axes"
    )
