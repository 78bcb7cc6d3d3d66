"""Freeing what sets the travel times: the record's start, the sound speed and a ring's radius."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from opcorr.acoustics.files.scan import ASSUMED, ESTIMATED, Scan
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.instrument.body import centres
from opcorr.acoustics.instrument.fit import STEPS
from opcorr.acoustics.instrument.pulse import LEAST_EXPLAINED, MARGIN
from opcorr.acoustics.waves.adjustable import LEEWAY
from opcorr.calibration.brief import Attempt, Search, cheapest
from opcorr.errors import InputError
from opcorr.reconstruction.coarse import CoarseScan
from opcorr.reconstruction.ideal import ideal_trial
from opcorr.reconstruction.solving import first_fit
from opcorr.reconstruction.sources import mean_path
from opcorr.runtime import quietly

log = logging.getLogger(__name__)

NOTABLE = 0.03  # the share by which an image's size may be off in silence
NEEDED = 1.035  # the advantage that other travel times must have
TRIAL_STEPS = 2 * STEPS  # after fewer, the times that converge sooner would seem to be better
EXACT_SAMPLES = 2**16  # in a frame, at most, for a search with the exact operator
STRETCHES = Search(0.0, 1.5 * NOTABLE, LEEWAY)


class Mistiming(NamedTuple):
    """Two ways to explain the data better. One is None if the other clearly beats it."""

    latency: float | None  # s
    stretch: float | None  # the share by which the array is larger, or the medium slower
    is_sure: bool = True  # enough to act on, and not only to doubt

    def decided(
        self, for_latency: float, for_stretch: float, needed: float = NEEDED
    ) -> "Mistiming":
        """Drop the way that the other clearly beats, given the advantage of each."""
        if for_stretch > math.sqrt(needed):
            return self._replace(latency=None)
        return self._replace(stretch=None) if for_latency > math.sqrt(needed) else self


def _in_a_ring(coarse: CoarseScan) -> tuple[Attempt, float, float]:
    """The attempt with a free latency; that latency; and the stretch that delays as much."""
    fit, late = coarse.fit, coarse.delayed_pulse.attempt
    latency = float(fit.values(late.offsets)["latency"])
    return late, latency, latency * fit.scanner.medium.speed / fit.operator.radius


def _is_electronics(coarse: CoarseScan, found: Mistiming) -> bool:
    """Whether a filter explains the latency. It delays a pulse by up to the pulse's length."""
    is_open = coarse.cleaned.options.latency is None and bool(coarse.pulse_unknowns)
    return is_open and 0 < (found.latency or 0) < coarse.fit.duration


@quietly()
def _beyond_reach(coarse: CoarseScan) -> Mistiming | None:
    """Find a start further off than a ring's fit searches, from the signal's mean path."""
    scan, radius, speed = coarse.whole, coarse.fit.operator.radius, coarse.whole.medium.speed
    if abs(guess := mean_path(coarse.cleaned) - radius) < (LEEWAY - NOTABLE) * radius:
        return None
    with suppress(InputError):
        late = coarse.of_other(_changed(scan, guess / speed, 0))
        if MARGIN**2 * late.misfit > coarse.misfit or late.is_unexplained:
            return None
        latency = guess / speed + _in_a_ring(late)[1]
        if abs(stretch := latency * speed / radius) > 3 * LEEWAY:
            return Mistiming(latency, None)
        odds = coarse.of_other(_changed(scan, 0, stretch)).misfit / late.misfit
        return Mistiming(latency, stretch).decided(odds, 1 / odds, MARGIN**2)
    return None


def _from_all_sides(coarse: CoarseScan) -> Mistiming | None:
    """Weigh a latency against a stretch in a ring. They differ only at the view's edge."""
    fit, (late, latency, stretch) = coarse.fit, _in_a_ring(coarse)
    if (coarse.is_unexplained or abs(stretch) > NOTABLE) and (far := _beyond_reach(coarse)):
        return far
    if not coarse.learns_latency and fit.pulses.advantage(late, coarse.pulse.attempt) < MARGIN:
        return None
    if abs(stretch) < NOTABLE:  # a latency that a user has given is worth a slight blur
        is_slight = coarse.learns_latency or abs(latency) < fit.period / 4
        return None if is_slight else Mistiming(latency, None)
    rivals, free = (late.offsets, fit.changed(late, stretch=stretch)), coarse.pulse_unknowns
    late, stretched = (fit.times.solved(n, [*free, "latency"], TRIAL_STEPS) for n in rivals)
    odds = fit.times.advantage(late, stretched), fit.times.advantage(stretched, late)
    found = Mistiming(latency, stretch).decided(*odds)
    return None if _is_electronics(coarse, found) else found


def _tried(coarse: CoarseScan, name: str, search: Search, free: list[str]) -> tuple[float, Attempt]:
    fit, held = coarse.fit, coarse.pulse.attempt
    return fit.times.searched(lambda n: fit.changed(held, **{name: n}), search, free, TRIAL_STEPS)


