"""The spacings that a file states: of its pixels, its detectors, and its rows or slices."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from opcorr.acoustics.files import vocabulary
from opcorr.acoustics.files.scan import Region
from opcorr.acoustics.files.statements import Statement, Statements, read_statement
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.config.fields import Shape
from opcorr.errors import InputError
from opcorr.io.frames import Frames

log = logging.getLogger(__name__)

SHORTEST_STEP, LONGEST_STEP = 1e-6, 0.02  # m


@dataclass(frozen=True)
class Placement:
    """As in a `Recording`. `window` is the part of the file's maps that lies under the image."""

    source: str
    dx: float | None = None
    detectors: Detectors | None = None
    region: Region = field(default_factory=Region)
    window: tuple[slice, ...] = ()
    axes: tuple[int, ...] = ()  # of the maps, in the order of the image's
    dy: float | None = None

    @property
    def rank(self) -> int:
        return self.detectors.rank if self.detectors else 2


def spacing(statements: Statements, names: tuple[str, ...]) -> Statement | None:
    return statements.settled("dx", statements.of(names, "m"))


def pixel_size(statements: Statements) -> Statement | None:
    return spacing(statements, vocabulary.PIXEL)


def stated_pitch(statements: Statements) -> Statement | None:
    if pitch := spacing(statements, vocabulary.PITCH):
        return pitch
    # Verasonics gives `spacing` in wavelengths, and `spacingMm` beside it.
    spacings = [read_statement(e, "m", unit) for e, unit in statements.named(("spacing",)) if unit]
    return statements.settled("dx", spacings)


def grid_spacing(statements: Statements, frames: Frames) -> Statement | None:
    dx = pixel_size(statements)
    dy = None if _is_dy_a_step(statements, frames) else spacing(statements, ("dy",))
    if dx and dy and not np.isclose(dx.value, dy.value, rtol=1e-3, atol=0):
        log.warning(
            f"warning: {statements.path} gives dx = {dx.value:g} m and dy = {dy.value:g} m. As in "
            "k-Wave, where x is the depth, dy is taken for the pitch; if that is wrong, give --dx."
        )
        return dy
    return dx or dy


def _named_step(statements: Statements) -> Statement | None:
    """From one slice or row to the next. A bare `step` can be anything, so it must be a length."""
    for entry, unit in statements.named((*vocabulary.ROW_STEP, *vocabulary.SLICE_STEP)):
        with suppress(InputError):
            if SHORTEST_STEP <= (step := read_statement(entry, "m", unit)).value <= LONGEST_STEP:
                return step
    return None


def plane_pitches(statements: Statements, plane: Shape) -> Placement | None:
    """x runs along a plane's rows, and y across them. In a k-Wave grid, x is the depth."""
    is_grid = plane == (statements.count("ny"), statements.count("nz"))
    pitch = spacing(statements, vocabulary.COLUMN_STEP) or stated_pitch(statements)
    pixel = (spacing(statements, ("dz",)) if is_grid else None) or pixel_size(statements)
    # Beside a pitch, dx and dy together are those of a finer grid.
    across = _named_step(statements) or (None if pitch and pixel else spacing(statements, ("dy",)))
    if not (along := pitch or pixel or across):
        return None
    sources = " and ".join(dict.fromkeys(each.source for each in (along, across or along)))
    return Placement(sources, float(along.value), dy=float((across or along).value))


def _is_dy_a_step(statements: Statements, frames: Frames) -> bool:
    """Between frames, if something else places the detectors, and the file is not k-Wave's."""
    if frames.size("frame") < 2 or statements.count("nx") or not statements.named(("dy",)):
        return False
    if statements.named(vocabulary.MASK, axes=(2, 3)):
        return False
    if dx := next(statements.of(vocabulary.PIXEL, "m"), None):
        return not np.isclose(dx.value, next(statements.of(("dy",), "m")).value, 1e-3, 0)
    return bool(
        statements.named(vocabulary.PITCH) or statements.named(vocabulary.POSITIONS, axes=(2,))
    )


def slice_step(statements: Statements, frames: Frames) -> Statement | None:
    if step := _named_step(statements):
        return step
    return spacing(statements, ("dy",)) if _is_dy_a_step(statements, frames) else None
