"""The detectors' places, as a file states them: positions, a k-Wave sensor mask, or a pitch."""

import logging

import numpy as np

from opcorr.acoustics.files import vocabulary
from opcorr.acoustics.files.plane import placed, volume_axes
from opcorr.acoustics.files.sensor_masks import from_mask, in_order, mask_points
from opcorr.acoustics.files.stated_spacings import (
    Placement,
    grid_spacing,
    pixel_size,
    plane_pitches,
    stated_pitch,
)
from opcorr.acoustics.files.statements import Statement, Statements, read_statement
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.errors import InputError
from opcorr.io.frames import Frames

log = logging.getLogger(__name__)


def _by_coordinates(statements: Statements, x: Statement) -> Placement | None:
    """A vector of x, with one of y or z that has as many values."""
    columns = [x]
    for names in (vocabulary.ALONG["elevation"], vocabulary.ALONG_DEPTH):
        fitting = (
            s for s in statements.of(names, "m", axes=(1,)) if s.value.shape == x.value.shape
        )
        columns += [each for each in fitting if np.ptp(each.value) and not each.counts][:1]
    # An even x and an even y are the axes of a grid, and no line along its diagonal.
    if len(columns) < 2 or all(np.allclose(np.diff(c.value, 2), 0, atol=1e-9) for c in columns):
        return None
    source = " and ".join(column.source for column in columns)
    return _positioned(statements, source, np.column_stack([column.value for column in columns]))


def position_table(statements: Statements) -> Statement | None:
    """As [detector, 2 or 3]. A Cartesian k-Wave mask is [(x, y, z), n], with x the depth."""
    for entry, unit in statements.named((*vocabulary.POSITIONS, *vocabulary.MASK), axes=(2,)):
        if min(size for size in entry.shape if size > 1) in (2, 3):
            table = read_statement(entry, "m", unit)
            values = table.value if table.value.shape[1] <= 3 else table.value.T
            is_mask = vocabulary.own_name(entry).lower().endswith("mask")
            cartesian = is_mask and (values.shape[1] == 2 or volume_axes(values))
            return Statement(values[:, ::-1] if cartesian else values, table.source)
    return None


def _positioned(statements: Statements, source: str, positions: np.ndarray) -> Placement:
    try:
        detectors = placed(positions)[0]
        detectors = detectors.in_an_image() if source.lower().endswith("mask") else detectors
    except InputError as error:
        raise InputError(
            f"{statements.path}: {source}: {error}; give --dx or --detectors"
        ) from error
    pixel = pixel_size(statements)
    return Placement(source, float(pixel.value) if pixel else None, detectors)


def _doubt_grid_as_pitch(statements: Statements, frames: Frames, spacing: Statement) -> None:
    """k-Wave's binaries write the grid, but the mask only on request."""
    sizes = [statements.count(f"n{axis}") for axis in "xyz"]
    if statements.data.rpartition("/")[2] != "p" or not all(sizes):
        return
    borders = [statements.count(f"pml{axis}size") for axis in "xyz"]
    lines = {*sizes, *np.subtract(sizes, np.multiply(2, borders))}
    if set(frames.plane or [frames.size("sensor")]) <= lines:
        log.info("there is no mask, so the sensors are taken to fill a row of the grid (assumed)")
    else:
        log.warning(
            f"warning: {statements.path} has no sensor mask, so the grid's {spacing.source} is "
            "taken for the pitch of a line. Give --dx, --arc or --detectors."
        )


def placement(
    statements: Statements,
    frames: Frames,
    coordinates: list[Statement | None],
    mask_order: str | None,
) -> Placement | None:
    """`coordinates` are those of the data's sensor axis, and of a plane's elevation."""
    sensors, along = frames.size("sensor"), None if frames.plane else coordinates[0]
    if table := position_table(statements):
        return _positioned(statements, table.source, table.value)
    mask = mask_points(statements)
    if mask and len(mask[2]) == 3 and len(mask[1]) != sensors:  # the data may be one row of it
        log.warning(
            f"warning: {mask[0]} marks {len(mask[1])} sensors, but the data have {sensors}, so it "
            "is not used. Check --axes and --variable."
        )
    elif mask:
        if len(mask[1]) != sensors:
            raise InputError(
                f"{statements.path}: {mask[0]} marks {len(mask[1])} sensors, but the data have "
                f"{sensors}; check --axes and --variable"
            )
        source, points, shape = mask
        is_listed = "index" in source.lower()
        points = points if is_listed else in_order(points, frames, mask_order)
        return from_mask(statements, source, points, shape)
    if len(both := [each for each in coordinates if each and not each.counts]) == 2:
        places = np.reshape(np.meshgrid(both[0].value, both[1].value, 0.0), (3, -1)).T
        return Placement(f"{both[0].source} and {both[1].source}", None, Detectors(places))
    if frames.plane and (pitches := plane_pitches(statements, frames.plane)):
        return pitches
    pitch = stated_pitch(statements)
    if along and not along.counts:
        if found := _by_coordinates(statements, along):
            return found
        steps = np.diff(along.value)
        even = along.value[0] == 0 < steps[0] and np.allclose(steps, steps[0], rtol=1e-4, atol=0)
        if not along.has_unit and (along.value == along.value.round()).all():
            raise InputError(
                f"{statements.path}: the numbers in {along.source} skip sensors, are out of order, "
                "or are no places in m; give --detectors or --dx"
            )
        step = Statement(np.array(np.median(np.abs(steps))), along.source)
        stated = pitch or grid_spacing(statements, frames)
        # A grid can be finer than the sensors on it, so only a pitch can contradict them.
        if along.has_unit or step.value < 5e-3 or not stated:
            statements.settled("dx", [step, *filter(None, [pitch])])
            if not even:
                line = Detectors(np.column_stack([along.value, np.zeros(sensors)]))
                return Placement(along.source, None, line)
            same = stated and np.isclose(stated.value, step.value, rtol=1e-4, atol=0)
            pitch = stated if same else step
    if not pitch and (pitch := grid_spacing(statements, frames)):
        _doubt_grid_as_pitch(statements, frames, pitch)
    if pitch:
        return Placement(pitch.source, float(pitch.value))
    for entry, _ in statements.named(vocabulary.POSITIONS, axes=(2,)):
        raise InputError(
            f"{statements.path}: {entry.name} places the detectors in a form or unit that is not "
            "known; give --dx or --detectors"
        )
    return None
