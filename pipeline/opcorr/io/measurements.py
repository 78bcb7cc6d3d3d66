"""Reading a measurement from any supported file."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.errors import InputError
from opcorr.io.containers import Entry, choose_array, list_arrays
from opcorr.io.ipasc import DATA_KEY, read_ipasc
from opcorr.io.recording import Recording

log = logging.getLogger(__name__)

AXES = ("frame", "wavelength", "time", "sensor")
ALIASES = {"batch": "frame", "sample": "time", "detector": "sensor", "channel": "sensor"}
ALIASES |= {name: name for name in AXES} | {name[0]: name for name in AXES}
MEDIUM_KEYS = ("sound_speed", "density")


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


def read_recording(path: Path, variable: str | None = None, axes: str | None = None) -> Recording:
    """A file's measurement, with any `dx`, `dt`, `sound_speed` and `density` stored beside it."""
    entries = list_arrays(path)
    if DATA_KEY in entries and (variable or DATA_KEY).strip("/") == DATA_KEY:
        if axes is not None:
            raise InputError(f"{path} is an IPASC file, which fixes its axes; leave out --axes")
        return read_ipasc(entries[DATA_KEY])
    entry = choose_array(path, entries, variable, ignore=MEDIUM_KEYS)
    order = _axis_order(entry, axes)
    missing = [name for name in AXES if name not in order]
    data = entry.load().reshape(*entry.shape, *[1] * len(missing))
    data = data.transpose([(order + missing).index(name) for name in AXES])
    if axes is None and entry.dimensions is None and data.shape[3] > data.shape[2]:
        log.warning(
            "%s: read as %d samples of %d sensors. For sensor x time, as k-Wave gives, use "
            "--axes sensor,time",
            path,
            *data.shape[2:],
        )
    return Recording(data, stacked="frame" in order, **stated_geometry(entries))


def _frames(choice: str, count: int) -> list[int]:
    picked: list[int] = []
    for part in choice.split(","):
        bounds = re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)
        if not bounds or not int(bounds[1]) <= int(bounds[2] or bounds[1]) < count:
            raise InputError(f"--frame {choice}: choose from 0 to {count - 1}, as 3, 0-4 or 1,5")
        picked += range(int(bounds[1]), int(bounds[2] or bounds[1]) + 1)
    return picked


def select(recording: Recording, frame: str | None, wavelength: float | None) -> Recording:
    """Keep some frames and one wavelength, given by its index or in nm."""
    data, listed = recording.data, recording.wavelengths_nm
    count = data.shape[1]
    if wavelength in listed:
        index = listed.index(wavelength)
    elif wavelength in range(count) or (wavelength is None and count == 1):
        index = int(wavelength or 0)
    else:
        in_nm = f", or {', '.join(f'{value:g}' for value in listed)} nm" if listed else ""
        raise InputError(
            f"the file has {count} wavelength(s); pick one with --wavelength: "
            f"an index from 0 to {count - 1}{in_nm}"
        )
    frames = list(range(len(data))) if frame is None else _frames(frame, len(data))
    stacked = len(frames) > 1 or (recording.stacked and frame is None)
    return replace(recording, data=data[frames, index : index + 1], stacked=stacked)


def read_map(path: Path, name: str) -> np.ndarray:
    """A map of sound speed or density: the array of that name, or the file's only one."""
    entries = list_arrays(path)
    entry = choose_array(path, entries, name if name in entries else None)
    return np.squeeze(entry.load()).astype(float)
