"""Learning the sound speed in a body from its scan: `--sound-speed body` and `map`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opcorr.acoustics.instrument.body import Body, centres
from opcorr.acoustics.instrument.speed_fit import CAREFUL_STEPS, Outcome, Turn
from opcorr.reconstruction.pilot import Pilot
from opcorr.reconstruction.speed_search import (
    A_LITTLE_BETTER,
    CAREFUL,
    EXCESSES,
    FINE,
    NEARBY,
    NOTABLE,
    Search,
    uniform,
)

# The band opens in three stages, so that no cycle is skipped: its share, the steps, and their size.
STAGES = ((0.3, 60, 2e-3), (0.55, 70, 1.4e-3), (1.0, 60, 8e-4))
BODY_STEPS, BODY_RATE = 30, 2.5e-3
CLEARLY_BETTER = 0.96  # of the simpler model's error on left-out detectors
LIKELY = 0.075  # the largest excess of slowness that a first, rough trial is trusted with
MOST_WARP = 3.0  # times the blur that a map takes away
WIDEST_GAP = 120  # degrees without a detector, from a place whose speed is determined


@dataclass(frozen=True)
class LearnedSpeed:
    """Its maps fill the view."""

    pilot: Pilot  # in that medium
    determined: np.ndarray
    notes: list[str]
    doubts: list[str]


def _in_body(water: Pilot, body: Body) -> Pilot:
    speeds = water.cleaned.scan.medium.speed / body.slowness().detach().double().numpy()
    return water.in_medium(body.cells.resampled(speeds, water.sources))


def _under_skin(water: Pilot) -> Body:
    """From one side, speed trades against depth. Descent would crawl, so each speed is tried."""
    search = Search(water, water, CAREFUL)
    bodies = search.outlines(search.fit.tried(1.0, Turn()).image)
    rough = float(np.clip(search.best(bodies[1].with_excess).excess, -LIKELY, LIKELY))
    if abs(rough) < NOTABLE / 2:
        return bodies[1]
    search = Search(water, learned := _in_body(water, bodies[1].with_excess(rough)), CAREFUL)
    # A true body also moves the best speed for everything. A lens that mends a phase does not.
    if not learned.has_2d_pulse:
        plain, *moved = (search.fit.tried(uniform(n * rough), Turn()) for n in (0, 0.3, 0.6))
        if min(outcome.left_out for outcome in moved) > A_LITTLE_BETTER * plain.left_out:
            return bodies[1]
    found = [
        (search.least(body.with_excess, rough + 1.5 * NEARBY, CAREFUL_STEPS), body)
        for body in bodies
    ]
    best, body = min(found, key=lambda pair: pair[0].outcome.left_out)
    return body.with_excess(best.excess if abs(best.excess) >= NOTABLE else 0.0)


def _within_outline(water: Pilot) -> Body:
    """A rough speed, and the outline of the image that it gives."""
    coarse, middle = (Search(water, water, FINE, share) for share, _, _ in STAGES[:2])
    [body] = middle.outlines(middle.fit.tried(1.0, middle.as_learned).image)
    excess = coarse.best(body.with_excess).excess
    middle = Search(water, _in_body(water, body := body.with_excess(excess)), FINE, STAGES[1][0])
    outcome = middle.fit.descended(body, middle.as_learned, BODY_RATE, BODY_STEPS)
    return body.within(middle.outlines(outcome.image)[0])


class _Stage(NamedTuple):
    learned: Pilot  # whose instrument it had
    body: Body
    search: Search
    outcome: Outcome


def _stage(water: Pilot, learned: Pilot, body: Body, number: int, turn: Turn | None) -> _Stage:
    share, steps, rate = STAGES[number]
    search, body = Search(water, learned, FINE, share, is_final=share == 1), body.copy()
    outcome = search.fit.descended(body, turn or search.as_learned, rate, steps)
    if search.surround and share < 1:
        body = body.within(search.outlines(outcome.image)[0])
    return _Stage(learned, body, search, outcome)


def _descended(water: Pilot, learned: Pilot, body: Body) -> _Stage:
    """The instrument has stood in for the medium so far, and can hold it in a false minimum.

    So a plain wave competes with it in the first stage, and it is learned again before the last.
    """
    rivals = filter(None, [learned, learned.as_2d_wave()])
    starts = (_stage(water, rival, body, 0, None) for rival in rivals)
    first = min(starts, key=lambda stage: stage.outcome.left_out)
    body = _stage(water, first.learned, first.body, 1, first.outcome.turn).body
    return _stage(water, _in_body(water, body), body, 2, None)


def _warp_and_blur(directions: np.ndarray, paths: np.ndarray, shares: np.ndarray) -> list[float]:
    """Of a change in the sources' paths, in m: what a shift explains, and the rest."""
    moved = (directions @ (np.linalg.pinv(directions) @ paths[..., None]))[..., 0]
    return [float(np.sqrt(shares @ np.mean(v**2, axis=1))) for v in (moved, paths - moved)]


