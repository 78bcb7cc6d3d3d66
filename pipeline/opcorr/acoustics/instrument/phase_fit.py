"""Solving for images and for the instrument's phase at each frequency, together.

A phase can be taken out of the data as well as put into the operator. So one operator serves a
whole batch of candidates, and their data terms can be compared.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.instrument.imaging import Imaging, Prior
from opcorr.calibration import left_out
from opcorr.operators.spaces import peaks, per_item
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Masked, Method

PRIOR = Prior(variation=0.6, corner=2.5, sparsity=0.15, fading=1e3, steps=40)
LEVEL = 0.04  # of the back-projection's peak. The prior is strong, since it has to tell the phase
FIRST_TURN = 3  # the step from which the phase moves too
OVERSHOOT = 1.5  # the image follows each turn and undoes a part of it
DAMPING = 1e-3
PHASE, LATENCY, LEAD = range(3)  # the first curves that a phase is made of; bends follow
CORNER = 0.3  # of the lead, as a share of the signal's mean frequency
BENDS, BEND_WIDTH = 0.7 / 2 ** np.arange(8), 0.6  # as shares of the band's upper edge; in octaves
# What pulls each term towards zero, against the pull of all the data.
STIFFNESS = [0.0, 0.0, 0.0, *[1e-3] * len(BENDS)]


class Fitted(NamedTuple):
    """One row a candidate. Energies are shares of the data's."""

    terms: Tensor  # the weights of the curves
    images: Tensor
    objective: Tensor
    left_out: Tensor  # what remains of the detectors that the fit did not see

    @property
    def scores(self) -> Tensor:
        return self.objective + self.left_out


def _in_quadrature(frames: np.ndarray) -> np.ndarray:
    """Every frequency of [frame, time, sensor], a quarter of a period later."""
    count = frames.shape[1]
    spectra = torch.fft.rfft(torch.from_numpy(frames).float(), 2 * count, dim=1)
    return torch.fft.irfft(-1j * spectra, dim=1)[:, :count].numpy()


def low_cut(terms: Tensor, curves: Tensor) -> Tensor:
    """A causal filter that leads in phase must also cut the low frequencies, by this gain."""
    return curves[LEAD].cos().clamp(min=1e-6) ** terms[..., LEAD, None].clamp(min=0)


