"""What the readers of Verasonics, zea and SIMPA share. Each keeps channel data among much else."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from opcorr.acoustics.files.plane import placed
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.errors import InputError
from opcorr.io.entries import Entry
from opcorr.io.frames import record_by_record

log = logging.getLogger(__name__)

Entries = dict[str, Entry]
Stated = dict[str, tuple[Any, str]]  # values of a Recording, with their sources


@dataclass(frozen=True)
class ToolData:
    """Data with the axes of a `Frames`. What the layout does not state is looked for by name."""

    entry: Entry
    stated: Stated = field(default_factory=dict)
    wavelengths: tuple[float, ...] = ()
    gains: dict[str, np.ndarray] = field(default_factory=dict)  # applied to each sample, by name


class Acquisition(NamedTuple):
    """What some of a probe's elements heard of one pulse. `read` gives [time, element]."""

    elements: np.ndarray
    read: Callable[[], np.ndarray]


def raw(entry: Entry, *index: int | slice) -> np.ndarray:
    parts = [slice(n, n + 1) if isinstance(n, int) else n for n in index]
    return np.asarray(entry.fetch(tuple(parts[: len(entry.shape)])))


def matching(entries: Entries, pattern: str) -> list[Entry]:
    return [entry for name, entry in entries.items() if re.fullmatch(f"(.*/)?{pattern}", name)]


def number(entries: Entries, pattern: str) -> float | None:
    found = [entry for entry in matching(entries, pattern) if math.prod(entry.shape) == 1]
    return float(found[0].load().item()) if found else None


def warn_of_echoes(data: Entry, source: str) -> None:
    log.warning(
        "warning: by %s, the probe transmits in every acquisition of %s. If these are echoes and "
        "no photoacoustic signals, the image is wrong.",
        source,
        data.name,
    )


def as_frames(
    data: Entry, acquisitions: Sequence[Acquisition], samples: int, source: str
) -> tuple[Entry, np.ndarray]:
    """Frames, and their elements. A frame takes the next acquisition of each aperture."""
    apertures: dict[tuple[int, ...], list[Acquisition]] = {}
    for acquisition in acquisitions:
        apertures.setdefault(tuple(np.sort(acquisition.elements)), []).append(acquisition)
    if len({len(each) for each in apertures.values()}) > 1:
        raise InputError(
            f"{data.path}: by {source}, some apertures are used more often than others, so they "
            "make no whole frames"
        )
    frames = list(zip(*apertures.values(), strict=True))
    elements, uses = np.unique(np.concatenate(list(apertures)), return_counts=True)
    if len(apertures) > 1:
        log.info("%d apertures make one frame of %d elements", len(apertures), len(elements))

    def read(frame: int, _: int) -> np.ndarray:
        record = np.zeros((samples, len(elements)))
        for part in frames[frame]:
            record[:, np.searchsorted(elements, part.elements)] += part.read()
        return np.asarray(record / uses)

    return record_by_record(data, (len(frames), 1, samples, len(elements)), read), elements


def probe(positions: np.ndarray, looks: float = 1.0) -> Detectors:
    """Of elements (x, y, z) that face the way in z that `looks` has. A curve may bulge that way."""
    detectors = placed(positions)[0]
    if not detectors.circle or detectors.surround or not np.ptp(positions[:, 2]):
        return detectors
    return replace(detectors, is_convex=looks * (detectors.level - detectors.circle[0][-1]) > 0)
