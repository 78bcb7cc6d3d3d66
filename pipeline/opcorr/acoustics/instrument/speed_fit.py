"""Solving for an image in trial media, and for the medium together with the image."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.instrument.body import Body, centres
from opcorr.acoustics.instrument.imaging import Imaging
from opcorr.acoustics.instrument.phase_fit import LATENCY, PHASE, PhaseFit
from opcorr.acoustics.waves.adjustable import AdjustableDelays
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.solvers.method import Linear

QUICK_STEPS, CAREFUL_STEPS = 14, 25
WEAKER = 0.3  # of the prior that tells the phase
FIRST_MOVE, MOVE_EVERY = 4, 2  # in steps of the image
MOMENTUM = 0.8  # of the image, which has to follow the medium
MEAN_DECAY, SQUARE_DECAY = 0.85, 0.95
MOST_DELAYS = 48
ANGLES = torch.arange(0, 360, 20).deg2rad()


class Turn(NamedTuple):
    """What is added to the instrument's phase, in radians, and to its latency, in s."""

    phase: float = 0.0
    latency: float = 0.0


class Outcome(NamedTuple):
    image: np.ndarray
    turn: Turn
    left_out: float  # the share of the left-out detectors' energy that is not explained


class _Moving(Linear):
    """Between the image's steps, it moves the body's speeds downhill.

    That is Adam with one step size a tensor, so that poorly seen cells move little.
    """

    def __init__(self, fit: "SpeedFit", body: Body, rate: float, steps: int) -> None:
        super().__init__(fit.imaging.operator, 1.0)
        self.fit, self.body, self.rate, self.steps = fit, body, rate, steps
        self.calls = self.moves = 0
        self.means = [torch.zeros_like(level) for level in body.levels]
        self.squares = torch.zeros(len(body.levels))
        self._place()

    @torch.enable_grad()
    def _place(self) -> None:
        self.table = self.fit.delays.set_map(self.body.slowness(), self.body.cells)

    def _move(self, table_gradient: Tensor) -> None:
        with torch.enable_grad():
            loss = (self.table * table_gradient).sum() + self.body.penalty()
        self.moves += 1
        rate = self.rate * min(1, 2 * (1.05 - self.calls / self.steps))
        rate *= math.sqrt(1 - SQUARE_DECAY**self.moves) / (1 - MEAN_DECAY**self.moves)
        slopes = torch.autograd.grad(loss, self.body.levels)
        for level, slope, mean, square in zip(
            self.body.levels, slopes, self.means, self.squares, strict=True
        ):
            mean.lerp_(slope, 1 - MEAN_DECAY)
            square.lerp_(slope.square().mean(), 1 - SQUARE_DECAY)
            level -= rate * mean / (square.sqrt() + 1e-20)
        self._place()

    def pull_back(self, x: Tensor, residual: Tensor) -> Tensor:
        imaging, self.calls = self.fit.imaging, self.calls + 1
        binned = residual.mT.contiguous() @ imaging.scanner.operator.response
        pulled = self.fit.delays.adjoint(binned) * imaging.weights
        if self.calls >= FIRST_MOVE and self.calls % MOVE_EVERY == 0:
            gradient = self.fit.delays.table_gradient(x[0] * imaging.weights, binned[0])
            # Of the log of the misfit: the worse the data, the more the prior counts.
            self._move(gradient / residual.square().sum().clamp(min=1e-30))
        return pulled


