"""The HDF5 files of the zea ultrasound toolbox."""

import logging
from functools import partial

import numpy as np

from opcorr.acoustics.files.acquisitions import (
    Acquisition,
    Entries,
    Stated,
    ToolData,
    as_frames,
    matching,
    probe,
    raw,
    warn_of_echoes,
)
from opcorr.errors import InputError
from opcorr.io.entries import Entry, complex_refusal

log = logging.getLogger(__name__)

DATA_KEY = "data/raw_data"  # [frame, transmit, time, channel, 1 or 2]


def _of_scan(entries: Entries, data: Entry, name: str) -> Entry | None:
    return entries.get(data.name.replace(DATA_KEY, f"scan/{name}"))


def _by_transmit(entries: Entries, data: Entry, name: str) -> np.ndarray | None:
    if not (entry := _of_scan(entries, data, name)):
        return None
    if (values := np.atleast_1d(entry.load())).size == 1:
        values = np.resize(values, data.shape[1])
    if len(values) != data.shape[1]:
        raise InputError(f"{data.path}: {entry.name} does not fit the {data.shape[1]} transmits")
    return values.reshape(len(values), -1)


def silent_transmits(entries: Entries, data: Entry) -> list[int]:
    """Those in which the probe only listens, as far as the file says."""
    weights = _by_transmit(entries, data, "tx_apodizations")
    return [n for n in range(data.shape[1]) if weights is None or not weights[n].any()]


def _apertures(entries: Entries, data: Entry, elements: int | None) -> np.ndarray:
    """[transmit, channel]: the element that each channel listens to."""
    _, transmits, _, channels, _ = data.shape
    indices = _by_transmit(entries, data, "rx_aperture_indices")
    if indices is None and elements in (None, channels):
        return np.tile(np.arange(channels), (transmits, 1))
    is_known = indices is not None and np.isin(indices, range(elements or 2**16)).all()
    if indices is None or not is_known or any(len(set(row)) != channels for row in indices):
        raise InputError(
            f"{data.path}: rx_aperture_indices must name an element of the probe for each of the "
            f"{channels} channels"
        )
    return indices.astype(int)


def read_zea(entries: Entries, data: Entry, wants_positions: bool) -> ToolData:
    frames, transmits, samples, _, parts = data.shape
    if parts != 1:
        raise complex_refusal(f"{data.path}: {data.name}")
    if not (used := silent_transmits(entries, data)):
        warn_of_echoes(data, "tx_apodizations")
    used = used or list(range(transmits))
    if transmits > 1:
        log.info("of each frame's %d transmits, %d are read", transmits, len(used))
    poses = matching(entries, "probe_pose/(translation|rotation)")
    if frames > 1 and any(np.ptp(pose.load(), axis=0).any() for pose in poses):
        log.warning(
            "warning: the file's probe_pose is not read, so each image is in the probe's own "
            "coordinates."
        )
    tables = [e for e in matching(entries, "probe_geometry") if e.shape[1:] == (3,)]
    positions = tables[0].load().astype(float) if tables and wants_positions else None
    apertures = _apertures(entries, data, None if positions is None else len(positions))

    def read(frame: int, transmit: int) -> np.ndarray:
        return raw(data, frame, transmit, *[slice(None)] * 3).reshape(samples, -1)

    every = [Acquisition(apertures[n], partial(read, f, n)) for f in range(frames) for n in used]
    entry, elements = as_frames(data, every, samples, "rx_aperture_indices")
    stated: Stated = {}
    if positions is not None:
        stated["detectors"] = probe(positions[elements]), tables[0].name
    if (starts := _by_transmit(entries, data, "initial_times")) is not None:
        if np.ptp(starts[used]) > 0:
            raise InputError(f"{data.path}: the transmits differ in initial_times; save one kind")
        stated["t0"] = float(starts[used[0], 0]), "initial_times"
    curve = _of_scan(entries, data, "tgc_gain_curve")
    gains = {curve.name: curve.load().ravel().astype(float)} if curve and curve.load().any() else {}
    return ToolData(entry, stated, gains=gains)
