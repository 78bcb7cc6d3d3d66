"""Reading a measurement from any supported file."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.acoustics.files import (
    ipasc,
    ithera,
    patato,
    stated_detectors,
    stated_slices,
    stated_timing,
    vocabulary,
)
from opcorr.acoustics.files.acquisitions import ToolData
from opcorr.acoustics.files.axes import axis_order
from opcorr.acoustics.files.scan import Recording, Region
from opcorr.acoustics.files.sensor_masks import mask_points
from opcorr.acoustics.files.stated_spacings import Placement, pixel_size
from opcorr.acoustics.files.statements import Statement, Statements, read_statement
from opcorr.acoustics.files.tools import tool_data
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.geometry.motion import Motion
from opcorr.config.options import GeometryOptions, RecordOptions
from opcorr.config.references import ithera_files
from opcorr.errors import InputError
from opcorr.io.axis_names import AXES
from opcorr.io.containers import IN_MEMORY, choose_array, file_format, list_arrays
from opcorr.io.entries import Entry, reading
from opcorr.io.formats.delimited import COLUMN_LABELS, ROW_LABELS
from opcorr.io.frames import Frames
from opcorr.io.units import TIME_NAMES, plain, split_unit

log = logging.getLogger(__name__)

MEDIUM = {"sound_speed": (vocabulary.SOUND_SPEED, "m/s"), "density": (vocabulary.DENSITY, "kg/m³")}


def scanner_recording(entries: dict[str, Entry], options: RecordOptions) -> Recording | None:
    """The measurement in an IPASC or PATATO file; None for any other."""

    def holds(key: str) -> bool:
        wanted = (options.variable or key).strip("/") == key
        return key in entries and wanted and file_format(entries[key].path) == "hdf5"

    if holds(ipasc.DATA_KEY):
        return ipasc.read_ipasc(entries[ipasc.DATA_KEY], options)
    if holds(patato.DATA_KEY) and patato.POSITIONS_KEY in entries:
        return patato.read_patato(entries[patato.DATA_KEY], entries[patato.POSITIONS_KEY].load())
    return None


def _medium(statements: Statements, options: GeometryOptions, *ranks: int) -> dict[str, Statement]:
    found = {}
    for name, (names, unit) in MEDIUM.items():
        wants_water = name == "sound_speed" and options.body_model
        if getattr(options, "water_speed" if wants_water else name, None) is None:
            # A matrix called C is rarely a map of the sound speed.
            offers = list(statements.of(names, unit, (0, *ranks)))
            offers = [offer for offer in offers if len(offer.source) > 1 or not offer.value.ndim]
            if stated := statements.settled(name, offers):
                found[name] = stated
    return found | _absorption(statements, options)


def _highest_speed(statements: Statements, options: RecordOptions) -> Statement | None:
    """k-Wave's `c_ref`, which is all that its binaries' output says of the medium."""
    if (options.water_speed if options.body_model else options.sound_speed) is not None:
        return None
    return statements.settled("sound_speed", statements.of(("cref",), "m/s"))


def _absorption(statements: Statements, options: GeometryOptions) -> dict[str, Statement]:
    found = {}
    for name, stored in vocabulary.ABSORPTION.items():
        offers = statements.of((plain(stored),), "dB/cm")
        if getattr(options, name) is None and (stated := statements.settled(name, offers)):
            found[name] = stated
        if not (found or options.absorption):  # a power alone says nothing
            break
    return found


def _field(stated: Statement, place: Placement | None = None) -> float | np.ndarray:
    values = stated.value
    if place and values.ndim == len(place.axes) > 0:
        values = values.transpose(place.axes)[place.window]
    return values if values.size and np.ptp(values) else float(stated.value.mean())


def stated_grid(path: Path, options: GeometryOptions, rank: int) -> dict[str, Any]:
    """The `dx`, `dt` and medium stored beside an image, as far as the options leave them open."""
    statements = Statements(path, list_arrays(path).values())
    stated = _medium(statements, options, rank)
    has_size = options.dx or options.pixel or options.view
    if not has_size and (dx := pixel_size(statements)):
        stated["dx"] = dx
    if options.dt is None and (dt := stated_timing.interval(statements, None)):
        stated["dt"] = dt
    return {name: _field(statement) for name, statement in stated.items()}


def _skipped(statements: Statements, times: Entry) -> int:
    """k-Wave's `t_array` also holds the times before the record."""
    skipped = stated_timing.skipped_steps(statements)
    return max(0, int(skipped.value)) if skipped and vocabulary.own_name(times) == "t_array" else 0


