"""From what a file states, the user's options and the defaults, to a scan."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opcorr.acoustics.files import geometry
from opcorr.acoustics.files.scan import ASSUMED, ESTIMATED, GIVEN, STATED, Recording, Region, Scan
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import View
from opcorr.acoustics.geometry.medium import (
    ABSORPTION_KEYS,
    MEDIUM_KEYS,
    Field,
    Medium,
    check_quantity,
)
from opcorr.acoustics.geometry.timing import Timing
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.fields import IMAGE_AXES, MAX_DETECTORS
from opcorr.config.options import GeometryOptions, RecordOptions, flag
from opcorr.errors import InputError

log = logging.getLogger(__name__)

WATER = 1500.0  # m/s
MAX_MARGIN = 0.2  # m


def given_medium(options: GeometryOptions) -> dict[str, Field]:
    """The properties of the medium that the user gave, with any maps read."""
    values: dict[str, Field] = {}
    for name in (*MEDIUM_KEYS, *ABSORPTION_KEYS):
        value = getattr(options, name)
        if isinstance(value, str):
            if name != "sound_speed" or not options.learned_speed:
                values[name] = geometry.read_map(Path(value).expanduser(), name)
        elif value is not None:
            array = geometry.as_numbers(value, flag(name))
            values[name] = array if array.ndim else float(array)
    for name, value in values.items():
        check_quantity(name, value, flag(name))
    return values


def check_absorption(options: GeometryOptions, stated: float | None) -> None:
    """Refuse values that would have no effect. `stated` is the absorption that the file gives."""
    absorption = stated if options.absorption is None else options.absorption
    if absorption is None and options.absorption_power is not None:
        raise InputError("--absorption-power goes with --absorption")
    if absorption and (model := getattr(options, "model", None)):
        raise InputError(
            f"the file states an absorption of {absorption:g} dB/cm, which the model {model} "
            "cannot allow for; use an --operator, or give --absorption 0 to leave it out"
        )


def check_spacings(options: GeometryOptions) -> None:
    for name, quantity in (("dx", "dx"), ("dy", "dx"), ("pixel", "dx"), ("dt", "dt")):
        if (value := getattr(options, name, None)) is not None and (value or name != "dy"):
            check_quantity(quantity, value, flag(name))
    if (margin := getattr(options, "margin", None) or 0) > MAX_MARGIN:
        raise InputError(f"--margin: {margin:g} m looks like mm or µm; it is in m")


def given_detectors(options: GeometryOptions, count: int) -> Detectors | None:
    if options.arc:
        return Detectors.arc(count, *options.arc)
    if isinstance(options.detectors, str):
        return geometry.read_detectors(Path(options.detectors).expanduser())
    if options.detectors is not None:
        return geometry.as_detectors(options.detectors, "--detectors")
    return None


def _first(*offers: Any) -> tuple[Any, str]:
    """Options beat the file, and the file beats the defaults."""
    labelled = zip(offers, (GIVEN, STATED, ASSUMED), strict=True)
    return next((value, origin) for value, origin in labelled if value is not None)


def _detectors(
    recording: Recording, options: RecordOptions, defaults: Acoustics
) -> tuple[Detectors, str]:
    count, plane = recording.frames.size("sensor"), recording.frames.plane
    is_placed = recording.detectors or options.detectors is not None or len(defaults.shape) == 3
    if count < 2 or (count > MAX_DETECTORS and not (plane or is_placed)):
        raise InputError(f"the data have {count} sensors, not 2 to {MAX_DETECTORS}; check --axes")
    given = given_detectors(options, count)
    if given is None and recording.detectors is None and defaults.detectors is None:
        pitch, origin = _first(options.dx, recording.dx, defaults.dx)
        check_quantity("dx", pitch, f"--dx ({origin})")
        is_models_plane = len(defaults.shape) == 3 and count == len(defaults.array)
        counts = plane or (defaults.shape[1:] if is_models_plane else (count,))
        return Detectors.evenly(counts, pitch, rows=options.dy or recording.dy), origin
    detectors, origin = _first(given, recording.detectors, defaults.array)
    if len(detectors) != count:
        raise InputError(
            f"the data have {count} sensors, but there are {len(detectors)} positions ({origin}); "
            "check --axes"
        )
    if options.dy and plane:
        raise InputError("the detectors' positions are known, so --dy goes with --dx or not at all")
    if options.dx is None:
        return detectors, origin
    if given is not None or detectors.line_problem():
        raise InputError(
            "--dx is the pitch of an even line or plane; for the pixel size, use --pixel"
        )
    centre = detectors.positions.mean(axis=0)
    pitch = detectors.plane_pitch or np.ptp(detectors.positions[:, 0]) / (count - 1)
    return Detectors(centre + options.dx / pitch * (detectors.positions - centre)), GIVEN


def _facing_the_view(detectors: Detectors, region: Region, options: RecordOptions) -> Detectors:
    """A view with six edges asks for a volume, and one with four for an image."""
    detectors = detectors.in_an_image() if region.depth and not region.elevation else detectors
    if detectors.rank == 3 and len(options.view or ()) == 4:
        raise InputError(
            f"{detectors} ask for a volume, so --view takes six values: the least and the most of "
            "lateral, elevation and depth"
        )
    detectors = detectors.around_a_volume() if region.elevation else detectors
    if detectors.rank == 3 and options.body_model:
        raise InputError(
            f"--sound-speed {options.body_model} is for 2D images; for a volume, give a value, a "
            "map or auto"
        )
    return detectors


def _with_depth(scan: Scan, depth: float) -> Scan:
    if np.ptp(scan.detectors.positions[:, -1]) > scan.detectors.pitch:
        raise InputError("--depth is for a line or a plane of detectors; give --view")
    if not scan.detectors.pitch <= depth < 1:
        raise InputError(f"--depth {depth:g} must lie between one pixel and 1 m; it is in m")
    level = scan.detectors.level
    near, far = sorted([level, level + scan.direction * depth])
    return replace(scan, region=replace(scan.region, depth=(near, far)))


def _speed_to_start_from(recording: Recording, options: RecordOptions) -> tuple[float, str]:
    if not options.body_model:
        return WATER, ESTIMATED
    if options.water_speed is not None:
        check_quantity("sound_speed", options.water_speed, "--water-speed")
    if options.water_speed is None and isinstance(recording.sound_speed, np.ndarray):
        raise InputError("the file states a map of the sound speed; give --water-speed as well")
    speed, origin = _first(options.water_speed, recording.sound_speed, WATER)
    if origin == ASSUMED:
        log.warning(
            f"warning: the sound speed around the body is not stated, so {WATER:g} m/s is assumed. "
            "Give --water-speed."
        )
    return speed, origin


def _with_placed_map(scan: Scan, recording: Recording, options: RecordOptions) -> Scan:
    """A map whose file says where it lies suits any view."""
    speeds, stated, placed = np.asarray(scan.medium.sound_speed), recording.region, None
    ranges = list(filter(None, stated.ranges(scan.detectors.rank)))
    if speeds.ndim and isinstance(options.sound_speed, str):
        placed = geometry.placed_map(Path(options.sound_speed).expanduser(), speeds.shape)
    elif speeds.ndim and options.sound_speed is None and len(ranges) == speeds.ndim:
        is_as_stated = scan.region == stated and scan.direction > 0
        placed = None if is_as_stated else (View.of(ranges), 1)
    if not placed:
        return scan
    own, step = placed
    view = own if scan.region == Region() else scan.view
    scan = replace(scan, region=Region.of(view))
    return replace(scan.in_medium(speeds[::step]), mapped=own)


def scan_from(
    recording: Recording, options: RecordOptions, defaults: Acoustics, trust_speed: bool = False
) -> Scan:
    frames, origins = recording.frames, {}
    check_spacings(options)
    detectors, origins["detectors"] = _detectors(recording, options, defaults)
    region = Region.of(options.view) if options.view else recording.region
    detectors = _facing_the_view(detectors, region, options)
    positioned = bool(options.arc or recording.detectors) or options.detectors is not None
    given, medium = given_medium(options), {}
    check_absorption(options, recording.absorption)
    for name in (*MEDIUM_KEYS, *ABSORPTION_KEYS):
        offers = (given.get(name), getattr(recording, name), getattr(defaults, name))
        medium[name], origins[name] = _first(*offers)
        if options.learned_speed and name == "sound_speed":
            medium[name], origins[name] = _speed_to_start_from(recording, options)
        check_quantity(name, medium[name], f"{flag(name)} ({origins[name]})")
        if np.ndim(medium[name]) not in (0, detectors.rank):
            raise InputError(
                f"the {name.replace('_', ' ')} map has shape {np.shape(medium[name])}, not "
                f"[{', '.join(IMAGE_AXES[detectors.rank])}]; give a fitting map or one value with "
                f"{flag(name)}"
            )
    speed = defaults.assumed_speed or np.mean(medium["sound_speed"])
    pitch = detectors.plane_pitch or detectors.pitch
    pixel = pitch if defaults.detectors is None else defaults.dx
    dt, origins["dt"] = _first(options.dt, recording.dt, defaults.dt or pixel / speed)
    check_quantity("dt", dt, f"--dt ({origins['dt']})")
    has_geometry = positioned or recording.dx is not None or recording.dt is not None
    assumed = {name for name, origin in origins.items() if origin == ASSUMED}
    if recording.unreadable and assumed & {"detectors", "dt", "sound_speed"}:
        raise InputError(
            f"only MATLAB can read the object {recording.unreadable[0]}, which may hold the "
            "geometry; give --dx, --dt and --sound-speed, or save them as plain variables"
        )
    if has_geometry and "sound_speed" in assumed and not (trust_speed or options.body_model):
        raise InputError(
            "the geometry is stated, but no sound speed; give --sound-speed, in m/s, or auto"
        )
    if positioned and "dt" in assumed and defaults.detectors is None:
        raise InputError("the file states no sampling rate; give --dt, in s")
    usual_dt = np.isclose(dt * speed, pixel, rtol=0.03) or origins["dt"] != STATED
    if "detectors" in assumed and not (usual_dt or trust_speed):
        log.warning(
            "warning: the file states its sampling but not its detectors' pitch, so "
            f"{1e3 * detectors.pitch:g} mm is assumed. Give --dx, --arc or --detectors."
        )
    if detectors.rank == 3 and origins["dt"] == ASSUMED != origins["detectors"] and not defaults.dt:
        log.warning(
            "warning: no sampling rate is stated, so %g MHz is assumed. Give --dt.", 1e-6 / dt
        )
    if recording.speed_is_highest and origins["sound_speed"] == STATED:
        origins["sound_speed"] = ASSUMED
        log.info("c_ref is the medium's highest sound speed, so it holds only if that is uniform")
    t0, origins["t0"] = _first(options.t0, recording.t0, 0.0)
    if not -frames.size("time") * dt < t0 < 1e-3:
        raise InputError(f"--t0 {t0:g} lies outside the record; it is in s, not µs")
    given_view = options.view or options.depth
    origins["view"] = GIVEN if given_view else ASSUMED if region == Region() else STATED
    # A file's view in the plane of its detectors says nothing of a volume.
    is_files_frame = not recording.detectors or recording.detectors.rank == detectors.rank
    order = detectors.order()
    scan = Scan(
        frames.with_sensors(order),
        detectors[order],
        Timing(frames.size("time"), dt, t0),
        Medium(**medium),
        region,
        origins,
        pixel=recording.dx if recording.detectors else None,
        impulse_response=recording.impulse_response,
        stated_region=recording.region if is_files_frame else Region(),
    )
    scan = scan if options.depth is None else _with_depth(scan, options.depth)
    return _with_placed_map(scan, recording, options)
