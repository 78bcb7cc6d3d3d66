"""Freeing the sound speed in a body: `--sound-speed body` and `map`, and whether one is needed."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from opcorr.acoustics.instrument.body import DETAIL, Outline, centres
from opcorr.acoustics.instrument.fit import STEPS, ScannerFit
from opcorr.acoustics.instrument.pulse import MARGIN
from opcorr.acoustics.waves.adjustable import LEEWAY, map_grid
from opcorr.calibration.brief import Attempt, Search
from opcorr.reconstruction.coarse import DETECTORS, CoarseScan
from opcorr.reconstruction.timing import NOTABLE

# The band opens in three stages, so that no cycle is skipped: its share, the map's pace, and steps.
# A warp takes long to undo, as the image has to follow. That is cheapest on the middle one.
STAGES = ((0.3, 0.064, 60), (0.55, 0.045, 180), (1.0, 0.026, 60))
FINE = 1.2e7  # pairs of pixel and detector, on the whole band
# The advantage from which a richer medium is kept, and from which a brief map is advised.
TO_KEEP, TO_ADVISE = 1.08, 1.4
MOST_WARP = 3.0  # times the blur that a map takes away


class Medium(NamedTuple):
    """An outline, and the values of all unknowns that go with it."""

    outline: Outline
    values: dict[str, Any]

    @property
    def slowness(self) -> np.ndarray:
        values = {name: torch.as_tensor(self.values[name]) for name in self.outline.unknowns}
        return self.outline.slowness(values).numpy()

    def changed(self, **values: Any) -> "Medium":
        return Medium(self.outline, self.values | values)

    def with_excess(self, excess: float) -> "Medium":
        """The same outline with one slowness inside, and no detail."""
        none = {name: unknown.value for name, unknown in self.outline.unknowns.items()}
        return self.changed(**none | {"excess": excess})


@dataclass(frozen=True)
class LearnedSpeed:
    """A scan in the medium that was learned from it. Its maps fill the view."""

    coarse: CoarseScan  # in that medium
    determined: np.ndarray
    notes: list[str]
    doubts: list[str]


def _in_medium(water: CoarseScan, medium: Medium) -> CoarseScan:
    speeds = water.cleaned.scan.medium.speed / medium.slowness
    return water.in_medium(medium.outline.cells.resampled(speeds, water.sources))


def _outlines(water: CoarseScan, fit: ScannerFit, attempt: Attempt) -> list[Outline]:
    """Draw the outline around an image, or from one side some shapes of skin before it."""
    attempt = fit.times.solved(attempt.offsets, [], STEPS // 2, attempt.images)  # skin is faint
    cells, detectors = map_grid(water.sources), fit.scanner.detectors
    lateral, depth = detectors.positions.mean(0) - cells.view.centre
    sides = [np.arctan2(depth, lateral) + np.radians(np.linspace(-n, n, 7)) for n in (20, 0, 45)]
    sides = [np.radians(np.arange(0, 360, 10))] if detectors.surround else sides
    return [Outline.around(fit.image(attempt), fit.scanner.grid, cells, n) for n in sides]


def _waters(water: CoarseScan) -> list[Medium]:
    """Plain water in each outline of its image, with the instrument that was learned there."""
    fit, attempt = water.fit, water.pulse.attempt
    outlines = _outlines(water, fit, attempt)
    return [Medium(outline, fit.values(attempt.offsets)).with_excess(0.0) for outline in outlines]


def _fit(water: CoarseScan, outline: Outline, share: float) -> ScannerFit:
    return water.fit_on(round(3 * DETECTORS * share), FINE, share, outline)


def _free(water: CoarseScan) -> list[str]:
    """The instrument's unknowns that could stand in for a medium."""
    return ["phase"] * water.learns_phase + ["latency"] * water.learns_latency


def _under_skin(water: CoarseScan, medium: Medium) -> tuple[float, Medium]:
    """Search the body's speed from one side, where it trades against depth. Also its objective."""
    fit = water.fit_on(DETECTORS, FINE / 3, 1.0, medium.outline)
    start, search = fit.offsets(**medium.values), Search(0.0, NOTABLE, LEEWAY)
    excess, best = fit.bodies.searched(
        lambda n: fit.offsets(start, excess=n), search, _free(water), STEPS
    )
    return best.objective, medium.with_excess(excess * (abs(excess) > NOTABLE))


