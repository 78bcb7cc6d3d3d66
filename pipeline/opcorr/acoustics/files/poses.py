"""How far a probe had moved from its first place, as IPASC's spatial poses state it."""

import logging

import numpy as np

from opcorr.io.frames import Frames, selected

log = logging.getLogger(__name__)

STILL = 1e-5  # m, or any unit of angle
FARTHEST = 0.5  # m; more is in another unit


def probe_shift(
    poses: np.ndarray, frames: Frames, choice: str | None, seen: list[int]
) -> np.ndarray:
    """The chosen frames' shift in x, y and z, or none and a warning if they share no known one.

    A pose is three lengths and three angles, whose convention the format leaves open. A shift
    across the `seen` axes gives another slice, and moves nothing within it.
    """
    poses, count = poses if frames.axes[0] == "sensor" else poses.T, frames.size("frame")
    if poses.ndim < 2 or not np.ptp(poses.reshape(-1, poses.shape[-1]), axis=0).any():
        return np.zeros(3)
    advice = "They are not three lengths in m for each frame, with no turn."
    if poses.shape[-1] == 6 and poses.size % (6 * count) == 0:
        moves = (poses.reshape(count, -1, 6) - poses.flat[:6]) * np.isin(range(6), [*seen, 3, 4, 5])
        moves = moves[selected(choice, count, "--frame") if choice else ...].reshape(-1, 6)
        if (np.abs(moves) < np.repeat([FARTHEST, STILL], 3)).all():
            if np.ptp(moves, axis=0).max() < STILL:
                return np.asarray(moves[0, :3])
            advice = "A series has one grid; --frame with one frame puts that one in its place."
    log.warning(
        "warning: the file's poses say that the probe moved, and each image is in the probe's "
        "own coordinates. %s",
        advice,
    )
    return np.zeros(3)
