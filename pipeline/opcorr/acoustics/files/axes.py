"""Which axis of an array is which: by the user's word, the file's names, or lengths it states."""

import logging

from opcorr.errors import InputError
from opcorr.io.axis_names import AXES, axis_named, given_axes
from opcorr.io.entries import Entry

log = logging.getLogger(__name__)

FEW_SENSORS = 8


def _known(entry: Entry, lengths: dict[str, int]) -> dict[int, str]:
    """The axes that the file names, or whose length it states."""
    known: dict[int, str] = {}
    for index, word in enumerate(entry.dimensions or ()):
        if (axis := axis_named(word)) and axis not in known.values() and index < len(entry.shape):
            known[index] = axis
    for axis, length in lengths.items():
        fitting = [i for i, size in enumerate(entry.shape) if size == length and i not in known]
        if len(fitting) == 1 and axis not in known.values():
            known[fitting[0]] = axis
    return known


def _warn_of_other_readings(entry: Entry, sizes: dict[str, int], guessed: list[str]) -> None:
    frames, samples, sensors = (sizes.get(axis, 1) for axis in ("frame", "time", "sensor"))
    reading = f"{samples} samples of {sensors} sensors"
    is_suspect = entry.path.suffix.lower() == ".mat" or sensors < FEW_SENSORS
    if "sensor" in guessed and sensors < min(frames, samples) and is_suspect:
        log.warning(
            f"warning: {entry.path} is read as {frames} frames of {reading}. If the frames come "
            "last, as is usual in MATLAB, give --axes time,sensor,frame or sensor,time,frame."
        )
    elif {"time", "sensor"} <= set(guessed) and sensors > samples:
        plane = " For a plane of detectors, name time, elevation and lateral." if frames > 1 else ""
        log.warning(
            f"warning: {entry.path} is read as {reading}. For sensor x time, as k-Wave gives, use "
            f"--axes sensor,time.{plane}"
        )


def axis_order(
    entry: Entry, axes: str | None, lengths: dict[str, int], is_counted: bool = False
) -> tuple[tuple[str, ...], bool]:
    """The name of each axis, and whether the order is only assumed.

    With `is_counted`, a wrong number of sensors will be refused, and so needs no warning.
    """
    if axes is not None:
        return tuple(given_axes(entry, axes)), False
    order = _known(entry, lengths)
    missing = [axis for axis in ("frame", "time", "sensor") if axis not in order.values()]
    free = [index for index in range(len(entry.shape)) if index not in order]
    if entry.axes >= 2 and (len(free) > len(missing) or 1 in entry.shape[1:]):
        free = [index for index in free if entry.shape[index] != 1]
    guessed = missing[len(missing) - len(free) :] if len(free) <= len(missing) else []
    order |= dict(zip(free, guessed, strict=False))
    if len(guessed) < len(free) or not {"time", "sensor"} <= set(order.values()):
        raise InputError(
            f"{entry.path}: {entry.name} has shape {entry.shape}; name its axes with --axes, from "
            f"{', '.join(AXES)}"
        )
    sizes = {axis: entry.shape[index] for index, axis in order.items()}
    _warn_of_other_readings(entry, sizes, [n for n in guessed if n != "sensor" or not is_counted])
    names = tuple(order.get(index, "single") for index in range(len(entry.shape)))
    return names, len(guessed) > 1
