"""The layouts in which Verasonics, zea and SIMPA keep channel data among much else."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from opcorr.acoustics.files.plane import placed
from opcorr.acoustics.files.scan import Region
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.config.options import RecordOptions
from opcorr.errors import InputError
from opcorr.io.entries import Entry, Index, complex_refusal
from opcorr.io.frames import AXES

log = logging.getLogger(__name__)

Entries = dict[str, Entry]
WIRING = ("HVMux/Aperture", "Connector", "ConnectorES")  # of a Verasonics probe, the best first


@dataclass(frozen=True)
class ToolData:
    """Data with the axes of a `Frames`. What the layout does not state is looked for by name."""

    entry: Entry
    stated: dict[str, tuple[Any, str]] = field(default_factory=dict)  # a Recording's, with sources
    wavelengths: tuple[float, ...] = ()
    gains: dict[str, np.ndarray] = field(default_factory=dict)  # applied to each sample, by name


def _records(like: Entry, shape: tuple[int, ...], read: Callable[[int, int], np.ndarray]) -> Entry:
    """[frame, wavelength, time, sensor], from a function that reads one record."""

    def fetch(index: Index) -> np.ndarray:
        frames, wavelengths = range(shape[0])[index[0]], range(shape[1])[index[1]]
        return np.array([[read(n, w)[index[2:]] for w in wavelengths] for n in frames])

    return replace(like, shape=shape, fetch=fetch, dimensions=AXES)


def _raw(entry: Entry, *index: int | slice) -> np.ndarray:
    parts = [slice(n, n + 1) if isinstance(n, int) else n for n in index]
    return np.asarray(entry.fetch(tuple(parts[: len(entry.shape)])))


def _matching(entries: Entries, pattern: str) -> list[Entry]:
    return [entry for name, entry in entries.items() if re.fullmatch(f"(.*/)?{pattern}", name)]


def _number(entries: Entries, pattern: str) -> float | None:
    found = [entry for entry in _matching(entries, pattern) if math.prod(entry.shape) == 1]
    return float(found[0].load().item()) if found else None


def _say_flattened(count: int, what: str) -> None:
    if count > 1:
        log.info("each frame of the file holds %d %s; each counts as a frame here", count, what)


class _Verasonics:
    """A saved workspace. Depths are in wavelengths, rates in MHz, and indices count from 1."""

    def __init__(self, entries: Entries, data: Entry) -> None:
        self.entries, self.data, self.path = entries, data, data.path
        self.frequency = _number(entries, "Trans/frequency")
        self.speed = _number(entries, "Resource/Parameters/speedOfSound")
        buffer = re.search(r"\{(\d+)\}$", data.name)
        wanted = int(buffer[1]) if buffer else 1
        self.used = [n for n, entry in enumerate(self._fields("bufnum")) if entry.load() == wanted]

    def _fields(self, name: str) -> list[Entry]:
        return _matching(self.entries, rf"Receive(\(\d+\))?/{name}(\{{\d+\}})?")

    def receive(self, name: str) -> list[Any]:
        """One value for each acquisition into this buffer."""
        fields = self._fields(name)
        fields = [fields[n] for n in self.used if n < len(fields)] or fields
        return [entry.text or float(entry.load().flat[0]) for entry in fields]

    def shared(self, name: str) -> Any:
        if len(values := set(self.receive(name))) > 1:
            raise InputError(
                f"{self.path}: its acquisitions differ in Receive.{name}; save the photoacoustic "
                "ones alone"
            )
        return values.pop() if values else None

    def rows(self) -> list[slice]:
        bounds = set(zip(self.receive("startSample"), self.receive("endSample"), strict=False))
        rows = [slice(int(first) - 1, int(last)) for first, last in sorted(bounds)]
        rows = rows or [slice(0, self.data.shape[0])]
        is_inside = 0 <= rows[0].start < rows[-1].stop <= self.data.shape[0]
        if len({part.stop - part.start for part in rows}) > 1 or not is_inside:
            raise InputError(
                f"{self.path}: Receive.startSample and endSample must mark acquisitions of one "
                f"length within the {self.data.shape[0]} rows of {self.data.name}"
            )
        return rows

    def channels(self) -> tuple[np.ndarray, np.ndarray]:
        """The elements that listen, and the column of each.

        `ConnectorES` only leads to the probe's plug. `Connector` goes on through the adapter.
        """
        count, aperture = self.data.shape[1], int(self.shared("aperture") or 1) - 1
        wiring = [e for key in WIRING for e in _matching(self.entries, f"Trans/{key}")][:1]
        columns = wiring[0].load().astype(int) if wiring else np.arange(count) + 1
        is_table = bool(wiring) and "HVMux" in wiring[0].name
        columns = columns[:, aperture] if is_table else columns.ravel()
        if wiring and wiring[0].name.endswith("ES"):
            for adapter in _matching(self.entries, "UTA/TransConnector")[:1]:
                columns = np.append(0, adapter.load()).astype(int)[columns]
        elements = np.flatnonzero(columns)  # 0 marks one that is not connected
        if len(elements) > count:
            elements = elements[aperture : aperture + count]
        columns = columns[elements] - 1
        if len(set(columns)) < len(columns) or not np.isin(columns, range(count)).all():
            raise InputError(f"{self.path}: Trans.Connector does not fit the {count} channels")
        if wiring:
            log.info("the channels are put in order by %s", wiring[0].name)
        return elements, columns

    def positions(self) -> np.ndarray | None:
        if not (tables := _matching(self.entries, "Trans/ElementPos")):
            return None
        places, units = tables[0].load()[:, :3], _matching(self.entries, "Trans/units")
        pitch = np.median(np.linalg.norm(np.diff(places, axis=0), axis=1))
        in_waves, in_mm = (_number(self.entries, f"Trans/spacing{n}") for n in ("", "Mm"))
        if units:
            is_in_mm = units[0].text == "mm"
        else:
            agrees = np.isclose(pitch, in_mm or in_waves or 0, rtol=0.02)
            is_in_mm = bool(agrees) if in_mm else not agrees
            log.info("Trans.ElementPos is taken to be in %s", "mm" if is_in_mm else "wavelengths")
        if is_in_mm:
            return np.asarray(1e-3 * places)
        if not (self.frequency and self.speed):
            raise InputError(
                f"{self.path}: Trans.ElementPos is in wavelengths, which takes Trans.frequency and "
                "Resource.Parameters.speedOfSound; give --dx or --detectors"
            )
        return np.asarray(places * self.speed / (1e6 * self.frequency))

    def read(self, wants_positions: bool) -> ToolData:
        if (mode := self.shared("sampleMode")) and str(mode).startswith("BS"):
            raise complex_refusal(f"{self.path}, with the sampleMode {mode},")
        rows, (elements, columns) = self.rows(), self.channels()
        _say_flattened(len(rows), "acquisitions")
        stated: dict[str, tuple[Any, str]] = {}
        if wants_positions and (positions := self.positions()) is not None:
            stated["detectors"] = placed(positions[elements])[0], "Trans.ElementPos"
        if rate := self.shared("decimSampleRate"):
            stated["dt"] = (self.shared("quadDecim") or 1) / (1e6 * rate), "Receive.decimSampleRate"
        if (depth := self.shared("startDepth")) and self.frequency:
            stated["t0"] = 2 * depth / (1e6 * self.frequency), "Receive.startDepth, there and back"
        if _number(self.entries, "Trans/lensCorrection"):
            log.info("Trans.lensCorrection is not used; --latency can stand for it")

        def read(frame: int, _: int) -> np.ndarray:
            record = _raw(self.data, rows[frame % len(rows)], slice(None), frame // len(rows))
            return np.asarray(record.reshape(record.shape[:2])[:, columns])

        frames = len(rows) * math.prod(self.data.shape[2:])
        shape = (frames, 1, rows[0].stop - rows[0].start, len(columns))
        return ToolData(_records(self.data, shape, read), stated)


def _zea(entries: Entries, data: Entry) -> ToolData:
    """[frame, transmit, time, element, 1 or 2]."""
    frames, transmits, samples, elements, parts = data.shape
    if parts != 1:
        raise complex_refusal(f"{data.path}: {data.name}")
    _say_flattened(transmits, "transmits")
    stated: dict[str, tuple[Any, str]] = {}
    if starts := entries.get(data.name.replace("data/raw_data", "scan/initial_times")):
        if np.ptp(times := starts.load()) > 0:
            raise InputError(f"{data.path}: the transmits differ in {starts.name}; save one kind")
        stated["t0"] = float(times.flat[0]), starts.name
    curve = entries.get(data.name.replace("data/raw_data", "scan/tgc_gain_curve"))
    gains = {curve.name: curve.load().ravel().astype(float)} if curve and curve.load().any() else {}

    def read(frame: int, _: int) -> np.ndarray:
        record = _raw(data, *divmod(frame, transmits), *[slice(None)] * 3)
        return record.reshape(samples, elements)

    entry = _records(data, (frames * transmits, 1, samples, elements), read)
    return ToolData(entry, stated, gains=gains)


def _simpa_array(entries: Entries, count: int) -> dict[str, tuple[Any, str]]:
    """In the device's own coordinates, whose origin is a line's middle or an arc's centre."""
    owner = "digital_device/.*(Linear|Curved)ArrayDetectionGeometry"
    if not (pitch := _number(entries, f"{owner}/pitch_mm")):
        return {}
    along = 1e-3 * pitch * (np.arange(count) - (count - 1) / 2)
    positions = np.column_stack([along, 0 * along])
    if radius := _number(entries, f"{owner}/radius_mm"):
        origin = _number(entries, f"{owner}/angular_origin_offset")
        angles = along / (1e-3 * radius) - (math.pi if origin is None else origin)
        positions = 1e-3 * radius * np.column_stack([np.sin(angles), np.cos(angles)])
    stated: dict[str, tuple[Any, str]] = {"detectors": (Detectors(positions), "digital_device")}
    for view in _matching(entries, f"{owner}/field_of_view_extent_mm")[:1]:
        edges = (1e-3 * view.load().ravel()).tolist()
        if len(edges) == 6 and edges[0] < edges[1] and edges[4] < edges[5]:
            stated["region"] = Region(tuple(edges[:2]), tuple(edges[4:])), "field_of_view_extent_mm"
    return stated


