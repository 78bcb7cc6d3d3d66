"""The size of a volume's voxels: as fine as its data need, and as can be afforded."""

import logging
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from opcorr.acoustics.files.scan import Scan, image_view
from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.geometry.limits import MAX_PAIRS, block_entries
from opcorr.acoustics.waves.response import Band
from opcorr.config.fields import MAX_VOXELS
from opcorr.errors import InputError

log = logging.getLogger(__name__)

SHORTEST_WAVE = 1.25  # in pixels. It runs along their diagonal.
# The most that a volume gets unasked: voxels, their pairs with detectors, and entries of blocks.
USUAL_VOXELS, USUAL_PAIRS, USUAL_ENTRIES = 2**22, 2**31, 2**27
BAND_RATIO = 4  # a band's lower edge lies at least this far below its upper one


def _cube(scan: Scan, voxels: float, pairs: float) -> float:
    count = min(voxels, pairs / len(scan.detectors))
    return float(f"{(image_view(scan).size.prod() / count) ** (1 / 3):.2g}")


def affordable_cube(scan: Scan, needed: float) -> float:
    """The finest side for following rays. It costs more than usual only to reach the band."""
    finest = _cube(scan, MAX_VOXELS / 2, MAX_PAIRS / 2)
    return min(_cube(scan, USUAL_VOXELS, USUAL_PAIRS), max(finest, BAND_RATIO * needed))


def is_too_large_for_rays(scan: Scan, voxel: np.ndarray) -> bool:
    """Whether the usual cubes would be wider than a plane's pitch, or lose half of its band."""
    side = min(scan.detectors.pitch, 2 * voxel[2])
    volume = image_view(scan, voxel[0]).size.prod()
    return bool(len(scan.detectors) * volume > USUAL_PAIRS * side**3)


def plane_pixel(scan: Scan, given: float | None) -> float | None:
    """The side of a cube that puts each detector of an even plane on a voxel, if there is one."""
    if scan.detectors.plane_pitches is None:
        return None
    offers = [given] if given else [scan.pixel, scan.detectors.plane_pitch]
    return next((n for n in offers if n and scan.detectors.steps(n) is not None), None)


def _is_affordable(scan: Scan, sides: np.ndarray) -> bool:
    size = scan.view.size
    reach = min(scan.timing.duration * scan.medium.speed, float(np.linalg.norm(size)))
    grid = Grid.of_voxels(tuple(np.ceil(size / sides).astype(int)[::-1]), sides)
    entries = block_entries(grid.shape, 2 * reach / grid.cube, reach / grid.pixel, grid.widths)
    return entries <= USUAL_ENTRIES and math.prod(grid.shape) <= USUAL_VOXELS


def plane_voxel(scan: Scan, given: float | None, band: Callable[[], Band]) -> np.ndarray | None:
    """Sides (lateral, elevation, depth) for the wave equation, if the detectors allow any.

    They are near cubes that carry the data's `band`. If those are too many, they are one pitch
    wide, and as thin as can be afforded. A stated size, or a map of the medium, takes cubes.
    """
    cube, pitches = plane_pixel(scan, given), scan.detectors.plane_pitches
    if given or pitches is None or not scan.medium.uniform or (cube and cube == scan.pixel):
        return np.full(3, cube) if cube else None
    finest, speed = pitches.min(), scan.medium.speed
    carried = speed / (SHORTEST_WAVE * finest)
    is_coarse = 0.5 / scan.timing.dt > carried and (heard := band()).high > carried
    needed = math.ceil(2 * heard.top * finest / speed) if is_coarse else 1
    side = finest / needed
    offers = [np.append(pitches / np.ceil(pitches / side - 0.25), side)]
    offers += [np.append(pitches, finest / parts) for parts in range(needed, 0, -1)]
    return next((sides for sides in offers if _is_affordable(scan, sides)), offers[-1])


def required_voxel(
    scan: Scan, given: float | None, band: Callable[[], Band], operator: str
) -> np.ndarray:
    """`plane_voxel` for an operator that the user has named. Rays take only cubes."""
    if scan.detectors.plane_pitches is None:
        raise InputError(f"{scan.detectors.line_problem()}; use --operator scanner or travel_time")
    given = plane_pixel(scan, given) if operator == "travel_time" else given
    if (voxel := plane_voxel(scan, given, band := cache(band))) is None:
        raise InputError(
            f"--operator {operator} needs a --pixel that divides the detectors' pitch; for any "
            "other, use scanner or travel_time"
        )
    if voxel[2] < voxel[:2].min() / 1.5:  # the band has asked for thin ones
        log.info(
            "the data reach %.2g MHz, but the voxels carry %.2g MHz in depth and %.2g MHz along "
            "the plane. Shorter waves stay in the residual, and leave streaks",
            band().high / 1e6,
            *scan.medium.speed / 2e6 / np.array([voxel[2], voxel[:2].max()]),
        )
    return voxel
