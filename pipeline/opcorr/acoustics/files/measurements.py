"""Reading a measurement from any supported file."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.acoustics.files import ipasc, patato
from opcorr.acoustics.files.plane import in_plane
from opcorr.acoustics.files.recording import Recording, Region
from opcorr.acoustics.medium import MEDIUM_KEYS
from opcorr.errors import InputError
from opcorr.io.containers import Entry, choose_array, is_hdf5, list_arrays
from opcorr.io.frames import AXES, Frames

log = logging.getLogger(__name__)

ALIASES = {"batch": "frame", "sample": "time", "detector": "sensor", "channel": "sensor"}
ALIASES |= {name: name for name in AXES} | {name[0]: name for name in AXES}
NOT_DATA = (*MEDIUM_KEYS, "detectors")


def _axis(word: str) -> str | None:
    return ALIASES.get(word.lower()) or ALIASES.get(word.lower().removesuffix("s"))


def _axis_order(entry: Entry, axes: str | None) -> list[str]:
    label = f"{entry.path}: {entry.name} has shape {entry.shape}"
    if axes is not None:
        words = [word for word in re.split(r"[\s,×]+", axes) if word not in ("", "x")]
        if len(words) == 1 and set(words[0]) <= set("fwts"):
            words = list(words[0])
    elif entry.dimensions and all(map(_axis, entry.dimensions)):
        words = list(entry.dimensions)
    elif len(entry.shape) in (2, 3):
        words = ["frame", "time", "sensor"][-len(entry.shape) :]
    else:
        raise InputError(f"{label}; name its axes with --axes, from {', '.join(AXES)}")
    order = [_axis(word) or "" for word in words]
    if "" in order or len(set(order)) < len(order) or not {"time", "sensor"} <= set(order):
        raise InputError(
            f"axes {axes!r}: name time and sensor once each, with frame and wavelength if present"
        )
    if len(order) != len(entry.shape):
        raise InputError(f"{label}, but axes {axes!r} names {len(order)} axes")
    return order


def stated_geometry(entries: dict[str, Entry]) -> dict[str, Any]:
    """`dx`, `dt`, `sound_speed` and `density` where a file stores them, else None."""
    stated: dict[str, Any] = dict.fromkeys(("dx", "dt", *MEDIUM_KEYS))
    for name in stated.keys() & entries.keys():
        values = entries[name].load().astype(float)
        if np.ptp(values) and name not in MEDIUM_KEYS:
            raise InputError(f"{entries[name].path}: {name} must be a single number")
        stated[name] = values if np.ptp(values) else float(values.flat[0])
    return stated


def scanner_recording(entries: dict[str, Entry], variable: str | None = None) -> Recording | None:
    """The measurement in an IPASC or PATATO file; None for any other."""

    def holds(key: str) -> bool:
        wanted = (variable or key).strip("/") == key
        return key in entries and wanted and is_hdf5(entries[key].path)

    if holds(ipasc.DATA_KEY):
        return ipasc.read_ipasc(entries[ipasc.DATA_KEY])
    if holds(patato.DATA_KEY) and patato.POSITIONS_KEY in entries:
        return patato.read_patato(entries[patato.DATA_KEY], entries[patato.POSITIONS_KEY].load())
    return None


def read_recording(path: Path, variable: str | None = None, axes: str | None = None) -> Recording:
    """A file's measurement, with any geometry that is stored beside it."""
    entries = list_arrays(path)
    if recording := scanner_recording(entries, variable):
        if axes is not None:
            raise InputError(f"{path} is in a format that fixes its axes; leave out --axes")
        return recording
    entry = choose_array(path, entries, variable, ignore=NOT_DATA)
    frames = Frames(entry, tuple(_axis_order(entry, axes)))
    stated = stated_geometry(entries)
    if "detectors" in entries:
        stated["detectors"] = in_plane(entries["detectors"].load().astype(float))[0]
    elif axes is None and entry.dimensions is None and frames.size("sensor") > frames.size("time"):
        log.warning(
            "%s: read as %d samples of %d sensors. For sensor x time, as k-Wave gives, use "
            "--axes sensor,time",
            path,
            frames.size("time"),
            frames.size("sensor"),
        )
    if "view" in entries and entries["view"].shape in ((4,), (1, 4)):
        lateral, depth = entries["view"].load().reshape(2, 2).tolist()
        stated["region"] = Region(tuple(lateral), tuple(depth))
    return Recording(frames, **stated)
