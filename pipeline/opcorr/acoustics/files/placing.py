"""Putting the images of a probe that moves on one grid, and stacking slices into volumes."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from opcorr.acoustics.geometry.motion import STILL, Motion, slices_of
from opcorr.errors import InputError
from opcorr.io.entries import check_size
from opcorr.io.frames import Frames
from opcorr.io.labelled import Labelled

log = logging.getLogger(__name__)

ROUNDING = 1e-3  # of a pixel


def _moved(
    image: np.ndarray, matrix: np.ndarray, offset: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Index i of the result takes the image's value at `matrix @ i + offset`, or zero outside."""
    from scipy.ndimage import affine_transform

    values = affine_transform(image, matrix, offset, shape, mode="nearest")
    inside = affine_transform(
        np.ones_like(image), matrix, offset, shape, order=0, mode="grid-constant"
    )
    return np.asarray(values.clip(image.min(), image.max()) * inside)


def _on_one_grid(
    images: Labelled, turns: np.ndarray, shifts: np.ndarray, frames: Frames
) -> Labelled:
    """With the images' own pixels, and as many more as hold them all."""
    if images.extras or shifts.shape[-1] != len(images.coordinates):
        raise InputError("the probe moves, so for a learned map or a volume give one --frame")
    first, second = np.array([along[:2] for along in images.coordinates.values()]).T
    steps, last = second - first, np.array(images.shape[-len(first) :]) - 1
    corners = np.indices((2,) * len(first)).reshape(len(first), -1).T * last
    moves = []  # from an image's indices to the grid's
    for shot in frames.shots:
        turn, shift = turns[shot][::-1, ::-1], shifts[shot][::-1]
        moves.append((turn * steps / steps[:, None], (turn @ first + shift - first) / steps))
    reached = np.vstack([corners @ matrix.T + offset for matrix, offset in moves])
    low, high = np.floor(reached.min(axis=0) + ROUNDING), np.ceil(reached.max(axis=0) - ROUNDING)
    check_size(frames.entry.path, shape := tuple(map(int, high - low + 1)))
    coordinates = {
        name: first[axis] + steps[axis] * (low[axis] + np.arange(shape[axis]))
        for axis, name in enumerate(images.coordinates)
    }
    moved = (
        _moved(image, np.linalg.inv(matrix), np.linalg.solve(matrix, low - offset), shape)
        for image, (matrix, offset) in zip(images.frames, moves, strict=True)
    )
    return replace(images, frames=moved, coordinates=coordinates)


def _volumes(
    images: Iterable[np.ndarray], slices: np.ndarray, wavelengths: int
) -> Iterator[np.ndarray]:
    """An image is held only until its volume is whole."""
    remaining, held = enumerate(images), dict[int, np.ndarray]()
    for frames in slices:
        for wavelength in range(wavelengths):
            wanted = frames * wavelengths + wavelength
            while wanted.max() not in held:
                held.update([next(remaining)])
            yield np.stack([held.pop(index) for index in wanted], axis=1)
    held.update(remaining)  # none are left, but their source finishes its work


def _stacked(images: Labelled, elevations: np.ndarray, frames: Frames) -> Labelled:
    if (slices := slices_of(elevations)) is None:
        if np.ptp(elevations) >= STILL:
            log.info("the frames visit some places more often than others, so they make no volume")
        return images
    places, (depth, lateral) = elevations[slices].mean(axis=0), images.coordinates.values()
    check_size(frames.entry.path, (len(depth), len(places), len(lateral)))
    log.info(
        "%d slices, from %.4g to %.4g mm, make a volume; --dy 0 leaves them as frames",
        len(places),
        *1e3 * places[[0, -1]],
    )
    stack = dict(images.stack or {}) | {"frame": np.array(frames.numbers)[slices.min(axis=1)]}
    return replace(
        images,
        frames=_volumes(images.frames, slices, len(frames.wavelengths)),
        stack=stack if frames.is_spectral or len(slices) > 1 else {},
        coordinates={"depth": depth, "elevation": places, "lateral": lateral},
        slices=slices,
    )


def in_place(images: Labelled, motion: Motion | None, frames: Frames) -> Labelled:
    """From each shot's image in the probe's coordinates, to the scan's."""
    if motion is None or not images.is_in_space:
        return images
    if motion.turns is not None and motion.shifts is not None:
        images = _on_one_grid(images, motion.turns, motion.shifts, frames)
    if motion.elevations is not None and len(images.coordinates) == 2:
        return _stacked(images, motion.elevations[list(frames.numbers)], frames)
    return images
