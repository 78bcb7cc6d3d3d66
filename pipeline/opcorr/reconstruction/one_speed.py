"""Whether a scan's one sound speed is the right one, and whether one is enough."""

from dataclasses import replace

import numpy as np
import torch

from opcorr.acoustics.files.scan import Scan
from opcorr.acoustics.instrument.cleaning import clean
from opcorr.acoustics.instrument.speed_fit import CAREFUL_STEPS, Outcome, Turn
from opcorr.config.options import ReconstructOptions
from opcorr.reconstruction.pilot import Pilot
from opcorr.reconstruction.speed_search import (
    A_LITTLE_BETTER,
    CAREFUL,
    NEARBY,
    NOTABLE,
    QUICK,
    Search,
    uniform,
)

# Of the error on left-out detectors: what another medium may leave, to count as clearly better.
FROM_ONE_SIDE, FROM_ALL_SIDES = 0.88, 0.7
OWN_ERROR = 0.006  # of the left-out energy: a smaller gain may only offset the operator's error
RESIZED = 0.035  # the share by which an image's size may be off in silence
UNFOCUSED, LATEST = 0.1, 2e-6  # of the left-out energy; s by which a start is then moved
# Out of focus, the instrument was learned wrongly too, and holds a quick map back.
OUT_OF_FOCUS = 0.85
MAP_SHARE, MAP_RATE = 0.6, 4e-3  # of the band; of slowness, a move


def _better_from_one_side(pilot: Pilot) -> float | None:
    """Cheap trials come first, and most scans need no more."""
    if pilot.cleaned.scan.is_volume:  # so many voxels predict detectors well at a wrong speed too
        return None
    search, speed = Search(pilot, pilot, QUICK), pilot.cleaned.scan.medium.speed
    plain, *others = (search.fit.tried(uniform(n * NOTABLE), Turn()) for n in (0, -3, 3))
    if min(other.left_out for other in others) > plain.left_out / FROM_ONE_SIDE:
        return None
    if abs(excess := search.best(uniform).excess) < NOTABLE:
        return None
    search = Search(pilot, pilot, CAREFUL)
    excess, other = search.least(uniform, excess + 1.5 * NEARBY)
    plain = search.fit.tried(1.0, Turn())
    if abs(excess) < NOTABLE or other.left_out > A_LITTLE_BETTER * plain.left_out:
        return None
    # An instrument that was learned at a wrong speed makes up for some of it.
    search = Search(pilot, pilot.in_medium(speed / uniform(excess)), CAREFUL)
    excess, other = search.least(uniform, excess + 1.5 * NEARBY, CAREFUL_STEPS)
    plain = search.fit.tried(1.0, Turn(), CAREFUL_STEPS)
    enough = min(FROM_ONE_SIDE * plain.left_out, plain.left_out - OWN_ERROR)
    is_better = abs(excess) >= NOTABLE and other.left_out < enough
    return float(round(speed / uniform(excess))) if is_better else None


def _live_pilot(scan: Scan, options: ReconstructOptions, device: torch.device) -> Pilot:
    cleaned = clean(scan, options)
    return Pilot.of(cleaned.without(cleaned.dead), device)


def better_speed(scan: Scan, options: ReconstructOptions, device: torch.device) -> float | None:
    """For detectors on one side."""
    return _better_from_one_side(_live_pilot(scan, options, device))


def wrong_speed(better: float, scan: Scan) -> str:
    stated = scan.medium.speed
    body = (
        f"; or --sound-speed body, if {stated:g} m/s is right for the water or gel outside the body"
    )
    return (
        f"a sound speed of about {better:.0f} m/s explains the data clearly better than "
        f"{stated:g} m/s. Give --sound-speed {better:.0f} or auto"
        f"{'' if scan.is_volume else body}. A wrong --t0 can look the same."
    )


def _latency_or_speed(pilot: Pilot, search: Search, plain: Outcome) -> str | None:
    """Around a small object the two differ only in the image's size."""
    scan, latency = pilot.cleaned.scan, search.as_learned.latency
    distance = np.linalg.norm(scan.detectors.positions - pilot.view.centre, axis=1).mean()
    if abs(excess := float(latency * scan.medium.speed / distance)) < RESIZED:
        return None
    other = search.fit.tried(uniform(excess), search.fit.focus(uniform(excess))[1])
    if other.left_out > plain.left_out / FROM_ONE_SIDE:
        return None
    return (
        f"the latency of {latency * 1e9:.0f} ns may stand for a wrong sound speed or --t0: about "
        f"{scan.medium.speed / uniform(excess):.0f} m/s explains the data as well without it, in "
        f"an image of another size. If the electronics do delay so much, state it with --latency."
    )


def _refined_start(pilot: Pilot, start: float) -> float:
    """An instrument that was learned at a wrong start biases the trial, so it is learned again."""
    scan, options = pilot.cleaned.scan, pilot.cleaned.options
    moved = replace(scan, timing=replace(scan.timing, t0=start))
    return start - _live_pilot(moved, options, pilot.device).instrument.latency


def speed_doubt(pilot: Pilot, is_stated: bool) -> str | None:
    """A speed that is not stated was estimated, and so can only fail to be enough."""
    speed = pilot.cleaned.scan.medium.speed
    if not pilot.cleaned.scan.detectors.surround:
        better = _better_from_one_side(pilot) if is_stated else None
        return wrong_speed(better, pilot.cleaned.scan) if better else None
    search = Search(pilot, pilot, QUICK)
    plain = search.fit.tried(1.0, search.as_learned)
    excess, other = search.best(uniform) if is_stated else (0.0, plain)
    if plain.left_out > UNFOCUSED:
        late = search.fit.tried(1.0, search.fit.best_delay(LATEST))
        # In a bowl the two look much alike, and the advice on the speed names both.
        rival = other.left_out * (FROM_ONE_SIDE if pilot.cleaned.scan.is_volume else 1)
        if late.left_out < min(FROM_ALL_SIDES * plain.left_out, rival):
            start = pilot.cleaned.scan.timing.t0 - late.turn.latency
            start = _refined_start(pilot, start) if search.turns_latency else start
            return f"another start explains the data clearly better: give --t0 {start:.3g}."
    if excess and other.left_out < FROM_ALL_SIDES * plain.left_out:
        return wrong_speed(speed / uniform(excess), pilot.cleaned.scan)
    undecided = _latency_or_speed(pilot, search, plain)
    if pilot.cleaned.scan.is_volume:  # no map is learned there
        return undecided
    search = Search(pilot, pilot, QUICK, MAP_SHARE)
    plain = search.fit.tried(1.0, search.as_learned, CAREFUL_STEPS)
    body = search.outlines(plain.image)[0].with_detail()
    mapped = search.fit.descended(body, search.as_learned, MAP_RATE, CAREFUL_STEPS)
    enough = OUT_OF_FOCUS if plain.left_out > UNFOCUSED else FROM_ALL_SIDES
    if mapped.left_out < enough * plain.left_out:
        return (
            "one sound speed will not do: a map explains the data clearly better. Give "
            "--sound-speed map."
        )
    return undecided