def _simpa(entries: Entries, series: Sequence[Entry]) -> ToolData:
    """One array [sensor, time] a wavelength."""
    nanometres = sorted((float(entry.name.rpartition("/")[2]), n) for n, entry in enumerate(series))
    if len({entry.shape for entry in series}) > 1 or len(series[0].shape) != 2:
        raise InputError(f"{series[0].path}: its time series differ in shape; give --variable")
    sensors, samples = series[0].shape
    stated = _simpa_array(entries, sensors)
    if dt := _number(entries, "settings/Settings/dt_acoustic_sim"):
        stated["dt"] = dt, "dt_acoustic_sim"
    if speeds := entries.get("simulations/simulation_properties/sos"):
        middle = [slice(None)] * len(speeds.shape)
        if len(middle) == 3:
            middle[1] = slice(speeds.shape[1] // 2, speeds.shape[1] // 2 + 1)
        values = speeds.load(tuple(middle))
        stated["sound_speed"] = float(values.mean()), "the mean of sos" if np.ptp(values) else "sos"

    def read(_: int, wavelength: int) -> np.ndarray:
        return _raw(series[nanometres[wavelength][1]], slice(None), slice(None)).T

    like = replace(series[0], name="simulations/time_series_data")
    entry = _records(like, (1, len(series), samples, sensors), read)
    return ToolData(entry, stated, tuple(nm for nm, _ in nanometres))


def tool_data(entries: Entries, options: RecordOptions) -> ToolData | None:
    """None for any other file, and where the options ask for another reading."""
    variable, axes = options.variable, options.axes
    wants_positions = options.dx is None and options.arc is None and options.detectors is None

    def chosen(pattern: str) -> list[Entry]:
        wanted = (variable or "").strip("/").replace(".", "/").removesuffix("{1}")
        found = [entry for entry in _matching(entries, pattern) if entry.axes >= 2]
        return [e for e in found if not wanted or wanted == e.name.removesuffix("{1}")]

    described = _matching(entries, r"(Trans/(ElementPos|Connector\w*)|Receive.*/decimSampleRate.*)")
    buffers = [entry for entry in chosen(r"RcvData(\{\d+\})?") if len(entry.shape) <= 3]
    if described and len(buffers) == 1 and (axes or "t").strip().lower().startswith("t"):
        return _Verasonics(entries, buffers[0]).read(wants_positions)
    if axes is not None:
        return None
    if len(tracks := [e for e in chosen("data/raw_data") if len(e.shape) == 5]) == 1:
        return _zea(entries, tracks[0])
    if series := chosen(r"simulations/time_series_data/\d+(\.\d+)?"):
        return _simpa(entries, series)
    return None
