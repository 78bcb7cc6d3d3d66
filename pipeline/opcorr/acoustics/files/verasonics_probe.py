"""Verasonics' `Trans`: where a probe's elements are, and which channel each is wired to."""

import logging
from collections.abc import Iterator

import numpy as np

from opcorr.acoustics.files.acquisitions import Entries, matching, number, probe
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.errors import InputError
from opcorr.io.entries import Entry

log = logging.getLogger(__name__)

# The best first. A name with ES only leads to the probe's plug, and not on through the adapter.
WIRING = ("HVMux/Aperture", "HVMux/ApertureES", "Connector", "ConnectorES")


def _channels(entries: Entries, data: Entry, aperture: int) -> tuple[np.ndarray, bool]:
    """Each element's channel from 1, or 0 if it has none; and whether a multiplexer chose them."""
    for key in WIRING:
        for wiring in matching(entries, f"Trans/{key}"):
            channels, is_table = wiring.load().astype(int), "HVMux" in key
            if is_table and not 0 < aperture <= channels.shape[-1]:
                raise InputError(f"{data.path}: Trans.{key} has no Receive.aperture {aperture}")
            channels = channels[:, aperture - 1] if is_table else channels.ravel()
            for adapter in matching(entries, "UTA/TransConnector")[: key.endswith("ES")]:
                channels = np.append(0, adapter.load()).astype(int)[channels]
            return channels, is_table
    return np.arange(data.shape[1]) + 1, False


def listening(
    entries: Entries, data: Entry, aperture: int, apod: np.ndarray | None
) -> Iterator[tuple[int, int, float]]:
    """Each element that is recorded, its column in the data, and the weight that it got.

    `apod` has a value for each of the probe's elements, or for each of the aperture's.
    """
    channels, is_chosen = _channels(entries, data, aperture)
    elements, count = np.flatnonzero(channels), data.shape[1]
    if apod is not None and len(apod) == len(channels):
        weights = apod[elements]
    else:
        if not is_chosen and len(elements) > count:  # an aperture then starts at its own number
            elements = elements[aperture - 1 :][: count if apod is None else len(apod)]
        weights = (
            apod if apod is not None and len(apod) == len(elements) else np.ones(len(elements))
        )
    return (
        (int(n), channels[n] - 1, weight)
        for n, weight in zip(elements, weights, strict=True)
        if weight
    )


def _unit(entries: Entries, data: Entry, pitch: float) -> float:
    """Of `ElementPos`, in m."""
    in_waves, in_mm = (number(entries, f"Trans/spacing{n}") for n in ("", "Mm"))
    if units := matching(entries, "Trans/units"):
        is_in_mm = units[0].text == "mm"
    else:
        agrees = np.isclose(pitch, in_mm or in_waves or 0, rtol=0.02)
        is_in_mm = bool(agrees) if in_mm else not agrees
        log.info("Trans.ElementPos is taken to be in %s", "mm" if is_in_mm else "wavelengths")
    if is_in_mm:
        return 1e-3
    frequency = number(entries, "Trans/frequency")
    if not (frequency and (speed := number(entries, "Resource/Parameters/speedOfSound"))):
        raise InputError(
            f"{data.path}: Trans.ElementPos is in wavelengths, which takes Trans.frequency and "
            "Resource.Parameters.speedOfSound; give --dx or --detectors"
        )
    return speed / (1e6 * frequency)


def probe_of(entries: Entries, data: Entry, elements: np.ndarray) -> Detectors | None:
    """`ElementPos` holds x, y and z, and then the angle from z at which each element looks."""
    if not (tables := matching(entries, "Trans/ElementPos")):
        return None
    if number(entries, "Trans/type") == 4:
        raise InputError(f"{data.path}: the long elements of a row-column array are not modelled")
    table = tables[0].load()
    pitch = np.median(np.linalg.norm(np.diff(table[:, :3], axis=0), axis=1))
    looks = np.cos(table[elements, 3]).mean() if table.shape[1] > 3 else 1.0
    return probe(table[elements, :3] * _unit(entries, data, float(pitch)), looks)