def _stated_lengths(statements: Statements) -> dict[str, int]:
    lengths = {}
    for entry, _ in statements.named(TIME_NAMES, "s", axes=(1,))[:1]:
        lengths["time"] = max(entry.shape) - _skipped(statements, entry)
    with suppress(InputError):  # what is wrong with these is said where their values are needed
        if table := stated_detectors.position_table(statements):
            lengths["sensor"] = len(table.value)
        elif mask := mask_points(statements):
            lengths["sensor"] = len(mask[1])
    return lengths


def _coordinate(statements: Statements, frames: Frames, axis: str) -> Statement | None:
    """The vector that labels an axis: its coordinate, a text file's labels, or one so named."""
    names, si = (TIME_NAMES, "s") if axis == "time" else (vocabulary.ALONG[axis], "m")
    index, entry = frames.axes.index(axis), frames.entry
    dimension = entry.dimensions[index] if entry.dimensions else None
    labels = (ROW_LABELS, COLUMN_LABELS, None)[min(index, 2)]
    own = [
        (other, (split_unit(vocabulary.own_name(other), names, si) or (0, ""))[1])
        for other in statements.entries
        if other.axes == 1
        and (vocabulary.own_name(other) == dimension or other.name.split("/")[0] == labels)
    ]
    for other, unit in own + statements.named(names, si, axes=(1,)):
        if max(other.shape) == entry.shape[index] > 1:
            return read_statement(other, si, unit)
        if 0 < (skipped := _skipped(statements, other)) == max(other.shape) - frames.size(axis):
            times = read_statement(other, si, unit)
            return replace(times, value=times.value[skipped:])
        if axis == "time" and vocabulary.own_name(other) == "t_array":
            raise InputError(
                f"{entry.path}: {other.name} has {max(other.shape)} times, but the data have "
                f"{frames.size(axis)} samples; check --axes, or give --dt and --t0"
            )
    return None


def _view(entries: dict[str, Entry]) -> Region:
    if "view" not in entries or entries["view"].shape not in ((4,), (1, 4), (6,), (1, 6)):
        return Region()
    edges = entries["view"].load().reshape(-1, 2)
    valid = (np.abs(edges) < 1).all() and (edges[:, 0] < edges[:, 1]).all()
    return Region.of(edges.ravel().tolist()) if valid else Region()


def _with_statements(frames: Frames, statements: Statements, options: RecordOptions) -> Recording:
    """What the options give is not looked for, so a flag gets past a value that is unusable."""
    stated, place = dict[str, Statement](), None
    if options.dt is None or options.t0 is None:
        times = _coordinate(statements, frames, "time")
        times = None if times is None or times.counts else times
        if options.dt is None and (dt := stated_timing.interval(statements, times)):
            stated["dt"] = dt
        interval = float(stated["dt"].value) if "dt" in stated else options.dt
        samples = frames.size("time")
        if options.t0 is None and (t0 := stated_timing.start(statements, times, interval, samples)):
            stated["t0"] = t0
    if options.dx is None and options.arc is None and options.detectors is None:
        axes = ("sensor", "elevation") if frames.plane else ("sensor",)
        along = [_coordinate(statements, frames, axis) for axis in axes]
        place = stated_detectors.placement(statements, frames, along, options.mask_order)
    is_volume = frames.plane or len(options.view or ()) == 6 or (place and place.rank == 3)
    ranks = [3] if is_volume else [2] if options.detectors is None else [2, 3]
    stated = _medium(statements, options, *ranks) | stated
    highest = None if "sound_speed" in stated else _highest_speed(statements, options)
    stated |= {"sound_speed": highest} if highest else {}
    values: dict[str, Any] = {name: _field(statement, place) for name, statement in stated.items()}
    sources = {name: statement.source for name, statement in stated.items()}
    if place:
        values |= {name: getattr(place, name) for name in ("dx", "dy", "detectors", "region")}
        sources["detectors"] = place.source
    if slices := stated_slices.slice_places(statements, frames):
        values["motion"], sources["slices"] = Motion(elevations=slices.value), slices.source
    return Recording(frames, sources=sources, speed_is_highest=bool(highest), **values)


