"""Solving each scan for its own noise."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from opcorr.corrections.solving import BATCH, Request, Solution, Solving
from opcorr.corrections.verdicts import WEAKEST, Evidence, evidence_of, growth
from opcorr.evaluation.fit import Verdict
from opcorr.evaluation.residuals import noise_in
from opcorr.io.schemas import ValidationNoise, ValidationRanges
from opcorr.operators.spaces import in_single
from opcorr.solvers.method import Method

USUAL_NOISE = 0.01  # for a model whose file does not say what it was tuned for
GRADES = 2**0.5  # between the levels of noise that are told apart
CLEARLY = 2.0  # the factor within which the data alone tell their noise
REVISIONS = 2
LIGHTEST = 0.1  # root of a weight, whose mean is 1. A lighter sample is as good as left out


class Level(NamedTuple):
    """A method as it was tuned for one level of noise."""

    method: Method
    weight: float
    steps: int
    familiar: ValidationRanges


class Solved(NamedTuple):
    """One scan."""

    solution: Solution  # as a batch of one
    noise: float  # that it was solved for, as a share of its peak
    revised: float  # what its residual suggests instead
    verdict: Verdict = Verdict()

    @property
    def image(self) -> Tensor:
        return self.solution.images[0]


def _known_to(model: Solving) -> ValidationNoise | None:
    return model.familiar.get("noise") if model.familiar else None


def follows_noise(model: Solving) -> bool:
    """Whether its file records the noise and the residuals of validation."""
    return _known_to(model) is not None


def _sigma_of(model: Solving) -> float:
    return known["sigma"] if (known := _known_to(model)) else USUAL_NOISE


def _batches(noises: dict[int, float]) -> list[tuple[float, list[int]]]:
    alike = defaultdict[float, list[int]](list)
    for number, noise in noises.items():
        alike[noise].append(number)
    return [
        (noise, numbers[first : first + BATCH])
        for noise, numbers in alike.items()
        for first in range(0, len(numbers), BATCH)
    ]


@dataclass(frozen=True)
class Following:
    """For scans that share their weights.

    The data alone give a first estimate of the noise. Where a residual is then too large, but looks
    like noise, the scan is solved again for that much.
    """

    model: Solving
    other_levels: Sequence[Level]
    request: Request
    noise: float | None  # as the caller has stated it
    roots: Tensor | None  # of the samples' weights
    is_as_tuned: bool  # or else the residual says nothing of the noise or of the model

    def _tunings(self) -> list[Solving]:
        # A lambda of the caller's goes with the method that the model's own lambda is for.
        others = self.other_levels if self.request.weight is None else ()
        return [self.model, *(replace(self.model, **level._asdict()) for level in others)]

    def _model_for(self, noise: float) -> Solving:
        nearest = min(
            self._tunings(), key=lambda own: abs(math.log(_sigma_of(own) / max(noise, 1e-12)))
        )
        known = _known_to(nearest)
        factor = growth(known, noise) if known else max(noise / USUAL_NOISE, WEAKEST)
        return replace(nearest, weight=factor * nearest.weight)

    def _graded(self, noise: float) -> float:
        """So that scans with about the same noise share a batch."""
        stated, least = _sigma_of(self.model), min(map(_sigma_of, self._tunings()))
        return float(stated * GRADES ** round(math.log(min(max(noise, least), 1) / stated, GRADES)))

    def _from_data(self, found: float) -> float:
        """The noise that the data show, where they show it clearly, and otherwise validation's."""
        stated, known = _sigma_of(self.model), _known_to(self.model)
        is_higher = known and found > CLEARLY * max(stated, CLEARLY * known["floor"])
        if is_higher or (known and found < stated / CLEARLY / GRADES):
            return self._graded(found * GRADES**0.5)  # the quietest part is a little too quiet
        return stated

    def _judged(self, model: Solving, noise: float, evidence: Evidence) -> tuple[float, Verdict]:
        """One scan's revised noise, and the verdict on its present image."""
        if not evidence.level and model.takes_any_unit:  # an empty scan has an empty image
            return noise, Verdict()
        if not (known := _known_to(model)):
            return noise, evidence.within(model.tolerated)
        is_stated = self.noise is not None or noise == _sigma_of(self.model)
        verdict = evidence.beside(known, noise, is_estimate=not is_stated)
        if self.noise is not None:
            return noise, verdict
        revised = self._from_data(evidence.found) if is_stated and self.roots is not None else noise
        # Spikes and dead detectors pass for noise in the data, but not in the residual.
        shown = evidence.white * known["sigma"] / known["white"]
        if noise > _sigma_of(self.model) and shown < noise / CLEARLY:
            return max(self._graded(shown), _sigma_of(self.model)), verdict
        if verdict.misfit > 1:
            more = max(evidence.white**2 - known["white"] ** 2, 0.0)
            suggested = min(math.sqrt(known["sigma"] ** 2 + more), CLEARLY * evidence.found)
            revised = max(noise, revised, self._graded(suggested))
        return revised, verdict

    def _masked(self, model: Solving) -> Solving:
        """Lambda and the steps suit a typical sample, however heavy a few others are."""
        if self.roots is None:
            return model
        roots = self.roots[self.roots > 0].clamp(min=LIGHTEST)
        light = roots.kthvalue(1 + len(roots) // 4).values
        steps = round(model.steps * float(roots.max() / light))  # the heaviest shortens them
        weight = model.weight * float(roots.log().mean().exp()) ** 2
        return replace(model.masked(self.roots), weight=weight, steps=steps, whole=model.method)

    def _solution(self, model: Solving, data: Tensor, numbers: list[int], calls: int) -> Solution:
        return model.solution(data[numbers], numbers, self.request._replace(accurate_calls=calls))

    def _solved(self, data: Tensor, numbers: list[int], noise: float) -> list[Solved]:
        masked = self._masked(plain := self._model_for(noise))
        solution = self._solution(masked, data, numbers, 0)
        if not self.is_as_tuned:
            return [Solved(scan, noise, noise) for scan in solution.apart()]
        y = in_single(data[numbers] / solution.unit)
        evidence = evidence_of(plain.method, masked.method, solution.x, y, self.roots)
        return [
            Solved(scan, noise, *self._judged(plain, noise, own))
            for scan, own in zip(solution.apart(), evidence, strict=True)
        ]

    def _first_noises(self, data: Tensor) -> list[float]:
        if self.noise is not None:
            return [self.noise] * len(data)
        if self.roots is not None:  # the edges of gaps would pass for noise
            return [_sigma_of(self.model)] * len(data)
        return list(map(self._from_data, noise_in(data)))

    @torch.no_grad()
    def solved(self, data: Tensor, numbers: list[int]) -> dict[int, Solved]:
        """Some of the scans in `data`, which have been multiplied by the roots."""
        results = dict[int, Solved]()
        wanted = dict(zip(numbers, self._first_noises(data[numbers]), strict=True))
        for _ in range(1 + REVISIONS):
            for noise, batch in _batches(wanted):
                results.update(zip(batch, self._solved(data, batch, noise), strict=True))
            wanted = {n: own.revised for n, own in results.items() if own.revised != own.noise}
        calls = self.request.accurate_calls  # they are spent only once, when the noise is settled
        for noise, batch in _batches({n: own.noise for n, own in results.items() if calls}):
            refined = self._solution(self._masked(self._model_for(noise)), data, batch, calls)
            for number, scan in zip(batch, refined.apart(), strict=True):
                results[number] = results[number]._replace(solution=scan)
        return results
