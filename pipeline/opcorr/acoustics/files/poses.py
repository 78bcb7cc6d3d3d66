"""IPASC's poses: how far the probe had moved and turned for each pulse."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opcorr.acoustics.files.energies import with_usable_energies
from opcorr.acoustics.files.plane import placed, placing_axes
from opcorr.acoustics.files.scan import Recording
from opcorr.acoustics.geometry.detectors import leading_positive
from opcorr.acoustics.geometry.motion import STILL, Motion
from opcorr.config.options import RecordOptions
from opcorr.errors import InputError
from opcorr.io.frames import Frames, selected

log = logging.getLogger(__name__)

FARTHEST = 0.5  # m; a longer shift is in mm, as PACFISH's converter for iThera writes it
TILT = 0.02  # radians out of its plane, up to which an image still counts as a slice
OWN_COORDINATES = "so each image is in the probe's own coordinates"


class Device(NamedTuple):
    """As the file places it: `positions` [detector, (x, y, z)], six edges, and where it faces."""

    positions: np.ndarray
    view: np.ndarray | None
    facing: np.ndarray | None


def _by_shot(poses: np.ndarray, frames: Frames) -> np.ndarray | None:
    """As [frame, wavelength, 6], from one row for each frame or pulse."""
    count, wavelengths = frames.size("frame"), frames.size("wavelength")
    for table in (poses, poses.T) if frames.axes[0] == "sensor" else (poses.T, poses):
        rows = table.reshape(-1, table.shape[-1])
        if not np.ptp(rows, axis=0).any():
            return np.zeros((count, wavelengths, 6))
        is_known = rows.shape[1] == 6 or (3 <= rows.shape[1] < 6 and not rows[:, 3:].any())
        if is_known and len(rows) in (count, count * wavelengths) and np.isfinite(rows).all():
            rows = np.pad(rows, ((0, 0), (0, 6 - rows.shape[1])))
            return np.broadcast_to(rows.reshape(count, -1, 6), (count, wavelengths, 6))
    return None


def _moves(poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rotation matrices and shifts in m, from the first pulse's pose."""
    from scipy.spatial.transform import Rotation

    shifts, angles = poses[..., :3] - poses[0, 0, :3], poses[..., 3:].reshape(-1, 3)
    if np.abs(poses[..., :3]).max() >= FARTHEST and shifts.any():
        log.warning(
            "warning: the lengths in the file's poses are too large for m, so mm is assumed."
        )
        shifts = shifts / 1e3
    in_degrees = bool(np.abs(angles).max() > 2 * np.pi + STILL)
    if np.ptp(angles, axis=0).max() >= STILL:
        log.warning(
            "warning: the file's poses turn the probe, but the format does not define their "
            "angles. They are taken as right-handed, in %s, about the origin's x, y and z in turn.",
            "degrees" if in_degrees else "radians",
        )
    turns = Rotation.from_euler("xyz", np.array(angles), in_degrees).as_matrix()
    return (turns @ turns[0].T).reshape(*shifts.shape, 3), shifts


def _as_one_scan(
    recording: Recording, device: Device, turns: np.ndarray, shifts: np.ndarray, chosen: list[int]
) -> Recording:
    """With a detector at each place that one has visited. The moves are [chosen, wavelength]."""
    places = device.positions @ turns.mT + shifts[:, :, None]
    if np.ptp(places, axis=1).max() >= STILL:
        raise InputError("the probe moves between wavelengths, so its frames make no one scan")
    detectors, region = placed(places[:, 0].reshape(-1, 3))
    if detectors.is_straight:
        region = replace(region, depth=recording.region.depth)
    log.info("the %d frames are joined into one scan", len(chosen))
    frames = recording.frames.joined(chosen)
    return replace(recording, frames=frames, detectors=detectors, region=region)


def with_poses(
    recording: Recording, device: Device, stated: np.ndarray, options: RecordOptions
) -> Recording:
    """The detectors and the view follow the first chosen frame's shift. The rest moves images."""
    frames, (positions, view, facing) = recording.frames, device
    if (poses := _by_shot(np.atleast_2d(stated), frames)) is None:
        log.warning(
            "warning: the file's poses are not three lengths and three angles for each frame, %s.",
            OWN_COORDINATES,
        )
        return recording
    if not np.ptp(poses, axis=(0, 1)).any():
        return recording
    count, (turns, shifts) = frames.size("frame"), _moves(poses)
    chosen = selected(options.frame, count, "--frame") if options.frame else list(range(count))
    recording = replace(
        recording, sources=recording.sources | {"poses": "measurement_spatial_poses"}
    )
    axes, elevations = placing_axes(positions, view, facing), None
    if len(axes) == 2:
        normal = leading_positive(np.cross(*axes))
        is_tilted = np.abs(turns[chosen] @ normal - normal).max() > TILT
        asks_for_volume = len(options.view) == 6 if options.view else is_tilted
        if asks_for_volume and len(chosen) > 1:
            recording = replace(
                recording, frames=with_usable_energies(frames, options.ignore_energy)
            )
            return _as_one_scan(recording, device, turns[chosen], shifts[chosen], chosen)
        if is_tilted:
            log.warning("warning: the poses turn the image's plane, %s.", OWN_COORDINATES)
            return recording
        elevations = (positions.mean(axis=0) + shifts[:, 0]) @ normal
    first = shifts[chosen[0], 0]
    at_rest = placed(positions, view, facing)[0].positions[0]
    detectors, region = placed(
        positions + first, None if view is None else view + first.repeat(2), facing
    )
    # The first detector's move, and the turn about it, in the image's axes.
    reached = at_rest + (turns @ positions[0] + shifts - positions[0]) @ axes.T
    own_turns = axes @ turns @ axes.T
    own_shifts = reached - own_turns @ detectors.positions[0]
    further = np.abs(own_shifts[chosen]).max(), np.abs(own_turns[chosen] - np.eye(len(axes))).max()
    motion = Motion(own_turns, own_shifts) if max(further) >= STILL else Motion()
    motion = replace(motion, elevations=elevations)
    return replace(recording, detectors=detectors, region=region, motion=motion)
