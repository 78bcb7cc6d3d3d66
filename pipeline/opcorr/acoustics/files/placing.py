"""Putting the images of a probe that moves on one grid, and stacking slices into volumes."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from opcorr.acoustics.geometry.motion import Motion, sweep_length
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
    slices: Iterable[np.ndarray], weights: np.ndarray, wavelengths: int
) -> Iterator[np.ndarray]:
    """`weights` is [elevation, slice]."""
    remaining = iter(slices)
    while sweep := list(islice(remaining, weights.shape[1] * wavelengths)):
        for wavelength in range(wavelengths):
            yield weights @ np.stack(sweep[wavelength::wavelengths], axis=1)


def _stacked(images: Labelled, places: np.ndarray, frames: Frames) -> Labelled:
    """Viewers take only even steps, so slices at uneven ones are interpolated."""
    order = np.argsort(places)
    count = round(np.ptp(places) / np.median(np.diff(places[order]))) + 1
    depth, lateral = images.coordinates.values()
    check_size(frames.entry.path, (len(depth), max(count, len(places)), len(lateral)))
    even = np.linspace(places.min(), places.max(), count)
    weights = np.transpose(
        [np.interp(even, places[order], own[order]) for own in np.eye(len(places))]
    )
    log.info("%d slices make a volume, in steps of %.4g mm", len(places), 1e3 * (even[1] - even[0]))
    stack = dict(images.stack or {}) | {"frame": np.array(frames.numbers[:: len(places)])}
    return replace(
        images,
        frames=_volumes(images.frames, weights.round(6).astype("f4"), len(frames.wavelengths)),
        stack=stack if frames.is_spectral or len(stack["frame"]) > 1 else {},
        coordinates={"depth": depth, "elevation": even, "lateral": lateral},
    )


def in_place(images: Labelled, motion: Motion | None, frames: Frames) -> Labelled:
    """From each shot's image in the probe's coordinates, to the scan's."""
    if motion is None or not images.is_in_space:
        return images
    if motion.turns is not None and motion.shifts is not None:
        images = _on_one_grid(images, motion.turns, motion.shifts, frames)
    if motion.elevations is not None and len(images.coordinates) == 2:
        places = motion.elevations[list(frames.numbers)]
        if count := sweep_length(places):
            return _stacked(images, places[:count], frames)
    return images
