"""Why an image does not explain its data: each usual cause is tried, and has to explain them."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import torch

from opcorr.acoustics.files.scan import Recording
from opcorr.acoustics.instrument import channels
from opcorr.acoustics.instrument.cleaning import clean
from opcorr.config.options import ReconstructOptions
from opcorr.corrections.verdicts import UNLEARNED
from opcorr.errors import InputError
from opcorr.evaluation.fit import Fit
from opcorr.io.frames import Shot
from opcorr.reconstruction.coarse import CoarseScan
from opcorr.reconstruction.ideal import briefly, ideal_trial
from opcorr.reconstruction.misreading import misreading, with_other_axes, with_other_wiring
from opcorr.reconstruction.setup import Setup
from opcorr.reconstruction.solving import first_fit, is_disordered, solve
from opcorr.reconstruction.timing import ideal_mistiming, retimed
from opcorr.runtime import quietly

log = logging.getLogger(__name__)

DISORDER = "the channels seem to be out of order: neighbours differ, while others match."
REMEDIED = 0.6  # of what was unexplained: a trial that leaves less has found the cause


def flaw_of_record(setup: Setup) -> str | None:
    """Describe a flaw that no option can mend, and for which trials would name false causes."""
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


@dataclass(frozen=True)
class Diagnosis:
    recording: Recording
    setup: Setup
    device: torch.device

    @property
    def options(self) -> ReconstructOptions:
        return self.setup.options

    def doubts(self) -> list[str]:
        """The doubts that take no solving. A misreading spoils every fit, so it comes alone."""
        scan, coarse = self.setup.scan, self.setup.coarse
        if not scan or self.options.backproject:
            return self.setup.doubts
        axes = with_other_axes(self.recording, self.options) if coarse else ()
        if cause := misreading(chain(with_other_wiring(scan), axes), self.setup, scan, self.device):
            return [f"another reading explains the data clearly better. {cause}"]
        if coarse and coarse.is_unexplained and is_disordered(scan, scan.example):
            return [DISORDER]
        return self.setup.doubts

    def _remedy(self, shot: Shot) -> str | None:
        """Try the other polarity and a mute, and name the one that explains the data."""
        setup = replace(self.setup, options=briefly(self.options))
        frame, scan = setup.frames.read(shot), setup.scan
        verb = "leave out" if self.options.negate else "give"
        trials = {"": frame, f"the polarity is inverted: {verb} --negate": -frame}
        if scan and (end := channels.spike_end(frame, scan.timing)):
            muted = frame * (scan.timing.times >= end)[:, None]
            trials[f"a spike opens the record: give --mute {end:.3g}"] = muted
        fits = {name: solve(setup, [shot], one[None])[0].fit for name, one in trials.items()}
        before = fits.pop("")
        for name, fit in fits.items():
            if fit and before and not fit.poor and fit.unexplained < REMEDIED * before.unexplained:
                return f"It seems that {name} (residual {fit.residual:.2f})."
        return None

    def _cause(self, shot: Shot, fit: Fit) -> str | None:
        """Try the usual causes, the cheapest first. The scanner's route has tried them all."""
        if self.setup.coarse or self.setup.doubts:
            return None
        if fit.poor and (cause := self._remedy(shot)):
            return cause
        if not (scan := self.setup.scan):
            return None
        scan = replace(scan, frames=scan.frames.only(shot))
        if fit.poor and is_disordered(scan, scan.example):
            return DISORDER.capitalize()
        axes = with_other_axes(self.recording, self.options)
        if fit.poor and (cause := misreading(axes, self.setup, scan, self.device)):
            return cause
        with quietly(), suppress(InputError):
            ideal = CoarseScan.of(clean(scan, self.options), self.device, is_ideal=True)
            if ideal.is_filtered:
                return "It seems that the detectors cut low frequencies: use --operator scanner."
            doubts = retimed(scan, ideal_mistiming(ideal, True), may_change=False)[1]
            return " ".join(doubt[0].upper() + doubt[1:] for doubt in doubts)
        return None

    def _usual_causes(self) -> str:
        geometry = "the axes (--axes), the detectors' places and order, --dt, --t0 or --sound-speed"
        causes = [geometry if self.setup.scan else "the order of the axes, or another operator"]
        if self.options.weight is not None or self.options.steps:
            causes.append("too large a --lambda or too few --steps")
        if self.setup.coarse:
            causes.append("sources outside --view")
        elif self.setup.scan:
            causes.append("a real instrument's band and phase, which --operator scanner allows for")
        return f"No trial found the cause. Check: {'; '.join(causes)}."

    def warn_of(self, fits: dict[Shot, Fit]) -> list[Shot]:
        """Warn of the frames whose images are in doubt, and return them."""
        if novel := [n for n, fit in fits.items() if fit.verdict and not fit.verdict.novelty <= 1]:
            first = self.setup.frames.name(novel[0])
            log.warning(f"warning: {len(novel)} image(s), first {first}, {UNLEARNED} unusual.")
        doubtful = {*novel, *self._warn_of_misfits(fits)}
        return [shot for shot in fits if shot in doubtful]

    def _warn_of_misfits(self, fits: dict[Shot, Fit]) -> list[Shot]:
        if self.options.operator == "approximate" and (scan := self.setup.scan):
            # Its own error would hide all others, so a finer operator judges.
            name = "accurate" if scan.is_volume and scan.medium.uniform else "travel_time"
            plain = self.options.model_copy(update={"weight": None})
            finer = ideal_trial(name, scan, plain, self.device)
            first = next((n for n, fit in fits.items() if fit.residual), next(iter(fits)))
            if finer and (fit := first_fit(finer)) and fit.doubtful:
                return replace(self, setup=finer)._warn_of_misfits(fits | {first: fit})
        # A solve that the user has cut short, or smoothed, stays above the noise by itself.
        if self.options.weight is not None or self.options.steps or self.options.l1:
            fits = {shot: replace(fit, is_strict=False) for shot, fit in fits.items()}
        worst = {shot: fit for shot, fit in fits.items() if fit.poor}
        suspects = worst or {shot: fit for shot, fit in fits.items() if fit.suspicious}
        if not suspects:
            return []
        if not (cause := self._cause(*next(iter(suspects.items())))):
            suspects = {shot: fit for shot, fit in fits.items() if fit.doubtful}
        if suspects:
            shot, fit = next(iter(suspects.items()))
            where = f" in {len(suspects)} frame(s), first in {self.setup.frames.name(shot)}"
            log.warning(
                f"warning: the image does not explain the data{where * (len(fits) > 1)}: "
                f"{fit.complaint}. "
                f"{cause or self._usual_causes()}"
            )
        elif worst:
            log.info("that is well above the noise, but within this operator's known error")
        return list(suspects)