def _from_tool(found: ToolData, entries: dict[str, Entry], options: RecordOptions) -> Recording:
    frames = Frames(found.entry, AXES, found.wavelengths, series=False, may_lack_channels=True)
    frames = ipasc.without_gains(frames, found.gains)
    values = {name: value for name, (value, _) in found.stated.items()}
    known = {name: value for name, value in values.items() if name != "region"}
    statements = Statements(found.entry.path, entries.values(), found.entry.name)
    if found.wavelengths:  # SIMPA's maps fill its volume, and not the view
        known["density"] = Medium.density
    recording = _with_statements(frames, statements, options.model_copy(update=known))
    sources = {name.replace("region", "view"): key for name, (_, key) in found.stated.items()}
    sources |= {"gains to undo": " and ".join(found.gains)} if found.gains else {}
    return replace(recording, sources=recording.sources | sources, **values)


def _generic(
    entries: dict[str, Entry], path: Path, options: RecordOptions, geometry: bool
) -> Recording:
    entry = choose_array(path, entries, options.variable, vocabulary.data_rank)
    statements = Statements(path, entries.values() if geometry else (), entry.name)
    is_counted = options.detectors is not None
    axes, assumed = axis_order(entry, options.axes, _stated_lengths(statements), is_counted)
    listed = statements.named(("wavelengths", "wavelength"), axes=(1,))
    nanometres = listed[0][0].load().ravel().astype(float) if listed else None
    frames = Frames(entry, axes, may_lack_channels=geometry)
    wavelengths = ipasc.in_nanometres(nanometres, frames.size("wavelength"))
    frames = replace(frames, wavelengths_nm=wavelengths)
    with reading(path):
        if lost := entry.lost_parts():
            log.warning("warning: %s: %s: %s.", path, entry.name, lost)
    recording = _with_statements(frames, statements, options)
    objects = tuple(other.name for other in entries.values() if other.opaque)
    region = _view(entries)
    # Beside a line or a ring, six edges mean a volume only if `simulate` has marked them so.
    is_volume = frames.plane or (recording.detectors and recording.detectors.rank == 3)
    is_marked = "dimensions" in entries and entries["dimensions"].shape in ((), (1,), (1, 1))
    if region == Region() or (region.elevation and not (is_volume or is_marked)):
        region = recording.region
    return replace(recording, region=region, axes_assumed=assumed, unreadable=objects)


def _as_stated(source: Path | np.ndarray, options: RecordOptions, geometry: bool) -> Recording:
    path = source if isinstance(source, Path) else IN_MEMORY
    parts = ithera_files(source) if isinstance(source, Path) else None
    everything = {} if parts else list_arrays(source, words=True)
    entries = {name: entry for name, entry in everything.items() if entry.text is None}
    if parts:
        recording: Recording | None = ithera.read_ithera(parts)
    else:
        recording = scanner_recording(entries, options)
    if recording:
        if options.axes is not None:
            raise InputError(f"{path} is in a format that fixes its axes; leave out --axes")
        return replace(recording, frames=replace(recording.frames, may_lack_channels=geometry))
    with reading(path):
        found = tool_data(everything, options) if geometry else None
    if found:
        return _from_tool(found, entries, options)
    return _generic(entries, path, options, geometry)


def read_recording(
    source: Path | np.ndarray, options: RecordOptions, geometry: bool = True
) -> Recording:
    """A file's measurement. Without `geometry`, nothing that is stored beside it is read."""
    return stated_slices.with_given_step(_as_stated(source, options, geometry), options.dy)