def _again(coarse: CoarseScan, latency: float) -> float:
    """Search on from a latency. What was fitted at the wrong start has held the search back."""
    with suppress(InputError):
        nearer = coarse.of_other(_changed(coarse.whole, latency, 0))
        search = Search(0.0, nearer.fit.period / 8, abs(latency))
        return latency + _tried(nearer, "latency", search, nearer.pulse_unknowns)[0]
    return latency


def _from_one_side(coarse: CoarseScan) -> Mistiming | None:
    """Search a stretch, and then a latency, as both change how the wavefronts curve."""
    fit, pulse, free = coarse.fit, coarse.pulse.attempt, coarse.pulse_unknowns
    stretch, stretched = _tried(coarse, "stretch", STRETCHES, free)
    if abs(stretch) < NOTABLE / 2:
        return None
    stated = fit.times.solved(pulse.offsets, free, TRIAL_STEPS)
    if abs(stretch) < NOTABLE and fit.times.advantage(stretched, stated) < MARGIN * NEEDED:
        return None
    stretch, stretched = _tried(coarse, "stretch", Search(stretch, NOTABLE / 2, LEEWAY), free)
    away = np.linalg.norm(
        centres(fit.scanner.grid) - coarse.whole.detectors.positions.mean(0), axis=-1
    )
    time = np.average(away, weights=fit.image(pulse) ** 2 + 1e-30) / fit.scanner.medium.speed
    # A latency bends a wavefront as much as a stretch of half its share of the travel time.
    latency, late = _tried(
        coarse, "latency", Search(2 * stretch * time, NOTABLE * time, time), free
    )
    best = cheapest([late, stretched])
    advantage = fit.times.advantage(best, stated)
    if advantage < NEEDED or best.explained < LEAST_EXPLAINED or abs(latency) >= time:
        return None
    odds = fit.times.advantage(late, stretched), fit.times.advantage(stretched, late)
    found = Mistiming(latency, stretch, advantage > MARGIN * NEEDED).decided(*odds)
    # No tissue has such a speed, and a layer alone gains from any shorter line.
    if abs(stretch) >= LEEWAY and not (found.is_sure and found.latency is None):
        if fit.times.advantage(late, stated) < NEEDED:
            return None
        found = Mistiming(latency, None, found.is_sure)
    may_be_speed = found.is_sure and (found.stretch or 0) > 2 * NOTABLE
    if _is_electronics(coarse, found) and not may_be_speed:
        return None
    return found if found.stretch is not None else found._replace(latency=_again(coarse, latency))


def mistiming(coarse: CoarseScan) -> Mistiming | None:
    """Find better travel times, unless the detectors are few, or see a volume from one side."""
    detectors = coarse.whole.detectors
    if detectors.are_few or (coarse.whole.is_volume and not detectors.surround):
        return None
    return (_from_all_sides if detectors.surround else _from_one_side)(coarse)


def _changed(scan: Scan, latency: float, stretch: float) -> Scan:
    timing = replace(scan.timing, t0=float(f"{scan.timing.t0 - latency:.3g}"))
    if latency:
        scan = replace(scan, timing=timing, origins=scan.origins | {"t0": ESTIMATED})
    if not stretch:
        return scan
    medium = replace(scan.medium, sound_speed=float(round(scan.medium.speed / (1 + stretch))))
    return replace(scan, medium=medium, origins=scan.origins | {"sound_speed": ESTIMATED})


def _exact_misfit(coarse: CoarseScan, scan: Scan, latency: float, stretch: float) -> float:
    """The exact operator's squared residual, for a small even line or plane. Otherwise 1."""
    if not scan.medium.uniform or scan.example.size > EXACT_SAMPLES:
        return 1.0
    changed = _changed(scan, latency, stretch)
    trial = ideal_trial("accurate", changed, coarse.cleaned.options, coarse.device)
    return fit.residual**2 if trial and (fit := first_fit(trial)) else 1.0


def ideal_mistiming(ideal: CoarseScan, is_suspicious: bool) -> Mistiming | None:
    """As `mistiming`, with the exact operator as a judge.

    In little noise it shows smaller mistakes, and places a start more closely. It can also veto:
    near a short line, coarse pixels lean to a slower medium.
    """
    scan, misfit = ideal.whole, cache(partial(_exact_misfit, ideal, ideal.whole))
    crossing = scan.detectors.pitch / scan.medium.speed

    def start_near(first: float) -> float:
        return Search(first, 0.7 * crossing, abs(first) + 8 * crossing).least(
            lambda n: misfit(n, 0)
        )

    def best_stretch() -> float:
        return Search(0.0, NOTABLE, LEEWAY).least(lambda n: misfit(0, n))

    if found := mistiming(ideal):
        ways = {(found.latency or 0.0, 0.0), (0.0, found.stretch or 0.0)} - {(0.0, 0.0)}
        if any(misfit(*way) < NEEDED * misfit(0, 0) for way in ways):
            found = found._replace(latency=found.latency and start_near(found.latency))
            if found.stretch is None and misfit(0, best_stretch()) < misfit(found.latency, 0):
                return found._replace(stretch=best_stretch())
            return found
    if not is_suspicious:
        return None
    latency, stretch = start_near(0.0), best_stretch()
    if misfit(0, 0) <= MARGIN * min(misfit(latency, 0), misfit(0, stretch)):
        return None
    # Any later start frees the first rows, which makes a dip on the way to the true one.
    farther = crossing * np.array([-2, -3, -5, -8])
    latency = start_near(min(latency, *farther, key=lambda n: misfit(n, 0)))
    late, stretched = misfit(latency, 0), misfit(0, stretch)
    is_slight = abs(latency) < crossing / 2 if late < stretched else abs(stretch) < NOTABLE
    found = Mistiming(latency, stretch).decided(stretched / late, late / stretched)
    return None if is_slight else found