class _Turning(Masked):
    """Before each gradient, it turns the data towards what the image predicts."""

    def __init__(
        self, fit: "PhaseFit", method: Method, terms: Tensor, free: Tensor, emphasis: Tensor
    ) -> None:
        super().__init__(method, fit.kept, 1.0)
        self.curves, self.stiffness, self.emphasis = fit.curves, fit.stiffness, emphasis
        self.terms, self.free, self.calls = terms.clone(), free, 0

    def _gains(self, x: Tensor) -> Tensor:
        gains = low_cut(self.terms, self.curves)
        return gains.repeat_interleave(len(x) // len(gains), 0)[:, :, None]

    def heard(self, x: Tensor) -> Tensor:
        """At all detectors."""
        return self._gains(x) * self.inner.predict(x)

    def turned(self, y: Tensor) -> Tensor:
        """Complex data [frame, frequency, sensor] as each candidate's real ones."""
        undone = torch.exp(-1j * (self.terms @ self.curves))[:, None, :, None]
        return (y * undone).real.flatten(0, 1)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """All candidates share `y`, which is one item with the frames in a row."""
        y = y[0].unflatten(0, (-1, self.curves.shape[1]))
        predicted, self.calls = self.used * self.heard(x), self.calls + 1
        if self.calls >= FIRST_TURN and self.free.any():
            each = predicted.unflatten(0, (-1, len(y)))
            cross = (
                (each * y).sum((1, 3)) * self.emphasis * torch.exp(-1j * (self.terms @ self.curves))
            )
            curves = self.curves * self.free[..., None]
            curvature = (curves * cross.abs()[:, None]) @ curves.mT
            stiffness = cross.abs().sum(1, keepdim=True) * self.stiffness * self.free
            damping = DAMPING * curvature.diagonal(dim1=1, dim2=2) + 1e-20
            curvature += torch.diag_embed(stiffness + damping)
            slope = (curves * cross.imag[:, None]).sum(2) - stiffness * self.terms
            self.terms += OVERSHOOT * torch.linalg.solve(curvature, slope)
        return self.pull_back(x, self._gains(x) * (predicted - self.turned(y)))


class PhaseFit:
    """The terms add to the phase and the latency of `imaging`. `frames` are mended."""

    def __init__(self, imaging: Imaging, frames: np.ndarray) -> None:
        self.imaging, scanner = imaging, imaging.scanner
        frames = frames / np.abs(frames).max(axis=(1, 2), keepdims=True).clip(min=1e-300)
        y = torch.complex(
            *(scanner.data(part).float() for part in (frames, _in_quadrature(frames)))
        )
        self.y = y / per_item(peaks(self.backprojection(y)), y).clamp(min=1e-30)
        self.kept = left_out.kept_in_turn(y.shape[2]).to(y.real)
        self.power = self.y.abs().square().sum((0, 2)).cpu().numpy() + 1e-30  # at each frequency
        self.centre = float(np.average(scanner.frequencies, weights=self.power))
        self.curves = torch.from_numpy(self.curves_at(scanner.frequencies)).to(self.kept)
        self.stiffness = torch.tensor(STIFFNESS).to(self.kept)

    def curves_at(self, frequencies: np.ndarray) -> np.ndarray:
        """[term, frequency]: a constant, a delay, a high-pass filter's lead, and gentle bends."""
        relative = frequencies / self.centre
        places = self.imaging.scanner.instrument.band.high * BENDS
        bends = np.exp(-0.5 * (np.log2(frequencies / places[:, None] + 1e-9) / BEND_WIDTH) ** 2)
        return np.vstack([np.ones_like(relative), -relative, np.arctan2(CORNER, relative), bends])

    def backprojection(self, y: Tensor) -> Tensor:
        """Complex: times e^(-i phase), its real part is that of data with the phase undone."""
        parts = self.imaging.operator.adjoint(torch.cat([y.real, y.imag]))
        return torch.complex(*parts.chunk(2))

    def first_steps(self, terms: Tensor, angles: Tensor) -> Tensor:
        """[candidate, further angle]: how much of the data one step explains."""
        turned = self.y[:1] * torch.exp(-1j * (terms @ self.curves))[:, :, None]
        gains = []
        for back in self.backprojection(turned).flatten(1):
            images = torch.outer(angles.cos(), back.real) + torch.outer(angles.sin(), back.imag)
            gains.append((images - 2 * back.abs().median()).clamp(min=0).square().sum(1))
        return torch.stack(gains)

    def solved(
        self,
        terms: Tensor,
        free: Tensor,
        *,
        in_detail: bool = False,
        steps: int | None = None,
        strength: float = 1.0,  # of the prior
        method: Method | None = None,  # in place of the imaging's own
        momentum: float = 1.0,
    ) -> Fitted:
        """Each candidate's phase is its `terms` times the curves. The `free` ones move.

        Low frequencies tell the polarity. `in_detail`, all frames count, and edges count for more.
        """
        emphasis = self.curves[LATENCY].abs() if in_detail else self.curves[PHASE]
        y = self.y[: None if in_detail else 1]
        turning = _Turning(self, method or self.imaging.method, terms, free, emphasis)
        penalty = self.imaging.penalty(PRIOR, strength * LEVEL)
        start = y.real.new_zeros(len(terms) * len(y), *self.imaging.operator.image_shape)
        # Views from opposite sides fix the phase by themselves, and sooner.
        steps = steps or PRIOR.steps // (2 if self.imaging.scanner.detectors.surround else 1)
        descent = Descent(penalty, max_momentum=momentum)
        x = descent.solve(turning, y.flatten(0, 1)[None], start, penalty.weight, steps).x
        data = turning.turned(y)
        residual = turning.heard(x) - data
        missed, whole = residual.square(), data.square()

        def total(values: Tensor) -> Tensor:
            return values.reshape(len(terms), -1).sum(1)

        objective = total(missed * self.kept) + 2 * total(penalty.value(x))
        judged = (torch.stack([residual, data]) * emphasis[:, None].sqrt()).unflatten(
            1, (len(terms), -1)
        )
        return Fitted(
            turning.terms,
            x.unflatten(0, (len(terms), -1))[:, 0],
            objective / total(whole * self.kept).clamp(min=1e-30),
            left_out.scores(judged[0], judged[1], self.kept.bool()).square(),
        )
