"""PATATO's HDF5 format."""

from typing import Any

import h5py
import numpy as np

from opcorr.acoustics.files.ipasc import in_nanometres, numbers
from opcorr.acoustics.files.plane import in_plane
from opcorr.acoustics.files.scan import Recording
from opcorr.errors import InputError
from opcorr.io.entries import Entry, reading
from opcorr.io.frames import Frames

DATA_KEY, POSITIONS_KEY = "raw_data", "GEOMETRY"
AXES = ("frame", "wavelength", "sensor", "time")


def _attribute(file: Any, name: str) -> float | None:
    for attributes in (file[DATA_KEY].attrs, file.attrs):
        value = np.asarray(attributes.get(name))
        if value.dtype.kind in "iuf" and value.size == 1 and value.item() > 0:
            return float(value.item())
    return None


def _stored_grid(file: Any) -> tuple[np.ndarray | None, float | None]:
    """The field of view and the pixel size of the finest image that is stored with the data."""
    grids = []
    for method in file.get("recons", {}).values():
        for image in method.values() if isinstance(method, h5py.Group) else ():
            sizes, counts = (
                np.array(
                    [image.attrs.get(f"RECONSTRUCTION_{key}{axis}", 0) for axis in "XYZ"], float
                )
                for key in ("FIELD_OF_VIEW_", "N")
            )
            if (spanned := (counts > 1) & (sizes > 0)).sum() == 2:
                grids.append(((sizes / counts.clip(1))[spanned].min(), sizes * spanned))
    if not grids:
        return None, None
    pixel, sizes = min(grids, key=lambda grid: grid[0])
    return np.outer(sizes, [-0.5, 0.5]).ravel(), float(pixel)


def read_patato(entry: Entry, positions: np.ndarray) -> Recording:
    path = entry.path
    if len(entry.shape) != 4 or positions.shape != (entry.shape[2], 3):
        raise InputError(
            f"{path}: {DATA_KEY} of shape {entry.shape} must be [frame, wavelength, detector, "
            f"sample], and fit {POSITIONS_KEY}, of shape {positions.shape}"
        )
    with reading(path), h5py.File(path, "r") as file:
        rate, speed = _attribute(file, "fs"), _attribute(file, "speedofsound")
        wavelengths, response = numbers(file, "wavelengths"), numbers(file, "irf")
        view, pixel = _stored_grid(file)
    detectors, region = in_plane(positions, view)
    usable = response is not None and np.isfinite(response).all() and np.ptp(response) > 0
    sources = {"detectors": POSITIONS_KEY, "dt": rate and "fs", "view": pixel and "recons"}
    sources["sound_speed"] = speed and "speedofsound"
    return Recording(
        Frames(entry, AXES, in_nanometres(wavelengths, entry.shape[1]), series=False),
        dx=pixel,
        dt=None if rate is None else 1 / rate,
        sound_speed=speed,
        detectors=detectors,
        region=region,
        impulse_response=response if usable else None,
        sources={name: str(key) for name, key in sources.items() if key},
    )