def with_best_speed(coarse: CoarseScan) -> Scan:
    """The scan with the one sound speed that focuses it best, for `--sound-speed auto`."""
    scan = coarse.whole
    if scan.detectors.surround:
        best, _, stretch = _in_a_ring(coarse)
    else:
        # A pulse that is learned at a wrong speed makes up for it, so the envelope guesses first.
        stretch = max(np.arange(-LEEWAY, LEEWAY, NOTABLE / 4), key=coarse.fit.sharpness)
        coarse = coarse.in_medium(scan.medium.speed / (1 + stretch))
        fit, free = coarse.fit, coarse.pulse_unknowns
        more, best = _tried(coarse, "stretch", STRETCHES, free)
        # Freeing a pulse that is right already can leave it a little worse.
        start = coarse.pulse.attempt.offsets
        held = cheapest(fit.times.solved(start, names, TRIAL_STEPS) for names in (free, []))
        stretch += more * (1 + stretch) * (fit.times.advantage(best, held) > NEEDED)
        misfit = cache(partial(_exact_misfit, coarse, scan, 0.0))
        if misfit(stretch) < best.objective:  # ideal detectors do better than the learned ones
            stretch = Search(stretch, NOTABLE / 2, LEEWAY).least(misfit)
    found = _changed(scan, 0.0, stretch)
    if abs(stretch) >= LEEWAY or best.explained < LEAST_EXPLAINED:
        log.warning(
            f"warning: no sound speed gives a distinct focus, so {found.medium.speed:.0f} m/s is a "
            "guess. Give the value with --sound-speed."
        )
    return found


def retimed(scan: Scan, found: Mistiming | None, may_change: bool = True) -> tuple[Scan, list[str]]:
    """Put what is found in place of an assumed value, or return a doubt of a stated one."""
    if found is None or (scan.medium.shape and found.stretch is not None):
        return scan, []
    better = _changed(scan, found.latency or 0, found.stretch or 0)
    start, speed, stated = better.timing.t0, better.medium.speed, scan.medium.speed
    if not found.is_sure and None in (found.latency, found.stretch):
        flag = f"--t0 {start:g}" if found.stretch is None else f"--sound-speed {speed:g}"
        return scan, [
            "other travel times explain the data somewhat better. Compare this image with that of "
            f"{flag}, and check the detectors and their order."
        ]
    if found.stretch is None:
        if not may_change or scan.origins["t0"] != ASSUMED:
            return scan, [f"another start explains the data clearly better: give --t0 {start:g}."]
        return better, []
    how = "clearly" if found.is_sure else "somewhat"
    doubt = f"a sound speed of about {speed:g} m/s explains the data {how} better than {stated:g}"
    ring = scan.detectors.circle if scan.detectors.surround else None
    radius = f"A radius of {(1 + found.stretch) * ring[1] * 1e3:.4g} mm" if ring else ""
    if found.latency is not None:
        return scan, [
            f"{doubt} m/s, and so does a record that starts at {start:g} s."
            + f" {radius} would too." * bool(ring)
            + " The data cannot tell which is right: check --sound-speed and --t0. A body in water "
            "may also need --sound-speed body."
        ]
    if may_change and scan.origins["sound_speed"] == ASSUMED:
        return better, []
    doubt += f" m/s. Give --sound-speed {speed:g} or auto"
    if not scan.is_volume:
        doubt += f"; or --sound-speed body, if {stated:g} m/s is right for the water around a body"
    if may_change and ring:
        doubt += f". {radius} explains them just as well, and this image takes that"
        if not 1350 <= speed <= 1700:  # from fat to skin
            doubt = f"the ring is out of focus. {radius} is sharp, and this image takes that"
        positions = ring[0] + (1 + found.stretch) * (scan.detectors.positions - ring[0])
        scan = replace(scan, detectors=Detectors(positions))
    return scan, [f"{doubt}."]


def rechecked(coarse: CoarseScan, found: Mistiming) -> list[str]:
    """The doubts from one side, once the trial has been repeated with sources beside the view."""
    if not (again := mistiming(coarse.wider(coarse.view.size[0] / 3))):
        other = "But with sources beside the view, such as skin, the stated values do as well"
        doubts = retimed(coarse.whole, found)[1]
        return [f"{doubt} {other}: try a wider --view first." for doubt in doubts]
    return retimed(coarse.whole, found._replace(latency=found.latency or again.latency))[1]
