"""Telling the files of Verasonics, zea and SIMPA from others."""

from opcorr.acoustics.files import simpa, verasonics, zea
from opcorr.acoustics.files.acquisitions import Entries, ToolData, matching
from opcorr.config.options import RecordOptions
from opcorr.errors import InputError
from opcorr.io.entries import Entry


def _only(found: list[Entry], photoacoustic: list[Entry]) -> Entry:
    """Of a file's buffers or tracks, the one that holds photoacoustic data."""
    if len(choices := photoacoustic or found) > 1:
        raise InputError(
            f"{found[0].path} holds several arrays; pick one with --variable (in a config, "
            f"`variable`): {', '.join(entry.name for entry in choices)}"
        )
    return choices[0]


def tool_data(entries: Entries, options: RecordOptions) -> ToolData | None:
    """None for any other file, and where the options ask for another reading."""
    variable, axes = options.variable, options.axes
    wants_positions = options.dx is None and options.arc is None and options.detectors is None

    def chosen(pattern: str) -> list[Entry]:
        wanted = (variable or "").strip("/").replace(".", "/").removesuffix("{1}")
        found = [entry for entry in matching(entries, pattern) if entry.axes >= 2]
        return [e for e in found if not wanted or wanted == e.name.removesuffix("{1}")]

    described = matching(entries, r"(Trans/(ElementPos|Connector\w*)|Receive.*/decimSampleRate.*)")
    buffers = [entry for entry in chosen(verasonics.DATA_KEY) if len(entry.shape) <= 3]
    if described and buffers and (axes or "t").strip().lower().startswith("t"):
        spaces = {entry.name: verasonics.Workspace(entries, entry) for entry in buffers}
        buffer = _only(buffers, [entry for entry in buffers if spaces[entry.name].silent])
        return spaces[buffer.name].read(wants_positions, options.dt)
    if axes is not None:
        return None
    if tracks := [entry for entry in chosen(zea.DATA_KEY) if len(entry.shape) == 5]:
        track = _only(tracks, [entry for entry in tracks if zea.silent_transmits(entries, entry)])
        return zea.read_zea(entries, track, wants_positions)
    if series := chosen(simpa.DATA_KEY):
        return simpa.read_simpa(entries, series)
    return None
