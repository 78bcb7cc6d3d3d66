"""Learning an instrument's pulse: the simplest one that the data do not clearly rule out."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d

from opcorr.acoustics.instrument.fit import STEPS, ScannerFit
from opcorr.calibration.brief import Attempt, cheapest
from opcorr.config.options import InstrumentOptions

MARGIN = 1.15  # the advantage that a richer model needs
ALIKE = 0.8  # the correlation from which two images are the same answer
LEAST_EXPLAINED = 0.03  # of the left-out detectors' energy, for anything to be in focus
WELL_EXPLAINED = 0.9  # the same, with the noise

Finer = Callable[[], ScannerFit | None]  # the same fit on the whole band, if that is affordable


class Pulse(NamedTuple):
    attempt: Attempt
    rivals: list[Attempt]


def _polarities(slope: float) -> list[float]:
    """The phase of an ideal wave with that slope, and of its negative."""
    return [math.pi * slope / 2, math.pi * slope / 2 - math.pi]


def first_focus(fit: ScannerFit, phase: float | None) -> dict[str, Any]:
    """Find the latency and low cut at which opposite views agree. A large latency must earn it."""
    start, latencies, turns = fit.offsets(phase=phase or 0), fit.latencies(), phase is None
    gains, phases = fit.first_steps(start, latencies, turns)
    # A round outline also focuses at a wrong latency, to a point. So several peaks are tried.
    peaks = np.flatnonzero((gains >= np.roll(gains, 1)) & (gains >= np.roll(gains, -1)))
    free, corners = ["latency", *["phase", "corner"] * turns], {0.0, fit.first_corner / 2 * turns}

    def tried(at: np.intp) -> Attempt:
        start = fit.offsets(latency=latencies[at], phase=(phase or 0) + phases[at], lead=1)
        return cheapest(
            fit.pulses.solved(fit.offsets(start, corner=n), free, STEPS) for n in corners
        )

    # Behind a low cut, a first step shows only the edges of a large object, and in a wrong phase.
    usual = _polarities(fit.scanner.instrument.slope) if turns else [phase]
    starts = (fit.offsets(phase=n, corner=fit.first_corner * turns, lead=1) for n in usual)
    plain = cheapest(fit.pulses.solved(start, free, STEPS) for start in starts)
    others = list(map(tried, peaks[np.argsort(-gains[peaks])[:3]]))
    near = [n for n in others if abs(fit.values(n.offsets)["latency"]) < fit.period / 3]
    # In measured data, much of the objective is low frequencies, which fit at any latency.
    best = fit.pulses.simplest([cheapest([plain, *near]), cheapest(others)], math.sqrt(MARGIN))
    # A low cut can also excuse much that is wrong, so it counts only if little is left.
    names = ["latency", *["corner"] * bool(best.explained + fit.pulses.noise > WELL_EXPLAINED)]
    return {name: fit.values(best.offsets)[name] for name in names}


def _directivity(fit: ScannerFit, attempt: Attempt, free: list[str]) -> int:
    detectors, view = fit.scanner.detectors, fit.scanner.grid.view
    rays = view.corners[:, None] - detectors.positions
    ahead = (rays * detectors.facing(view.centre)).sum(axis=2) / np.linalg.norm(rays, axis=2)
    if ahead.min() > math.cos(math.radians(30)):  # it shows only at oblique incidence
        return 0

    @cache
    def tried(power: int) -> Attempt:
        offsets = fit.changed(attempt, directivity=power)
        return fit.times.solved(offsets, free, STEPS, attempt.images)

    power = 0
    while power < 6 and fit.times.advantage(tried(power + 2), tried(power)) > 1:
        power += 2
    return power if fit.times.advantage(tried(power), tried(0)) > MARGIN else 0


def _starts(fit: ScannerFit, given: InstrumentOptions, slopes: list[float]) -> list[dict[str, Any]]:
    """The ideal wave in either polarity, through a low cut that leads in phase or does not."""
    if (phase := given.phase) is not None:
        slope = min(slopes, key=lambda n: abs(math.sin(math.radians(phase - 90 * n))))
        return [{"phase": math.radians(phase), "slope": slope}]
    if fit.has_response:  # it may hold any phase, and a lead of its own
        return [{"phase": math.pi * n, "slope": np.mean(slopes), "lead": 1} for n in (0.5, -0.5)]
    phases = _polarities(slopes[0])
    return [{"phase": phase, "slope": slopes[0], "lead": n} for phase in phases for n in (0, 1)]


def _better_side(fit: ScannerFit, sides: list[Attempt], finer: Finer) -> Attempt:
    """Pick a polarity. A low cut's lead can pass for an inversion, except at the band's top."""
    best, *others = sorted(sides, key=lambda side: side.cost)
    is_tied = others and fit.pulses.advantage(best, others[0]) < math.sqrt(MARGIN)
    if not (is_tied and (whole := finer())):
        return best

    def cost(side: Attempt) -> float:
        offsets = whole.offsets(**fit.values(side.offsets))
        return whole.times.solved(offsets, ["corner"], STEPS).cost

    return min(sides, key=cost)


def learned_pulse(
    fit: ScannerFit, given: InstrumentOptions, start: Tensor, latency: bool, finer: Finer
) -> Pulse:
    """Fit an ideal wave, that of a sheet of sources in 3D, or else a pulse of any phase.

    The slope sets the image's unit, and the directivity its brightness with depth. Neither must
    flip between scans, so the usual value of each stays unless it is ruled out.
    """
    solved, usual = fit.pulses.solved, (len(fit.scanner.grid.shape) - 1) / 2
    slopes = sorted({usual, 1.0}) if given.slope is None else [given.slope]
    has_cut = given.band is None or given.phase is None
    free = ["corner"] * has_cut + ["latency"] * latency
    corner = max(fit.first_corner, fit.values(start)["corner"])
    start = fit.offsets(start, corner=corner * has_cut)
    starts = [fit.offsets(start, **values) for values in _starts(fit, given, slopes)]
    waves = [solved(offsets, free, STEPS) for offsets in starts]
    if given.directivity is None and (power := _directivity(fit, cheapest(waves), free)):
        waves = [solved(fit.offsets(each, directivity=power), free, STEPS) for each in starts]
    if given.phase is not None:
        return Pulse(_unbiased(fit, waves[0], free), [])
    sides = waves if fit.has_response else [cheapest(waves[:2]), cheapest(waves[2:])]
    sides = [side for side in sides if fit.pulses.advantage(cheapest(sides), side) < MARGIN**3]
    simple, slope = list[Attempt](), np.mean(slopes)
    if not fit.has_response:
        wave = _better_side(fit, sides, finer)
        simple = [solved(wave.offsets, free, STEPS // 2, wave.images)]
        if len(slopes) > 1:
            sheets = [_as_sheet(fit, side, free) for side in sides]
            sides = list(map(cheapest, zip(sides, sheets, strict=True)))
            simple = [fit.pulses.simplest([*simple, cheapest(sheets)], MARGIN)]
        # Real sources are neither thin nor endless beside the plane, so their slope lies between.
        # But from one side that cannot be told from a phase.
        slope = slope if fit.operator.radius else fit.values(simple[0].offsets)["slope"]
    any_phase = [*free, "phase", "damping"]
    turned = [
        solved(fit.offsets(n.offsets, slope=slope), any_phase, STEPS, n.images) for n in sides
    ]
    if (chosen := fit.pulses.simplest([*simple, best := cheapest(turned)], MARGIN)) is best:
        bent = solved(best.offsets, [*any_phase, "bends"], STEPS, best.images)
        return Pulse(cheapest([best, bent]), turned)
    return Pulse(_unbiased(fit, chosen, free), turned)


def _unbiased(fit: ScannerFit, attempt: Attempt, free: list[str]) -> Attempt:
    """Refit under the weak prior. The strong one drops faint parts, which looks like a low cut."""
    gentler = fit.times.solved(attempt.offsets, free, STEPS // 2, attempt.images)
    return replace(attempt, offsets=gentler.offsets)


def _as_sheet(fit: ScannerFit, wave: Attempt, free: list[str]) -> Attempt:
    """Refit a wave as a sheet of sources, whose steeper slope takes over half of the low cut."""
    values = fit.values(wave.offsets)
    sheet = {"phase": values["phase"] + math.pi / 4, "corner": values["corner"] / 2, "slope": 1.0}
    return fit.pulses.solved(fit.offsets(wave.offsets, **sheet), free, STEPS, wave.images)


def _likeness(one: Attempt, other: Attempt) -> float:
    """The images' correlation, blurred: a turn of phase also moves edges a little."""
    images = torch.cat([one.images, other.images])
    pool = avg_pool2d if images.ndim == 3 else avg_pool3d
    return float(torch.corrcoef(pool(pool(images, 5, 1, 2), 5, 1, 2).flatten(1))[0, 1])


def doubts_of(fit: ScannerFit, pulse: Pulse) -> list[str]:
    if (explained := pulse.attempt.explained) < LEAST_EXPLAINED:
        return [
            f"nothing comes into focus (the image explains {max(explained, 0):.0%} of left-out "
            "detectors), so the phase and the image are in doubt. Check --axes, the detectors "
            "and their order, --dt, --t0, --sound-speed and --view."
        ]
    noise, best = fit.pulses.noise, cheapest([pulse.attempt, *pulse.rivals])
    for rival in pulse.rivals:
        is_close = rival.cost - noise < MARGIN * (best.cost - noise)
        if is_close and _likeness(rival, pulse.attempt) < ALIKE:
            phase = fit.instrument(rival.offsets).phase
            return [
                "the data do not decide the phase or polarity: another image explains them about "
                f"as well. Compare this one with that of --phase {phase:g}."
            ]
    return []