class SpeedFit:
    """One band of a mended frame. `turns` says whether the phase and the latency may follow."""

    def __init__(self, scanner: Scanner, frame: np.ndarray, turns: tuple[bool, bool]) -> None:
        self.imaging = Imaging(replace(scanner, adjustable=True, device=torch.device("cpu")))
        self.phases = PhaseFit(self.imaging, frame[None])
        delays = self.imaging.scanner.operator.delays
        assert isinstance(delays, AdjustableDelays)
        self.delays, self.grid = delays, scanner.grid
        self.free = torch.zeros_like(self.phases.stiffness, dtype=torch.bool)
        self.free[PHASE], self.free[LATENCY] = turns

    def _terms(self, turn: Turn) -> Tensor:
        terms = torch.zeros(1, len(self.free))
        terms[0, PHASE] = turn.phase
        terms[0, LATENCY] = math.tau * self.phases.centre * turn.latency
        return terms

    def _place(self, medium: Body | float) -> None:
        if isinstance(medium, Body):
            self.delays.set_map(medium.slowness(), medium.cells)
        else:
            self.delays.set_uniform(medium)

    def _solved(self, turn: Turn, steps: int, moving: _Moving | None = None) -> Outcome:
        surround = self.delays.detectors.surround
        found = self.phases.solved(
            self._terms(turn),
            self.free,
            steps=steps,
            strength=WEAKER,
            in_detail=surround,
            method=moving,
            momentum=MOMENTUM if moving else 1.0,
        )
        phase, delay = found.terms[0, [PHASE, LATENCY]].tolist()
        return Outcome(
            (found.images[0] * self.imaging.weights).numpy(),
            Turn(phase, delay / (math.tau * self.phases.centre)),
            float(found.left_out),
        )

    @torch.no_grad()
    def focus(self, medium: Body | float) -> tuple[float, Turn]:
        """How much of the data a first step explains, at its best phase. That takes no solving."""
        self._place(medium)
        angles = ANGLES if self.free[PHASE] else ANGLES[:1]
        gains = self.phases.first_steps(self._terms(Turn()), angles)[0]
        return float(gains.max()), Turn(float(angles[gains.argmax()]))

    @torch.no_grad()
    def best_delay(self, reach: float) -> Turn:
        """The latency, of up to `reach` either way, at which a first step explains the most."""
        self._place(1.0)
        angles, step = ANGLES[:: 2 if self.free[PHASE] else len(ANGLES)], 0.35 / self.phases.centre
        latencies = np.linspace(-reach, reach, min(MOST_DELAYS, math.ceil(2 * reach / step)))
        for _ in range(2):
            terms = torch.cat([self._terms(Turn(0.0, latency)) for latency in latencies])
            at, angle = divmod(int(self.phases.first_steps(terms, angles).argmax()), len(angles))
            best = Turn(float(angles[angle]), float(latencies[at]))
            latencies = best.latency + step * np.linspace(-0.5, 0.5, 8)
        return best

    @torch.no_grad()
    def tried(self, medium: Body | float, turn: Turn, steps: int = QUICK_STEPS) -> Outcome:
        """A number is a uniform slowness, relative to the scanner's."""
        self._place(medium)
        return self._solved(turn, steps)

    @torch.no_grad()
    def added_paths(self, one: Body, other: Body, image: np.ndarray) -> tuple[np.ndarray, ...]:
        """From some pixels to each detector: the directions, and how much longer the way seems.

        Last come the pixels' shares of the image's energy.
        """
        tables = [self.delays.set_map(body.slowness(), body.cells) for body in (one, other)]
        every = np.s_[:: self.delays.stride, :: self.delays.stride]
        energy, points = image[every].ravel().astype(float) ** 2 + 1e-300, centres(self.grid)[every]
        rays = points.reshape(-1, 1, 2) - self.delays.detectors.positions
        lengths = np.linalg.norm(rays, axis=2).clip(min=self.grid.pixel)
        change = (tables[0] - tables[1])[:, : points.shape[0], : points.shape[1]].flatten(1).T
        return rays / lengths[..., None], lengths * change.numpy(), energy / energy.sum()

    @torch.no_grad()
    def descended(self, body: Body, turn: Turn, rate: float, steps: int) -> Outcome:
        """It changes the body's levels, by about `rate` a move."""
        return self._solved(turn, steps, _Moving(self, body, rate, steps))
