"""The places of frames that are slices of a volume, as a file or --dy states them."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from opcorr.acoustics.files import vocabulary
from opcorr.acoustics.files.scan import Recording
from opcorr.acoustics.files.stated_spacings import LONGEST_STEP, slice_step
from opcorr.acoustics.files.statements import Statement, Statements, read_statement
from opcorr.acoustics.geometry.motion import Motion
from opcorr.errors import InputError
from opcorr.io.frames import Frames


def slice_places(statements: Statements, frames: Frames) -> Statement | None:
    """Each frame's elevation, from a vector of them or from their step."""
    if frames.plane or (count := frames.size("frame")) < 2:
        return None
    # A vector that could as well belong to the samples or the sensors needs a plainer name.
    is_plain = count not in (frames.size("time"), frames.size("sensor"))
    for entry, unit in statements.named(vocabulary.SLICE_PLACES, axes=(1,)):
        if max(entry.shape) == count and (is_plain or re.search("slice|frame", entry.name.lower())):
            with suppress(InputError):  # it is no length
                places = read_statement(entry, "m", unit)
                gaps = np.diff(np.unique(places.value))
                if gaps.size and gaps.min() <= LONGEST_STEP:
                    return places
    step = slice_step(statements, frames)
    return step and replace(step, value=step.value * np.arange(count))


def with_given_step(recording: Recording, step: float | None) -> Recording:
    """--dy stacks frames, whatever the file says of their places. 0 leaves them apart."""
    if step is None or recording.frames.plane:
        return recording
    if step and recording.frames.size("frame") < 2:
        raise InputError(
            "--dy is the step between frames, or between the rows of a plane that --axes names"
        )
    elevations = step * np.arange(recording.frames.size("frame"))
    sources = {name: key for name, key in recording.sources.items() if name != "slices"}
    motion = replace(recording.motion or Motion(), elevations=elevations)
    return replace(recording, motion=motion, sources=sources)
