"""TIFF, by its series, its axes and its photometric tag."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from opcorr.errors import InputError
from opcorr.io.entries import UNNAMED, Entry, Index, check_size, complex_refusal, reading, whole
from opcorr.io.units import FACTORS, plain

COLOURS = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}
ONE_CHANNEL = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
INCH = 0.0254  # m
RESOLUTION_UNITS = {2: INCH, 3: 1e-2, 4: 1e-3, 5: 1e-6}
# These are for a screen or a printer, and say nothing of what a picture shows.
PRINT_DPI = (72, 75, 90, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200)


def _raise_errors(record: logging.LogRecord) -> bool:
    if record.levelno >= logging.ERROR:
        raise ValueError(record.getMessage())
    return False


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile only logs a broken chain of pages, and would return a part of the stack."""
    log, refuse = logging.getLogger("tifffile"), partial(_raise_errors)  # one for each use
    log.addFilter(refuse)
    try:
        with reading(path), tifffile.TiffFile(path) as file:
            yield file
    finally:
        log.removeFilter(refuse)


def _full_size(path: Path, file: tifffile.TiffFile) -> list[Any]:
    """The series that are no thumbnails. A stack written page by page has one for each page."""
    every = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    areas = [series.keyframe.imagelength * series.keyframe.imagewidth for series in every]
    largest = max(areas)
    full = [series for series, area in zip(every, areas, strict=True) if 2 * area > largest]
    if len(shapes := {series.shape for series in full}) > 1:
        raise InputError(f"{path} holds images of different shapes: {sorted(shapes)}")
    return full


def _stack_shape(series: list[Any]) -> tuple[int, ...]:
    return (len(series),) * (len(series) > 1) + tuple(series[0].shape)


def read_pixels(
    path: Path, check_sides: Callable[[tuple[int, ...]], None]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Colours [..., row, column, 1 or 3], and opacities if it is a picture, from 0 to 1."""
    with _opened(path) as file:
        series = _full_size(path, file)
        check_size(path, _stack_shape(series))
        page, axes = series[0].keyframe, series[0].axes
        check_sides((page.imagelength, page.imagewidth))
        is_from_imagej = file.is_imagej
        values = np.array([part.asarray() for part in series]).reshape(_stack_shape(series))
        kind, palette, extras = page.photometric, page.colormap, page.extrasamples
        turn = int(page.tags.valueof("Orientation", 1))
        white = 2 ** int(np.max(page.bitspersample)) - 1
        decoded = kind != PHOTOMETRIC.YCBCR or page.is_jfif or page.compression == 7
    if values.dtype.kind == "c":
        raise complex_refusal(str(path))
    if not decoded or kind not in (*COLOURS, *ONE_CHANNEL):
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
    values = values.swapaxes(-3, -2) if turn in (5, 6, 7, 8) else values
    values = np.flip(values, (-3,) * (turn in (3, 4, 7, 8)) + (-2,) * (turn in (2, 3, 6, 7)))
    if kind == PHOTOMETRIC.PALETTE and palette is not None:
        return palette.T[values[..., 0].astype(int)] / np.float32(65535), np.ones(values.shape[:-1])
    is_picture = values.dtype.kind in "bu" and values.dtype.itemsize <= 2
    values = values.astype(np.float32) / np.float32(white if is_picture else 1)
    is_picture |= count > 1 and values.min() >= 0 and values.max() <= 1
    colours = values[..., :count]
    # For plain numbers, and for ImageJ's inverted lookup table, that tag only sets the display.
    if kind == PHOTOMETRIC.MINISWHITE and is_picture and not is_from_imagej:
        colours = 1 - colours
    elif kind == PHOTOMETRIC.SEPARATED:
        colours = (1 - colours[..., :3]) * (1 - colours[..., 3:])
    opacity = values[..., count] if has_alpha else np.ones_like(values[..., 0])
    return (colours, opacity) if is_picture else (colours * opacity[..., None], None)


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


def _metres(unit: object) -> float:
    """NaN for a unit that is no length, such as ImageJ's pixel. It escapes the sign for micro."""
    return FACTORS["m"].get(plain(str(unit).lower().replace("\\u00b5", "u")), math.nan)


def _by_tags(file: tifffile.TiffFile) -> list[float]:
    imagej, page = file.imagej_metadata or {}, file.series[0].keyframe
    dots = np.array(page.resolution, float)
    if "unit" in imagej:
        units = [_metres(imagej.get(f"{axis}unit", imagej["unit"])) for axis in "xyz"]
        steps = [*(1 / dots), float(imagej.get("spacing", math.nan))]
        return [unit * step for unit, step in zip(units, steps, strict=True)]
    sides = RESOLUTION_UNITS.get(page.resolutionunit, math.nan) / dots
    is_for_print = np.isclose(INCH / sides[0], PRINT_DPI, rtol=2e-3).any()
    return [] if is_for_print or (dots == 1).all() else sides.tolist()


def tiff_spacing(path: Path) -> list[float]:
    """In m, along x, y and perhaps z. A side that is not stated may be NaN."""
    with _opened(path) as file, np.errstate(divide="ignore"):
        pixels = None
        if file.is_ome:
            pixels = ElementTree.fromstring(file.ome_metadata or "").find(".//{*}Pixels")
        if pixels is None or "PhysicalSizeX" not in pixels.attrib:
            sides = _by_tags(file)
        else:
            names = [f"PhysicalSize{axis}" for axis in "XYZ"]
            units = [_metres(pixels.get(f"{name}Unit", "µm")) for name in names]
            sides = [u * float(pixels.get(n, "nan")) for u, n in zip(units, names, strict=True)]
        is_turned = file.series[0].keyframe.tags.valueof("Orientation", 1) in (5, 6, 7, 8)
    return [*sides[1::-1], *sides[2:]] if is_turned else sides
