"""The IPASC photoacoustic data format."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from opcorr.acoustics.files.energies import are_stated
from opcorr.acoustics.files.plane import image_axes, placed
from opcorr.acoustics.files.poses import Device, with_poses
from opcorr.acoustics.files.scan import Recording, Region
from opcorr.config.fields import sides
from opcorr.config.options import RecordOptions
from opcorr.errors import InputError
from opcorr.io.entries import Entry, check_size, reading
from opcorr.io.frames import Frames

DATA_KEY = "binary_time_series_data"
AXES = ("sensor", "time", "wavelength", "frame")
KEYS = ("sizes", "ad_sampling_rate", "acquisition_wavelengths", "acquisition_optical_wavelengths")
FEWEST_ON_A_CURVE = 6
GAINS = {"overall_gain": None, "time_gain_compensation": "time", "element_dependent_gain": "sensor"}
ENERGY_KEYS = ("meta_data/pulse_energy", "meta_data/pulse_laser_energy")
FAINTEST = 0.05  # an element with less of the largest gain is taken as switched off


def numbers(file: Any, key: str, shape: int | None = -1) -> np.ndarray | None:
    """A missing value is either absent or the text 'None'."""
    item = file.get(key)
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "iuf" or not item.size:
        return None
    check_size(Path(item.file.filename), item.shape)
    return np.asarray(item[()], dtype=float).reshape(shape or item.shape)


def stated_energies(file: Any, keys: tuple[str, ...]) -> tuple[str, np.ndarray] | None:
    """The first key that holds any, and its values as they are stored."""
    for key in keys:
        if (values := numbers(file, key, None)) is not None and are_stated(values):
            return key.rpartition("/")[2], values
    return None


def _by_shot(energies: np.ndarray, frames: Frames) -> np.ndarray:
    """As [frame, wavelength], or with an axis of sensors. The format leaves their layout open."""
    shape = count, wavelengths = frames.size("frame"), frames.size("wavelength")
    tables = (energies.T, energies) if frames.axes[0] == "sensor" else (energies, energies.T)
    for table in tables:  # the data's own order comes first
        if table.shape == shape:
            return table
    if energies.size in (1, wavelengths):
        return np.broadcast_to(energies.ravel(), shape)
    if energies.size in (count, count * wavelengths):  # in the order of the pulses
        return np.broadcast_to(energies.reshape(count, -1), shape)
    for axis in (0, -1):  # a scanned detector has a pulse of its own at each place
        if energies.shape[axis] == frames.size("sensor"):
            each = [_by_shot(np.asarray(own), frames) for own in np.moveaxis(energies, axis, 0)]
            if each[0].shape == shape:
                return np.stack(each, axis=-1)
    return energies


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


def _facing(file: Any) -> np.ndarray | None:
    first = next(iter(file["meta_data_device/detectors"].values()))
    facing = numbers(first, "detector_orientation")
    return facing if facing is not None and facing.shape == (3,) else None


def _by_sample(gain: np.ndarray, frames: Frames) -> np.ndarray:
    """A time gain as [time, 1], or as [time, sensor] if each detector has its own."""
    if (gain := np.squeeze(gain)).ndim < 2:
        return gain.reshape(-1, 1)
    shape = frames.size("time"), frames.size("sensor")
    tables = (gain.T, gain) if frames.axes[0] == "sensor" else (gain, gain.T)
    return next((table for table in tables if table.shape == shape), gain)


def without_gains(frames: Frames, gains: dict[str, np.ndarray]) -> Frames:
    """The factors that a file lists have been applied to its data, so they are divided out."""
    total = np.ones((1, 1))
    for key, gain in gains.items():
        axis = GAINS.get(key, "time")
        gain = _by_sample(gain, frames) if axis == "time" else gain.ravel()
        wanted = frames.size(axis) if axis else 1
        fits = len(gain) in (1, wanted) and gain.shape[1:] in ((), (1,), (frames.size("sensor"),))
        if not (fits and np.isfinite(gain).all() and gain.min() >= 0):
            raise InputError(
                f"{frames.entry.path}: {key} must be {wanted} factor(s), none negative; it has "
                f"{sides(np.squeeze(gain).shape)}"
            )
        usable = gain > FAINTEST * gain.max() * (axis == "sensor")
        inverse = np.divide(1, gain, out=np.zeros_like(gain), where=usable)
        total = total * inverse
    return replace(frames, gain=total)


def _speed_map(speeds: np.ndarray, positions: np.ndarray, view: np.ndarray) -> np.ndarray:
    """[x, y, z] over the field of view, along the image's axes."""
    if len(axes := list(image_axes(positions, view))) == 3:
        return speeds.transpose(axes) if speeds.ndim == 3 else speeds
    depth, lateral = axes
    if speeds.ndim == 3:
        normal = 3 - depth - lateral
        first, last = np.sort(view.reshape(3, 2)[normal])
        edges = np.linspace(first, last, speeds.shape[normal] + 1)
        layer = np.searchsorted(edges[1:-1], positions[:, normal].mean())
        speeds = speeds.take(layer, normal)
    return speeds.T if depth > lateral else speeds


