"""Why an image does not explain its data: short trials of the usual causes."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from opcorr.acoustics.files.scan import Recording
from opcorr.acoustics.instrument import channels
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.evaluation.fit import Fit
from opcorr.io.frames import NAMED_AXES, Frames, Shot
from opcorr.reconstruction.setup import Setup
from opcorr.reconstruction.solving import Solved, first_fit, first_solved, is_disordered

log = logging.getLogger(__name__)

Suspicion = tuple[str, Recording, dict[str, Any]]  # what to advise, and what to change for it
TRIAL_STEPS = 60
MAX_TRIAL_VALUES = 2**20  # in a frame
SETTLED = 0.6  # of what was unexplained: a trial that leaves less has found the cause
MAX_SEARCHED_VALUES = {2: 2**15, 3: 2**17}  # in a frame, by the image's axes; it takes 20 trials
MORE_FREEDOM = 1.5  # times the pixels a sample, or the image's sum: such a trial fits anything
SPEEDS = np.array([-0.14, -0.08, -0.03, 0, 0.03, 0.08, 0.14])  # logarithms of factors
DELAYS = np.array([-8, -4, -2, -0.7, 0, 0.7, 2, 4, 8])  # in the time between detectors
LESS, REFINEMENTS = 0.9, 4  # of the residual; of a searched value
USUAL_CAUSES = "the axes (--axes), the detectors' places and order, --dt, --t0 or --sound-speed"


@contextmanager
def quietly() -> Iterator[None]:
    package = logging.getLogger("opcorr")
    level = package.level
    package.setLevel(logging.ERROR)
    try:
        yield
    finally:
        package.setLevel(level)


def _other_orders(frames: Frames) -> Iterator[tuple[str, ...]]:
    """No trial can tell a plane from its transpose, so its rows are tried before its columns."""
    named = [axis for axis in frames.axes if axis in NAMED_AXES and axis != "wavelength"]
    for order in list(permutations(named))[1:]:
        if "elevation" not in order or order.index("elevation") < order.index("sensor"):
            others = iter(order)
            yield tuple(next(others) if axis in named else axis for axis in frames.axes)


def _other_axes(recording: Recording, options: ReconstructOptions) -> Iterator[Suspicion]:
    frames = recording.frames
    if recording.is_plain or not (recording.axes_assumed or options.axes):  # or the file says
        return
    for axes in _other_orders(frames):
        sizes = dict(zip(axes, frames.entry.shape, strict=True))
        samples, sensors = sizes["time"], sizes["sensor"]
        # Finely sampled times, taken for many sensors, are smooth enough to fit by chance.
        is_fair = samples >= min(sensors, frames.size("time"))
        if is_fair and samples * sensors * sizes.get("elevation", 1) <= MAX_TRIAL_VALUES:
            turned = replace(frames, axes=axes, chosen=[0], gain=1.0, energies=None)
            flag = ",".join(axis for axis in axes if axis in NAMED_AXES)
            flag = flag.replace("sensor", "lateral") if "elevation" in axes else flag
            cause = f"the axes are in another order: give --axes {flag}"
            yield cause, replace(recording, frames=turned), {}


def flaw_of_record(setup: Setup) -> str | None:
    """One that no option can mend. Any trial would then name a false cause."""
    if setup.scan is None:
        return None
    if blank := channels.blank_stretch(setup.scan.example):
        return (
            f"the samples {blank[0]} to {blank[-1]} are zero in every channel, and are taken for "
            "silence. If they were lost, the image is wrong."
        )
    if not channels.has_signal(setup.scan.example):
        return "no signal stands out of the noise, so the image may show nothing else."
    return None


class Finding(NamedTuple):
    """A cause that lets the image explain the data as it would sound ones."""

    residual: float
    advice: str
    changes: Mapping[str, Any]  # of the options

    def __str__(self) -> str:
        return f"It seems that {self.advice} (residual {self.residual:.2f})."


def _freedom(setup: Setup) -> float:
    return setup.model.approximate.image_space.size / int(setup.mask.sum())


@dataclass(frozen=True)
class Diagnosis:
    """`rebuild` makes a set-up as `setup` was made, from another recording or other options."""

    recording: Recording
    options: ReconstructOptions
    setup: Setup
    rebuild: Callable[[Recording, ReconstructOptions], Setup]

    def _short(self, recording: Recording, changes: Mapping[str, Any]) -> Setup:
        short: dict[str, Any] = {"steps": min(self.setup.steps, TRIAL_STEPS), "check": False}
        short |= dict.fromkeys(("accurate_calls", "leave_out"))
        with quietly():
            return self.rebuild(
                recording, self.options.model_copy(update={**short, **self.setup.again, **changes})
            )

    def _solved(self, recording: Recording, changes: Mapping[str, Any]) -> Solved | None:
        try:
            trial = self._short(recording, changes)
            is_fair = _freedom(trial) <= MORE_FREEDOM * _freedom(self.setup)
            return first_solved(trial) if is_fair else None
        except InputError:
            return None

    def _of_shot(self, shot: Shot) -> Recording:
        return replace(self.recording, frames=self.recording.frames.only(shot))

    def _findings(
        self, trials: Iterable[Suspicion], shot: Shot, is_timing: bool = False
    ) -> list[Finding]:
        """The trials are short, and so is the solve that they are compared with."""
        found, present = [], cache(lambda: self._solved(self._of_shot(shot), {}))
        for advice, recording, changes in trials:
            if not ((trial := self._solved(recording, changes)) and trial.fit) or trial.fit.poor:
                continue
            if not ((before := present()) and before.fit):
                continue
            unexplained = before.fit.residual if before.fit.disordered else before.fit.unexplained
            is_better = trial.fit.residual < LESS * before.fit.residual
            # Sources that sound before a late start are free to explain what a filter did.
            growth = np.abs(trial.image).sum() / (np.abs(before.image).sum() or 1.0)
            is_fair = not is_timing or growth < MORE_FREEDOM
            if is_better and is_fair and trial.fit.unexplained < SETTLED * unexplained:
                found.append(Finding(trial.fit.residual, advice, changes))
        return found

    def _least(self, shot: Shot, key: str, values: np.ndarray, is_wide: bool) -> float | None:
        """The value of an option that leaves the least residual. The middle one is the present."""
        from scipy.optimize import minimize_scalar

        @cache
        def residual(value: float) -> float:
            trial = self._solved(self._of_shot(shot), {key: value})
            return trial.fit.residual if trial and trial.fit else 1.0

        middle = len(values) // 2
        nearby = min(map(residual, values[[middle - 1, middle + 1]]))
        if not is_wide and nearby >= residual(values[middle]):
            return None
        at = int(np.argmin(list(map(residual, values))))
        bounds = values[max(0, at - 1)], values[min(at + 1, len(values) - 1)]
        limits = {"maxiter": REFINEMENTS, "xatol": 1e-3 * np.ptp(values)}
        refined = minimize_scalar(residual, bounds=bounds, method="bounded", options=limits).x
        return float(min(refined, values[at], key=residual))

    def instrument_faults(self, shot: Shot) -> list[Finding]:
        """Causes of the kind that a scanner's operator allows for."""
        if self.setup.fits_instrument:
            return []
        recording, negated, scan = self._of_shot(shot), self.options.negate, self.setup.scan
        advice = f"the polarity is inverted: {'leave out' if negated else 'give'} --negate"
        trials: list[Suspicion] = [(advice, recording, {"negate": not negated})]
        if scan and (end := channels.spike_end(self.setup.frames.read(shot), scan.timing)):
            advice = f"a spike opens the record: give --mute {end:.3g}"
            trials.append((advice, recording, {"mute": end}))
        return self._findings(trials, shot)

    def mistimings(self, shot: Shot, fit: Fit) -> list[Finding]:
        """Another start, or another speed. A scanner's route has trials of its own."""
        scan, recording, trials = self.setup.scan, self._of_shot(shot), list[Suspicion]()
        if not scan or self.setup.fits_instrument:
            return []
        is_slow = scan.is_volume and not (scan.medium.uniform and scan.detectors.plane_pitch)
        if is_slow or self.setup.mask.size > MAX_SEARCHED_VALUES[scan.detectors.rank]:
            return []
        timing, speed = scan.timing, scan.medium.speed
        starts = timing.t0 + DELAYS * min(scan.neighbour_lag, 3) * timing.dt
        if (t0 := self._least(shot, "t0", starts, fit.poor)) is not None:
            t0 = float(f"{t0:.3g}")
            trials.append(
                (f"the record starts at another time: give --t0 {t0:g}", recording, {"t0": t0})
            )
        speeds = speed * np.exp(SPEEDS)
        if not scan.medium.shape and (other := self._least(shot, "sound_speed", speeds, fit.poor)):
            advice = f"the sound speed is not {speed:g} m/s: give --sound-speed {other:.0f}"
            trials.append((advice, recording, {"sound_speed": float(round(other))}))
        return self._findings(trials, shot, is_timing=True)

    def misreading(self, shot: Shot) -> str | None:
        scan, recording = self.setup.scan, self._of_shot(shot)
        if swapped := self._findings(_other_axes(recording, self.options), shot):
            return str(min(swapped, key=lambda finding: finding.residual))
        if scan and is_disordered(scan, self.setup.frames.read(shot)):
            return "The channels seem to be out of order: neighbours differ, while others match."
        return None

    def cause(self, shot: Shot, fit: Fit) -> str | None:
        """The cheaper trials come first."""
        found = self.instrument_faults(shot) if fit.poor else []
        if not found and fit.poor and (misreading := self.misreading(shot)):
            return misreading
        found = found or self.mistimings(shot, fit)
        return str(min(found, key=lambda finding: finding.residual)) if found else None

    def _usual_causes(self) -> str:
        causes = [USUAL_CAUSES if self.setup.scan else "the order of the axes, or another operator"]
        if self.options.weight is not None or self.options.steps:
            causes.append("too large a --lambda or too few --steps")
        if self.setup.fits_instrument:
            causes.append("sources outside --view")
        elif self.setup.scan:
            causes.append("a real instrument's band and phase, which --operator scanner allows for")
        return f"No trial found the cause. Check: {'; '.join(causes)}."

    def warn_of(self, fits: dict[Shot, Fit]) -> list[Shot]:
        """Warn of the frames that their images do not explain, and return them."""
        if self.setup.second_opinion:
            other = self._short(self.recording, self.setup.second_opinion)
            first = next((n for n, fit in fits.items() if fit.residual), next(iter(fits)))
            if (fit := first_fit(other)) and fit.doubtful:
                options = self.options.model_copy(update=self.setup.second_opinion)
                return replace(self, options=options, setup=other).warn_of(fits | {first: fit})
        # A solve that the user has cut short, or smoothed, stays above the noise by itself.
        if self.options.weight is not None or self.options.steps or self.options.l1:
            fits = {shot: replace(fit, is_strict=False) for shot, fit in fits.items()}
        worst = {shot: fit for shot, fit in fits.items() if fit.poor}
        suspects = worst or {shot: fit for shot, fit in fits.items() if fit.suspicious}
        if not suspects:
            return []
        shot, fit = next(iter(suspects.items()))
        if not (cause := self.cause(shot, fit)):
            if not (suspects := {shot: fit for shot, fit in fits.items() if fit.doubtful}):
                if worst:
                    log.info("that is well above the noise, but within this operator's known error")
                return []
            shot, fit = next(iter(suspects.items()))
        where = f" in {len(suspects)} frame(s), first in {self.setup.frames.name(shot)}"
        log.warning(
            "warning: the image does not explain the data%s: the residual is %.2f, where noise "
            "alone would leave %.2f. %s",
            where if len(fits) > 1 else "",
            fit.residual,
            fit.noise,
            cause or self._usual_causes(),
        )
        return list(suspects)
