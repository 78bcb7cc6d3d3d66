"""Why an image does not explain its data: short trials of the usual causes."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np

from opcorr.acoustics.files.scan import Recording
from opcorr.acoustics.instrument import channels
from opcorr.config.options import ReconstructOptions
from opcorr.errors import InputError
from opcorr.evaluation.fit import Fit
from opcorr.io.frames import AXES, Shot
from opcorr.reconstruction.setup import Setup
from opcorr.reconstruction.solving import first_fit

log = logging.getLogger(__name__)

Suspicion = tuple[str, Recording, dict[str, Any]]  # what to advise, and what to change for it
TRIAL_STEPS = 60
MAX_TRIAL_VALUES = 2**20  # in a frame
SETTLED = 0.6  # of what was unexplained: a trial that leaves less has found the cause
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


def _other_axes(recording: Recording) -> Iterator[Suspicion]:
    frames = recording.frames
    if recording.is_plain or not frames.series:  # a scanner's format fixes them
        return
    named = [axis for axis in frames.axes if axis in AXES and axis != "wavelength"]
    for order in list(permutations(named))[1:]:
        others = iter(order)
        axes = tuple(next(others) if axis in named else axis for axis in frames.axes)
        if (
            np.prod([frames.entry.shape[axes.index(a)] for a in ("time", "sensor")])
            <= MAX_TRIAL_VALUES
        ):
            turned = replace(frames, axes=axes, chosen=[0], gain=1.0, energies=None)
            flag = ",".join(axis for axis in axes if axis in AXES)
            yield (
                f"the axes are in another order: give --axes {flag}",
                replace(recording, frames=turned),
                {},
            )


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

    def _fit(self, recording: Recording, changes: Mapping[str, Any]) -> Fit | None:
        try:
            return first_fit(self._short(recording, changes))
        except InputError:
            return None

    def _of_shot(self, shot: Shot) -> Recording:
        return replace(self.recording, frames=self.recording.frames.only(shot))

    def _best(self, trials: Iterable[Suspicion], fit: Fit) -> str | None:
        found = [
            (result.residual, f"It seems that {advice} (residual {result.residual:.2f}).")
            for advice, recording, changes in trials
            if (result := self._fit(recording, changes))
            and not result.doubtful
            and result.residual < SETTLED * fit.residual
        ]
        return min(found)[1] if found else None

    def instrument_fault(self, shot: Shot, fit: Fit) -> str | None:
        """A cause of the kind that a scanner's operator allows for."""
        if self.setup.fits_instrument:
            return None
        recording, negated, timing = self._of_shot(shot), self.options.negate, self.setup.timing
        advice = f"the polarity is inverted: {'leave out' if negated else 'give'} --negate"
        trials: list[Suspicion] = [(advice, recording, {"negate": not negated})]
        if timing and (end := channels.spike_end(self.setup.frames.read(shot), timing)):
            advice = f"a spike opens the record: give --mute {end:.3g}"
            trials.append((advice, recording, {"mute": end}))
        return self._best(trials, fit)

    def misreading(self, shot: Shot, fit: Fit) -> str | None:
        """Ask this second: with its axes swapped, a finely sampled record can fit by chance."""
        if self.setup.timing and channels.out_of_order(self.setup.frames.read(shot)):
            return "The channels seem to be out of order: neighbours differ, while others match."
        return self._best(_other_axes(self._of_shot(shot)), fit)

    def _usual_causes(self) -> str:
        causes = [
            USUAL_CAUSES if self.setup.timing else "the order of the axes, or another operator"
        ]
        if self.options.weight is not None or self.options.steps:
            causes.append("too large a --lambda or too few --steps")
        if self.setup.fits_instrument:
            causes.append("sources outside --view")
        elif self.setup.timing:
            causes.append("a real instrument's band and phase, which --operator scanner allows for")
        return f"Likely causes: {'; '.join(causes)}."

    def warn_of(self, fits: dict[Shot, Fit]) -> list[Shot]:
        """Warn of the frames that their images do not explain, and return them."""
        doubtful = {shot: fit for shot, fit in fits.items() if fit.doubtful}
        if self.setup.second_opinion:
            other = self._short(self.recording, self.setup.second_opinion)
            first = next((n for n, fit in fits.items() if fit.residual), next(iter(fits)))
            if (fit := first_fit(other)) and fit.doubtful:
                options = self.options.model_copy(update=self.setup.second_opinion)
                return replace(self, options=options, setup=other).warn_of(fits | {first: fit})
        if doubtful:
            shot, fit = next(iter(doubtful.items()))
            where = f" in {len(doubtful)} frame(s), first in {self.setup.frames.name(shot)}"
            log.warning(
                "warning: the image does not explain the data%s: the residual is %.2f, where noise "
                "alone would leave %.2f. %s",
                where if len(fits) > 1 else "",
                fit.residual,
                fit.noise,
                self.instrument_fault(shot, fit)
                or self.misreading(shot, fit)
                or self._usual_causes(),
            )
        return list(doubtful)
