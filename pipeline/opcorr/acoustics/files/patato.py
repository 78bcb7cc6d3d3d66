"""PATATO's HDF5 format: reading a scan, and storing an image beside it."""

from functools import partial
from itertools import product
from typing import Any

import h5py
import numpy as np

from opcorr.acoustics.files.ipasc import in_nanometres, numbers, stated_energies
from opcorr.acoustics.files.plane import image_axes, placed, volume_axes
from opcorr.acoustics.files.scan import Recording
from opcorr.acoustics.geometry.motion import Motion
from opcorr.errors import InputError
from opcorr.io.entries import Entry, reading
from opcorr.io.frames import Frames
from opcorr.io.labelled import Labelled

DATA_KEY, POSITIONS_KEY = "raw_data", "GEOMETRY"
AXES = ("frame", "wavelength", "sensor", "time")
ENERGY_KEYS = ("OverallCorrectionFactor", "POWER")
STAGE_KEY = "Z-POS"
IMAGE_KEY = "recons/opcorr/0"


def _attribute(file: Any, name: str) -> float | None:
    for attributes in (file[DATA_KEY].attrs, file.attrs):
        value = np.asarray(attributes.get(name))
        if value.dtype.kind in "iuf" and value.size == 1 and value.item() > 0:
            return float(value.item())
    return None


def _centres(stated: Any) -> np.ndarray:
    """The first and the last pixel's centres, from a width about zero, or from those two."""
    values = np.asarray(stated)
    if values.dtype.kind not in "iuf" or values.size not in (1, 2):
        return np.zeros(2)
    return np.sort(values.ravel() if values.size == 2 else values.item() * np.array([-0.5, 0.5]))


def _stored_grid(file: Any, rank: int) -> tuple[np.ndarray | None, float | None]:
    """The field of view and the pixel size of the finest image that is stored with the data."""
    grids = []
    for method in file.get("recons", {}).values():
        for image in method.values() if isinstance(method, h5py.Group) else ():
            stated = partial(image.attrs.get, default=0)
            ends = np.array([_centres(stated(f"RECONSTRUCTION_FIELD_OF_VIEW_{a}")) for a in "XYZ"])
            counts = np.array([stated(f"RECONSTRUCTION_N{axis}") for axis in "XYZ"], float)
            steps = np.ptp(ends, axis=1) / (counts - 1).clip(1)
            if (spanned := (counts > 1) & (steps > 0)).sum() == rank:
                edges = ends + np.outer(steps, [-0.5, 0.5])
                grids.append((steps[spanned].min(), edges * spanned[:, None]))
    if not grids:
        return None, None
    pixel, edges = min(grids, key=lambda grid: grid[0])
    return edges.ravel(), float(pixel)


def _copy_scan(scan: Any, file: Any, frames: Frames) -> None:
    """All that belongs to the chosen frames and wavelengths, without earlier images."""
    file.attrs.update(scan.attrs)
    rows, columns = list(frames.numbers), list(frames.wavelengths)
    for name, item in scan.items():
        if name in file or (name != "rois" and not isinstance(item, h5py.Dataset)):
            continue
        shape = getattr(item, "shape", None) or ()
        if shape[:2] == frames.entry.shape[:2] and name != POSITIONS_KEY:
            copy = file.create_dataset(name, (len(rows), len(columns), *shape[2:]), item.dtype)
            for index, shot in zip(np.ndindex(copy.shape[:2]), product(rows, columns), strict=True):
                copy[index] = item[shot]
        elif shape == frames.entry.shape[1:2]:
            file[name] = item[()][columns]
        else:
            scan.copy(item, file, name)
        file[name].attrs.update(item.attrs)


def _place_of(frame: int, wavelength: int, result: Labelled) -> tuple[int | slice, ...]:
    """The index of one shot's image."""
    if result.slices is None:
        return (frame, wavelength)[: len(result.stack_shape)]
    volume, elevation = np.argwhere(result.slices == frame)[0]
    return (*(volume, wavelength)[: len(result.stack_shape)], slice(None), elevation)


def _store_image(axes: dict[int, float], frames: Frames, result: Labelled, file: Any) -> None:
    """PATATO's images are [frame, wavelength, z, y, x], with each coordinate rising."""
    with reading(frames.entry.path):
        scan = h5py.File(frames.entry.path, "r")
    with scan:
        _copy_scan(scan, file, frames)
    coordinates = dict(result.coordinates)
    if result.slices is not None:  # PATATO keeps them as frames
        del coordinates["elevation"]
    if len(axes) < len(coordinates):  # --view has asked a ring for a volume
        axes = dict.fromkeys((2, 1, 0), 0.0)
    counts, edges = np.ones(3, int), np.zeros((3, 2))
    for axis, centres in zip(axes, coordinates.values(), strict=True):
        counts[axis], edges[axis] = len(centres), axes[axis] + np.sort(centres)[[0, -1]]
    stack = (len(frames.numbers), len(frames.wavelengths))
    stored = file.create_dataset(IMAGE_KEY, (*stack, *counts[::-1]), result.dtype)
    falling = np.argsort(list(axes))[::-1]
    rising = np.ix_(*map(np.argsort, coordinates.values()))
    for index in np.ndindex(stack):
        image = file[result.name][_place_of(index[0], index[1], result)][rising]
        stored[index] = image.transpose(falling).reshape(counts[::-1])
    is_centred = np.abs(edges.sum(axis=1)).max() < 1e-9
    for name, count, ends in zip("XYZ", counts, edges, strict=True):
        stored.attrs[f"RECONSTRUCTION_N{name}"] = count
        stored.attrs[f"RECONSTRUCTION_FIELD_OF_VIEW_{name}"] = np.ptp(ends) if is_centred else ends
    stored.attrs["RECONSTRUCTION_ALGORITHM"] = "opcorr"
    stored.attrs["CorrectionFactorApplied"] = frames.energies is not None
    stored.attrs["speedofsound"] = result.settings.get("sound_speed", np.nan)
    if "wavelengths" in file:
        stored.attrs["wavelengths"] = file["wavelengths"][()]


def along_stage(places: np.ndarray | None, shape: tuple[int, ...]) -> Motion | None:
    """From the stage's place in mm for each shot, which iThera and PATATO both call Z-POS."""
    if places is None or places.size != shape[0] * shape[1] or not np.isfinite(places).all():
        return None
    return Motion(elevations=1e-3 * places.reshape(shape[:2])[:, 0])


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
        stage = numbers(file, STAGE_KEY, None)
        view, pixel = _stored_grid(file, 3 if volume_axes(positions) else 2)
        energy_key, energies = stated_energies(file, ENERGY_KEYS) or (None, None)
    detectors, region = placed(positions, view)
    usable = response is not None and np.isfinite(response).all() and np.ptp(response) > 0
    sources = {"detectors": POSITIONS_KEY, "dt": rate and "fs", "view": pixel and "recons"}
    sources["sound_speed"] = speed and "speedofsound"
    sources["laser_energy"] = energy_key
    listed = in_nanometres(wavelengths, entry.shape[1])
    return Recording(
        Frames(entry, AXES, listed, series=False, energies=energies),
        dx=pixel,
        dt=None if rate is None else 1 / rate,
        sound_speed=speed,
        detectors=detectors,
        region=region,
        motion=along_stage(stage, entry.shape),
        impulse_response=response if usable else None,
        sources={name: str(key) for name, key in sources.items() if key},
        store_image=partial(_store_image, image_axes(positions, view)),
    )