def _in_focus(water: CoarseScan, medium: Medium, turns: bool = False) -> Medium:
    """Find the body's speed at which opposite views agree, by the solver's first step."""
    fit = _fit(water, medium.outline, STAGES[1][0])

    def gain(excess: float) -> float:
        offsets = fit.offsets(**medium.changed(excess=excess).values)
        return float(fit.first_steps(offsets, np.zeros(1), turns)[0][0])

    return medium.changed(excess=max(np.linspace(-LEEWAY, LEEWAY, 29), key=gain))


def _in_a_ring(water: CoarseScan, medium: Medium) -> Medium:
    """Learn the pulse and the outline again. Those found in water have stood in for the body."""
    fit = _fit(water, medium.outline, STAGES[1][0])
    excess = _in_focus(water, medium.changed(latency=0.0), water.learns_phase).values["excess"]
    pulse = water.pulse_from(fit, fit.offsets(excess=excess), water.learns_latency).attempt
    return Medium(_outlines(water, fit, pulse)[0], fit.values(pulse.offsets))


class _Stage(NamedTuple):
    medium: Medium
    fit: ScannerFit
    attempt: Attempt


def _stage(
    water: CoarseScan, medium: Medium, stage: int, free: list[str], arrays: list[str]
) -> _Stage:
    share, pace, steps = STAGES[stage]
    fit = _fit(water, medium.outline, share)
    found = fit.times.solved(fit.offsets(**medium.values), free, steps, None, arrays, pace)
    is_redrawn = share < 1 and fit.scanner.detectors.surround
    outline = _outlines(water, fit, found)[0] if is_redrawn else medium.outline
    return _Stage(Medium(outline, fit.values(found.offsets)), fit, found)


def _learned(water: CoarseScan, first: Medium, arrays: list[str]) -> _Stage:
    """Fit through all stages. A latency trades with the body's speed, so it has to earn a place."""

    @cache
    def rough(latency: float) -> _Stage:
        medium = first.changed(latency=latency)
        medium = _in_focus(water, medium) if water.whole.detectors.surround else medium
        return _stage(water, _stage(water, medium, 0, [], arrays).medium, 1, [], arrays)

    latency, fit = 0.0, rough(0.0).fit
    if water.learns_latency:  # electronics can only delay
        search = Search(0.0, fit.period / 4, 2 * fit.period)
        latency = max(search.least(lambda n: rough(max(n, 0.0)).attempt.objective), 0.0)
    is_late = bool(fit.times.advantage(rough(latency).attempt, rough(0.0).attempt) > MARGIN)
    better = _in_medium(water, medium := rough(latency * is_late).medium)
    start = better.fit.offsets(latency=latency * is_late)
    pulse = better.fit.values(better.pulse_from(better.fit, start, water.learns_latency)[0].offsets)
    medium = medium.changed(**pulse | {"latency": pulse["latency"] * is_late})
    return _stage(water, medium, -1, ["phase"] * water.learns_phase + ["latency"] * is_late, arrays)


def _warp_and_blur(fit: ScannerFit, one: Attempt, other: Attempt) -> np.ndarray:
    """Split the change in the sources' paths, in m, into what a shift explains and the rest."""
    ours, theirs = (fit.operator.delays(attempt.offsets) for attempt in (one, other))
    every, grid = np.s_[:: ours.stride, :: ours.stride], fit.scanner.grid
    energy, points = fit.image(one)[every].ravel().astype(float) ** 2 + 1e-300, centres(grid)[every]
    rays = points.reshape(-1, 1, 2) - fit.scanner.detectors.positions
    lengths = np.linalg.norm(rays, axis=2, keepdims=True).clip(min=grid.pixel)
    change = (ours.table - theirs.table)[:, : points.shape[0], : points.shape[1]].flatten(1).T
    paths = lengths * change.numpy(force=True)[..., None]
    moved = rays / lengths @ (np.linalg.pinv(rays / lengths) @ paths)
    squares = np.mean(np.square([moved, paths - moved]), axis=(2, 3))
    return np.sqrt(np.average(squares, axis=1, weights=energy))


