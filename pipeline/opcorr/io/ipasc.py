"""The IPASC photoacoustic data format."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from opcorr.errors import InputError
from opcorr.io.containers import Entry, reading
from opcorr.io.recording import Placement, Recording

DATA_KEY = "binary_time_series_data"
TOLERANCE = 0.05  # of the pitch: how far a detector may lie from its place on an even line


def _numbers(file: Any, key: str) -> np.ndarray | None:
    """A missing value is either absent or the text 'None'."""
    item = file.get(key)
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "iuf" or not item.size:
        return None
    return np.asarray(item[()], dtype=float).ravel()


def _positions(path: Path, file: Any) -> np.ndarray:
    detectors = file.get("meta_data_device/detectors", {})
    names = sorted(detectors, key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)])
    positions = [_numbers(detectors[name], "detector_position") for name in names]
    if len(positions) < 2 or any(
        p is None or p.shape != (3,) or not np.isfinite(p).all() for p in positions
    ):
        raise InputError(f"{path} does not give a position for each of two or more detectors")
    return np.array(positions)


def _line(positions: np.ndarray) -> tuple[np.ndarray, float, list[str]]:
    """The direction and pitch of the array, and why it is not an even line, if it is not."""
    centred = positions - positions.mean(axis=0)
    direction = np.linalg.svd(centred, full_matrices=False).Vh[0]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    along = centred @ direction
    pitch = float(np.ptp(along)) / (len(along) - 1)
    off_line = np.linalg.norm(centred - np.outer(along, direction), axis=1).max()
    uneven = np.abs(np.sort(along) - along.min() - pitch * np.arange(len(along))).max()
    problems = []
    if off_line > TOLERANCE * pitch:
        problems.append(f"the detectors are not on a line (one is {off_line * 1e3:.3g} mm off it)")
    elif uneven > TOLERANCE * pitch or pitch == 0:
        problems.append("the detectors are not evenly spaced along their line")
    return direction, pitch, problems


def _placement(positions: np.ndarray, direction: np.ndarray, view: np.ndarray | None) -> Placement:
    centre = positions.mean(axis=0)
    lateral_axis, lateral_centre = int(np.abs(direction).argmax()), float(centre @ direction)
    if view is None or view.shape != (6,) or not view.any():
        return Placement(lateral_centre)
    bounds = np.sort(view.reshape(3, 2), axis=1)
    extents = np.diff(bounds)[:, 0]
    extents[lateral_axis] = -1
    depth_axis = int(extents.argmax())
    # The field of view decides the side: detector orientations often contradict it.
    offsets = bounds[depth_axis] - centre[depth_axis]
    side = 1 if offsets.sum() >= 0 else -1
    near, far = sorted(side * offsets)
    aligned = direction[lateral_axis] > 0.9999 and np.ptp(bounds[lateral_axis]) > 0
    return Placement(
        lateral_centre,
        float(centre[depth_axis]),
        side,
        (float(near), float(far)) if far > near else None,
        (float(bounds[lateral_axis, 0]), float(bounds[lateral_axis, 1])) if aligned else None,
    )


def read_ipasc(entry: Entry) -> Recording:
    """The file's data, with its sensors in order of position."""
    path = entry.path
    with reading(path), h5py.File(path, "r") as file:
        positions = _positions(path, file)
        sizes, rate, speed, wavelengths, old_wavelengths = (
            _numbers(file, f"meta_data/{key}")
            for key in (
                "sizes",
                "ad_sampling_rate",
                "speed_of_sound",
                "acquisition_wavelengths",
                "acquisition_optical_wavelengths",
            )
        )
        view = _numbers(file, "meta_data_device/general/field_of_view")
    direction, pitch, problems = _line(positions)
    if not 2 <= len(entry.shape) <= 4 or entry.shape[0] != len(positions):
        problems.append(f"data of shape {entry.shape} do not fit its {len(positions)} detectors")
    elif sizes is not None and [n for n in sizes if n != 1] != [n for n in entry.shape if n != 1]:
        problems.append(f"`sizes` says {sizes.astype(int).tolist()}, the data are {entry.shape}")
    if rate is not None and not rate[0] > 0:
        problems.append(f"the sampling rate is {rate[0]:g}")
    if problems:
        raise InputError(f"{path}: {'; '.join(problems)}")
    data = entry.load()[np.argsort(positions @ direction)]
    data = data.reshape(*data.shape, *[1] * (4 - data.ndim)).transpose(3, 2, 1, 0)
    listed = old_wavelengths if wavelengths is None else wavelengths
    nanometres = () if listed is None else np.where(listed < 1e-3, listed * 1e9, listed).round(3)
    return Recording(
        data,
        dx=pitch,
        dt=None if rate is None else 1 / float(rate[0]),
        # A varying map has no stated grid, so it is left for the caller to refuse or replace.
        sound_speed=None if speed is None else speed if np.ptp(speed) else float(speed[0]),
        placement=_placement(positions, direction, view),
        wavelengths_nm=tuple(map(float, nanometres)) if len(nanometres) == data.shape[1] else (),
    )
