"""TIFF, by its series, its axes and its photometric tag."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from opcorr.errors import InputError
from opcorr.io.entries import UNNAMED, Entry, Index, check_size, complex_refusal, reading, whole

COLOURS = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}
# What the orientation tag asks for: whether to transpose, and then the steps of rows and columns.
TURNS = {
    2: (0, 1, -1),
    3: (0, -1, -1),
    4: (0, -1, 1),
    5: (1, 1, 1),
    6: (1, 1, -1),
    7: (1, -1, -1),
    8: (1, -1, 1),
}


class _Complaints(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage())


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile only logs a broken chain of pages, and would return a part of the stack."""
    log, handler = logging.getLogger("tifffile"), _Complaints()
    log.addHandler(handler)
    try:
        with reading(path), tifffile.TiffFile(path) as file:
            yield file
    finally:
        log.removeHandler(handler)


def _full_size(path: Path, file: tifffile.TiffFile) -> list[Any]:
    """The series that are no thumbnails. A stack written page by page has one for each page."""

    def area(series: Any) -> int:
        return int(series.keyframe.imagelength * series.keyframe.imagewidth)

    every = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    largest = max(map(area, every))
    full = [series for series in every if 2 * area(series) > largest]
    if len(shapes := {series.shape for series in full}) > 1:
        raise InputError(f"{path} holds images of different shapes: {sorted(shapes)}")
    return full


def _stack_shape(series: list[Any]) -> tuple[int, ...]:
    return (len(series),) * (len(series) > 1) + tuple(series[0].shape)


@dataclass(frozen=True)
class Pixels:
    """`colours` is [..., row, column, 1 or 3], with white the largest value."""

    colours: np.ndarray
    opacity: np.ndarray | None
    is_picture: bool  # whether the values run from 0 to 1, or are plain numbers


def read_pixels(path: Path, check_sides: Callable[[tuple[int, ...]], None]) -> Pixels:
    with _opened(path) as file:
        series = _full_size(path, file)
        check_size(path, _stack_shape(series))
        page, axes = series[0].keyframe, series[0].axes
        check_sides((page.imagelength, page.imagewidth))
        is_from_imagej = file.is_imagej
        values = np.array([part.asarray() for part in series]).reshape(_stack_shape(series))
        kind, palette, extras = page.photometric, page.colormap, page.extrasamples
        turn = TURNS.get(int(page.tags.valueof("Orientation", 1)), (0, 1, 1))
        white = 2 ** int(np.max(page.bitspersample)) - 1
        decoded = kind != PHOTOMETRIC.YCBCR or page.is_jfif or page.compression == 7
    if values.dtype.kind == "c":
        raise complex_refusal(str(path))
    if not decoded or kind not in (
        *COLOURS,
        PHOTOMETRIC.MINISBLACK,
        PHOTOMETRIC.MINISWHITE,
        PHOTOMETRIC.PALETTE,
    ):
        raise InputError(
            f"{path} has the colour model {getattr(kind, 'name', kind)}; save it as grey or RGB"
        )
    count = COLOURS.get(kind, 1)
    has_alpha = bool(extras) and extras[0] != 0 and len(extras) == 1
    if "S" in axes and (count > 1 or has_alpha):
        values = np.moveaxis(values, axes.index("S") - len(axes), -1)
    elif count > 1 or has_alpha:  # tifffile's own metadata can hide the axis of samples
        values = np.moveaxis(values, -3 if page.planarconfig == 2 else -1, -1)
    else:
        values = (np.moveaxis(values, -1, -3) if axes.endswith("S") else values)[..., None]
    values = (values.swapaxes(-3, -2) if turn[0] else values)[..., :: turn[1], :: turn[2], :]
    if kind == PHOTOMETRIC.PALETTE and palette is not None:
        return Pixels(palette.T[values[..., 0].astype(int)] / np.float32(65535), None, True)
    is_picture = values.dtype.kind in "bu" and values.dtype.itemsize <= 2
    values = values.astype(np.float32) / np.float32(white if is_picture else 1)
    is_picture |= count > 1 and values.min() >= 0 and values.max() <= 1
    colours = values[..., :count]
    # For plain numbers, and for ImageJ's inverted lookup table, that tag only sets the display.
    if kind == PHOTOMETRIC.MINISWHITE and is_picture and not is_from_imagej:
        colours = 1 - colours
    elif kind == PHOTOMETRIC.SEPARATED:
        colours = (1 - colours[..., :3]) * (1 - colours[..., 3:])
    return Pixels(colours, values[..., count] if has_alpha else None, bool(is_picture))


def tiff_entries(path: Path) -> Iterator[Entry]:
    """The stored numbers. A stack with one page a frame is read page by page."""
    with _opened(path) as file:
        series = _full_size(path, file)
        shape, page = _stack_shape(series), series[0].keyframe
        if page.photometric in COLOURS and series[0].axes.endswith("S"):
            raise InputError(f"{path} is a colour picture; save the measured numbers themselves")
        pages = [each.index for part in series for each in part.pages if each is not None]
        by_page = len(shape) == 3 and len(pages) == shape[0] and math.prod(shape[1:]) == page.size

    def everything() -> np.ndarray:
        check_size(path, shape)
        with _opened(path) as file:
            return np.array([part.asarray() for part in _full_size(path, file)]).reshape(shape)

    def some_pages(index: Index) -> np.ndarray:
        with _opened(path) as file:
            return np.array([file.pages[number].asarray()[index[1:]] for number in pages[index[0]]])

    yield Entry(path, UNNAMED[0], shape, some_pages if by_page else whole(everything))