def _determined(body: Body, pilot: Pilot) -> np.ndarray:
    """Only views from opposite sides tell a speed from a shift."""
    rays = pilot.cleaned.scan.detectors.positions - centres(body.cells)[:, :, None]
    angles = np.sort(np.degrees(np.arctan2(rays[..., 1], rays[..., 0])))
    gaps = np.diff(angles, append=angles[..., :1] + 360).max(axis=-1)
    return np.asarray((gaps <= WIDEST_GAP) * body.inside.numpy())


class _Medium(NamedTuple):
    name: str
    body: Body
    pilot: Pilot  # with the instrument that was learned in it


def _left_out(search: Search, medium: _Medium, host: Pilot) -> float:
    """In the `host`'s instrument, a medium may keep the phase and the latency that suit it."""
    own, other = medium.pilot.instrument, host.instrument
    phase = np.radians(own.phase - other.phase) * search.turns_phase
    turn = Turn(phase, own.latency * search.turns_latency)
    turns = {turn, search.as_learned}
    return min(search.fit.tried(medium.body, n, CAREFUL_STEPS).left_out for n in turns) + 1e-30


def _share_left(water: Pilot, richer: _Medium, simpler: _Medium) -> float:
    """Of the simpler medium's error on left-out detectors.

    A wrong instrument and a wrong speed can excuse each other. So unless its own instrument is a
    plain 2D wave, the richer medium has to win with the other's too: always from one side, and
    from all sides if the other's is ideal.
    """
    hosts, shares = [richer.pilot], []
    is_one_sided = not water.cleaned.scan.detectors.surround
    if not richer.pilot.has_2d_pulse and (is_one_sided or simpler.pilot.has_ideal_instrument):
        hosts.append(simpler.pilot)
    for host in hosts:
        search = Search(water, host, FINE)
        shares.append(_left_out(search, richer, host) / _left_out(search, simpler, host))
    return max(shares)


def _map_or_its_mean(water: Pilot, mapped: _Medium, last: _Stage) -> tuple[_Medium, str]:
    """The map's fit also improves the outline and the instrument, which may be all of its gain."""
    body = mapped.body.averaged()
    last.search.fit.descended(body, last.outcome.turn, STAGES[-1][2], BODY_STEPS)
    name = f"{water.cleaned.scan.medium.speed / (1 + body.excess):.0f} m/s within the map's outline"
    flat = _Medium(name, body, mapped.pilot)
    detailed, plain = (_left_out(last.search, medium, last.learned) for medium in (mapped, flat))
    note = f"the map leaves {detailed / plain:.0%} of the error of {name}"
    if detailed < CLEARLY_BETTER * plain:
        return mapped, note
    return flat._replace(pilot=_in_body(water, body)), note


def learn_speed(water: Pilot, wants_map: bool) -> LearnedSpeed:
    """The simplest of water, a body with one speed, and a map, that no richer one clearly beats."""
    speed, surround = water.cleaned.scan.medium.speed, water.cleaned.scan.detectors.surround
    body = _within_outline(water) if surround else _under_skin(water)
    if surround and not wants_map:  # a map needs only the rough start
        body = _descended(water, _in_body(water, body), body).body
    best = _Medium("the water's speed", body.with_excess(0.0), water)
    two_speeds = _Medium(
        "one speed in the body", body, _in_body(water, body) if body.excess else water
    )
    share = _share_left(water, two_speeds, best) if body.excess else 1.0
    notes = [
        f"sound speed in the body: {speed / (1 + body.excess):.0f} m/s. With it, the error on "
        f"left-out detectors is {share:.0%} of that with {speed:g} m/s throughout"
    ]
    if share < CLEARLY_BETTER:
        best = two_speeds
    if wants_map:
        last = _descended(water, two_speeds.pilot, body.with_detail())
        mapped = _Medium("the map", last.body, _in_body(water, last.body))
        share = _share_left(water, mapped, best)
        paths = last.search.fit.added_paths(last.body, best.body, last.outcome.image)
        warp, blur = _warp_and_blur(*paths)
        notes.append(
            f"a map leaves {share:.0%} of the error of {best.name}; it takes away a blur of "
            f"{blur * 1e3:.2g} mm, and moves sources by {warp * 1e3:.2g} mm"
        )
        if share < CLEARLY_BETTER and warp <= MOST_WARP * blur:
            best, note = _map_or_its_mean(water, mapped, last)
            notes.append(note)
    simpler, kept, pilot = best
    determined = _determined(kept, water) * (pilot is not water)
    notes.append(f"{simpler} is kept")
    if pilot is not water:
        notes.append(
            f"views from opposite sides determine the speed in "
            f"{determined.sum() / float(kept.inside.sum()):.0%} of the body. It serves to sharpen "
            "the image, and is no measurement of tissue"
        )
    is_known = water.loaded or water.cleaned.options.latency is not None
    if pilot is not water and pilot.instrument.latency and not is_known:
        notes.append(
            "the estimated latency can stand in for some of the body's speed, which would change "
            "the image's size. --instrument or --latency rules that out"
        )
    doubts = []
    if pilot is not water and abs(kept.excess) >= EXCESSES.max():
        doubts.append(
            "the body's sound speed lies at the end of the range that is tried, so it and the "
            f"image are in doubt. Check that {speed:g} m/s is right for the water."
        )
    return LearnedSpeed(pilot, kept.cells.resampled(determined, water.view), notes, doubts)
