"""The IPASC photoacoustic data format."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from opcorr.acoustics.files.plane import in_plane
from opcorr.acoustics.files.recording import Recording
from opcorr.errors import InputError
from opcorr.io.containers import Entry, reading
from opcorr.io.frames import Frames

DATA_KEY = "binary_time_series_data"
AXES = ("sensor", "time", "wavelength", "frame")
FEWEST_ON_A_CURVE = 6


def numbers(file: Any, key: str) -> np.ndarray | None:
    """A missing value is either absent or the text 'None'."""
    item = file.get(key)
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "iuf" or not item.size:
        return None
    return np.asarray(item[()], dtype=float).ravel()


def in_nanometres(wavelengths: np.ndarray | None, count: int) -> tuple[float, ...]:
    if wavelengths is None or len(wavelengths) != count:
        return ()
    return tuple(np.where(wavelengths < 1e-3, wavelengths * 1e9, wavelengths).round(3).tolist())


def _positions(path: Path, file: Any) -> np.ndarray:
    detectors = file.get("meta_data_device/detectors", {})
    names = sorted(detectors, key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)])
    positions = [numbers(detectors[name], "detector_position") for name in names]
    if len(positions) < 2 or any(
        p is None or p.shape != (3,) or not np.isfinite(p).all() for p in positions
    ):
        raise InputError(f"{path} does not give a position for each of two or more detectors")
    return np.array(positions)


def read_ipasc(entry: Entry) -> Recording:
    path = entry.path
    with reading(path), h5py.File(path, "r") as file:
        positions = _positions(path, file)
        sizes, rate, speed, wavelengths, old_wavelengths = (
            numbers(file, f"meta_data/{key}")
            for key in (
                "sizes",
                "ad_sampling_rate",
                "speed_of_sound",
                "acquisition_wavelengths",
                "acquisition_optical_wavelengths",
            )
        )
        view = numbers(file, "meta_data_device/general/field_of_view")
    problems = []
    try:
        detectors, region = in_plane(positions, view)
        if len(detectors) < FEWEST_ON_A_CURVE and not detectors.is_straight:
            problems.append(
                f"its {len(detectors)} detectors are not on a line, and too few for a curve"
            )
    except InputError as error:
        problems.append(str(error))
    if not 2 <= len(entry.shape) <= 4 or entry.shape[0] != len(positions):
        problems.append(f"data of shape {entry.shape} do not fit its {len(positions)} detectors")
    elif sizes is not None and [n for n in sizes if n != 1] != [n for n in entry.shape if n != 1]:
        problems.append(f"`sizes` says {sizes.astype(int).tolist()}, the data are {entry.shape}")
    if rate is not None and not rate[0] > 0:
        problems.append(f"the sampling rate is {rate[0]:g}")
    if problems:
        raise InputError(f"{path}: {'; '.join(problems)}")
    listed = old_wavelengths if wavelengths is None else wavelengths
    nanometres = in_nanometres(listed, (*entry.shape, 1)[2])
    return Recording(
        Frames(entry, AXES[: len(entry.shape)], nanometres, series=False),
        dt=None if rate is None else 1 / float(rate[0]),
        # A varying map has no stated grid, so it is left for the caller to refuse or replace.
        sound_speed=None if speed is None else speed if np.ptp(speed) else float(speed[0]),
        detectors=detectors,
        region=region,
    )