def read_ipasc(entry: Entry, options: RecordOptions) -> Recording:
    path = entry.path
    with reading(path), h5py.File(path, "r") as file:
        positions, facing = _positions(path, file), _facing(file)
        sizes, rate, wavelengths, old_wavelengths = (numbers(file, f"meta_data/{k}") for k in KEYS)
        speed = numbers(file, "meta_data/speed_of_sound", None)
        poses = numbers(file, "meta_data/measurement_spatial_poses", None)
        listed = {key: numbers(file, f"meta_data/{key}", None) for key in GAINS}
        view = numbers(file, "meta_data_device/general/field_of_view")
        energies = stated_energies(file, ENERGY_KEYS)
    problems = []
    try:
        detectors, region = placed(positions, view, facing)
        if len(detectors) < FEWEST_ON_A_CURVE and not detectors.is_straight:
            problems.append(
                f"its {len(detectors)} detectors are not on a line, and too few for a curve"
            )
    except InputError as error:
        problems.append(str(error))
    # MATLAB writes its arrays, and so sometimes their sizes, with the axes reversed.
    axes, lengths = AXES[: len(entry.shape)], [n for n in entry.shape if n != 1]
    if not 2 <= len(entry.shape) <= 4 or len(positions) not in (entry.shape[0], entry.shape[-1]):
        problems.append(f"data of shape {entry.shape} do not fit its {len(positions)} detectors")
    elif sizes is not None and [n for n in sizes if n != 1] not in (lengths, lengths[::-1]):
        problems.append(
            f"`sizes` says {', '.join(f'{n:g}' for n in sizes)}, the data are {entry.shape}"
        )
    if rate is not None and not rate[0] > 0:
        problems.append(f"the sampling rate is {rate[0]:g}")
    if problems:
        raise InputError(f"{path}: {'; '.join(problems)}")
    frames = Frames(entry, axes if entry.shape[0] == len(positions) else axes[::-1], series=False)
    wavelengths = old_wavelengths if wavelengths is None else wavelengths
    frames = replace(frames, wavelengths_nm=in_nanometres(wavelengths, frames.size("wavelength")))
    # Writers fill a field that they know nothing of with zeros or ones.
    gains = {k: g for k, g in listed.items() if g is not None and g.any() and (g != 1).any()}
    sources = {"detectors": "detector_position", "dt": "" if rate is None else "ad_sampling_rate"}
    sources["sound_speed"] = "" if speed is None else "speed_of_sound"
    sources["gains to undo"] = " and ".join(gains)
    if energies:
        sources["laser_energy"] = energies[0]
        frames = replace(frames, energies=_by_shot(energies[1], frames))
    stated_speed: Any = None if speed is None else speed if np.ptp(speed) else speed.flat[0].item()
    if np.ndim(stated_speed) in (2, 3) and view is not None and region.lateral and region.depth:
        stated_speed = _speed_map(stated_speed, positions, view)
    recording = Recording(
        without_gains(frames, gains),
        dt=None if rate is None else 1 / float(rate[0]),
        sound_speed=stated_speed,  # a map with no view is left for the caller to refuse or replace
        detectors=detectors,
        region=region,
        sources={name: key for name, key in sources.items() if key},
    )
    device = Device(positions, None if region == Region() else view, facing)
    return recording if poses is None else with_poses(recording, device, poses, options)