def _determined(outline: Outline, water: CoarseScan) -> np.ndarray:
    """Mark the body's cells that no third of a turn fails to see: only there is speed no shift."""
    rays = water.cleaned.scan.detectors.positions - centres(outline.cells)[:, :, None]
    angles = np.sort(np.arctan2(rays[..., 1], rays[..., 0])) / (2 * np.pi)
    gaps = np.diff(angles, append=angles[..., :1] + 1).max(axis=-1)
    return np.asarray((gaps <= 1 / 3) * outline.inside.numpy())


def _judged(water: CoarseScan, fit: ScannerFit, media: dict[str, Medium]) -> tuple[str, list[str]]:
    """The simplest medium that no richer one clearly beats, and notes on each comparison."""
    attempts = {
        n: fit.bodies.solved(fit.offsets(**m.values), _free(water), STEPS) for n, m in media.items()
    }
    best, *richer = media
    notes = []
    for name in richer:
        ours, theirs = attempts[name], attempts[best]
        share = (ours.score / (theirs.score or 1.0)) ** 2
        note = f"{name} leaves {share:.0%} of the error on left-out detectors that {best} leaves"
        is_better = fit.bodies.advantage(ours, theirs) > TO_KEEP
        if name == "a map":  # no data can show a warp
            warp, blur = 1e3 * _warp_and_blur(fit, ours, theirs)
            note += f"; it takes away a blur of {blur:.2g} mm, and moves sources by {warp:.2g} mm"
            is_better &= warp <= MOST_WARP * blur
        notes.append(note)
        best = name if is_better else best
    return best, [*notes, f"{best} is kept"]


def learn_speed(water: CoarseScan, wants_map: bool) -> LearnedSpeed:
    """Fit a body with one speed, and perhaps a map, and keep the simplest that the data allow."""
    speed, waters = water.cleaned.scan.medium.speed, _waters(water)
    if surround := water.whole.detectors.surround:
        body = _in_a_ring(water, waters[0])
    else:
        body = min((_under_skin(water, medium) for medium in waters), key=lambda n: n[0])[1]
    maps, fit = dict[str, Medium](), None
    if wants_map:
        maps["a map"], fit, _ = _learned(water, body, ["excess", *DETAIL])
        mean = (maps["a map"].slowness - 1).sum() / float(maps["a map"].outline.inside.sum())
        if surround:  # the map's fit also improves the outline, which may be all of its gain
            body = _stage(water, maps["a map"].with_excess(mean), -1, _free(water), ["excess"])[0]
    elif surround:
        body, fit, _ = _learned(water, body, ["excess"])
    inside = f"{speed / (1 + body.values['excess']):.0f} m/s in the body"
    media = {f"{speed:g} m/s throughout": waters[0], inside: body, **maps}
    name, notes = _judged(water, fit or _fit(water, body.outline, 1.0), media)
    kept = media[name]
    if kept is waters[0]:
        return LearnedSpeed(water, np.zeros(kept.outline.cells.shape), notes, [])
    coarse, determined = _in_medium(water, kept), _determined(kept.outline, water)
    notes.append(
        f"views from opposite sides determine the speed in "
        f"{determined.sum() / float(kept.outline.inside.sum()):.0%} of the body. It serves to "
        "sharpen the image, and is no measurement of tissue"
    )
    if coarse.learns_latency:
        notes.append(
            "the estimated latency can stand in for some of the body's speed, which would change "
            "the image's size. --instrument or --latency rules that out"
        )
    doubt = (
        "the body's sound speed lies at the end of the range that is tried, so it and the "
        f"image are in doubt. Check that {speed:g} m/s is right for the water."
    )
    doubts = [doubt] * bool(abs(kept.values["excess"]) >= LEEWAY)
    return LearnedSpeed(coarse, kept.outline.cells.resampled(determined, water.view), notes, doubts)


def needs_a_map(water: CoarseScan) -> bool:
    """Whether a brief fit of a map, on the lower part of the band, clearly beats one speed."""
    medium, (share, pace, _) = _waters(water)[0], STAGES[1]
    fit = water.fit_on(DETECTORS, FINE / 3, share, medium.outline)
    start, free = fit.offsets(**medium.values), _free(water)
    plain = fit.times.solved(start, free, STEPS)
    mapped = fit.times.solved(start, free, STEPS, None, ["excess", *DETAIL], 2 * pace)
    return fit.times.advantage(mapped, plain) > TO_ADVISE
