"""NIfTI, with its axes reversed: x comes last, as in opcorr's own images."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from opcorr.io.entries import UNNAMED, Entry, whole

METRES = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6, "unknown": 1e-3}


def nifti_entries(path: Path) -> Iterator[Entry]:
    image: Any = nibabel.load(path, mmap=False)
    shape = tuple(size for size in image.shape[::-1] if size != 1)
    yield Entry(path, UNNAMED[0], shape, whole(lambda: np.asarray(image.dataobj).T.reshape(shape)))


def nifti_spacing(path: Path) -> list[float]:
    """In m, along x and the further axes in space. Writers default to ones with no unit."""
    image: Any = nibabel.load(path)
    sides, unit = image.header.get_zooms()[:3], image.header.get_xyzt_units()[0]
    if unit == "unknown" and set(sides) == {1}:
        return []
    along = zip(sides, image.shape, strict=False)
    return [METRES[unit] * float(str(side)) for side, size in along if size != 1]
