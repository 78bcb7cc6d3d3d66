"""The HDF5 files of the SIMPA simulator."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opcorr.acoustics.files.acquisitions import Entries, Stated, ToolData, matching, number, raw
from opcorr.acoustics.files.scan import Region
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.errors import InputError
from opcorr.io.entries import Entry
from opcorr.io.frames import record_by_record

DATA_KEY = r"simulations/time_series_data/\d+(\.\d+)?"  # one array [sensor, time] a wavelength
ARRAY = "digital_device/.*(Linear|Curved|Planar)ArrayDetectionGeometry"


def _detectors(entries: Entries, count: int, pitch: float) -> Detectors:
    """In the device's own coordinates, whose origin is its middle, or an arc's centre."""
    rows, columns = (
        int(number(entries, f"{ARRAY}/number_detector_elements_{n}") or 1) for n in "yx"
    )
    if min(rows, columns) > 1:
        corner = (-pitch * (columns - 1) / 2, -pitch * (rows - 1) / 2, 0.0)
        return Detectors.evenly((rows, columns), pitch, corner)
    along = pitch * (np.arange(count) - (count - 1) / 2)
    if not (radius := 1e-3 * (number(entries, f"{ARRAY}/radius_mm") or 0)):
        return Detectors(np.column_stack([along, 0 * along]))
    origin = number(entries, f"{ARRAY}/angular_origin_offset")
    angles = along / radius - (math.pi if origin is None else origin)
    return Detectors(radius * np.column_stack([np.sin(angles), np.cos(angles)]))


def _region(edges: np.ndarray, is_plane: bool, reach: float) -> Region:
    """A plane's view is 100 mm deep by default, however small the simulation is."""
    if is_plane:
        edges[2, 1] = min(edges[2, 1], reach)
    x, y, z = ((low, high) if low < high else None for low, high in edges.tolist())
    return Region(x, z, y if is_plane else None) if x and z else Region()


def read_simpa(entries: Entries, series: Sequence[Entry]) -> ToolData:
    nanometres = sorted((float(entry.name.rpartition("/")[2]), n) for n, entry in enumerate(series))
    if len({entry.shape for entry in series}) > 1 or len(series[0].shape) != 2:
        raise InputError(f"{series[0].path}: its time series differ in shape; give --variable")
    (sensors, samples), stated = series[0].shape, Stated()
    if dt := number(entries, "settings/Settings/dt_acoustic_sim"):
        stated["dt"] = dt, "dt_acoustic_sim"
    reach = math.inf
    if speeds := entries.get("simulations/simulation_properties/sos"):
        middle = [slice(None)] * len(speeds.shape)
        if len(middle) == 3:
            middle[1] = slice(speeds.shape[1] // 2, speeds.shape[1] // 2 + 1)
        values = speeds.load(tuple(middle))
        stated["sound_speed"] = float(values.mean()), "the mean of sos" if np.ptp(values) else "sos"
        spacing = number(entries, "settings/Settings/voxel_spacing_mm")
        reach = 1e-3 * spacing * speeds.shape[-1] if spacing else reach
    if pitch := number(entries, f"{ARRAY}/pitch_mm"):
        detectors = _detectors(entries, sensors, 1e-3 * pitch)
        stated["detectors"] = detectors, "digital_device"
        for view in matching(entries, f"{ARRAY}/field_of_view_extent_mm")[:1]:
            edges = 1e-3 * view.load().reshape(3, 2)
            stated["region"] = _region(edges, detectors.rank == 3, reach), "field_of_view_extent_mm"

    def read(_: int, wavelength: int) -> np.ndarray:
        return raw(series[nanometres[wavelength][1]], slice(None), slice(None)).T

    like = replace(series[0], name="simulations/time_series_data")
    entry = record_by_record(like, (1, len(series), samples, sensors), read)
    return ToolData(entry, stated, tuple(nm for nm, _ in nanometres))
