"""Learning an instrument from a scan: by how well the solved image explains the data."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d

from opcorr.acoustics.instrument.imaging import Imaging
from opcorr.acoustics.instrument.phase_fit import LATENCY, LEAD, PHASE, Fitted, PhaseFit, low_cut
from opcorr.acoustics.waves.response import Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.acoustics.waves.travel_time import TravelTime
from opcorr.calibration.left_out import kept_in_turn
from opcorr.config.options import MAX_LATENCY, InstrumentOptions

DIRECTIVITIES = (0, 2, 4, 8)
CLEARLY_BETTER = 0.05  # in the cosine between predicted and left-out data
OBLIQUE = math.cos(math.radians(30))  # at smaller angles of incidence, directivity does not show
# In periods of the band's upper edge, by the image's axes. A bowl is large against its view.
LATENCIES = {2: np.arange(-2, 2.1, 0.5), 3: np.arange(-4, 4.1, 0.5)}
MOST_SAMPLES = 32  # by which electronics may be found to delay a pulse
SHARPER = 1.1  # the factor by which a latency must explain more than none does
TABLE = 24  # frequencies at which the phase is kept
LEAST_EXPLAINED, LITTLE_CLUTTER = 0.03, 0.2  # of the left-out detectors' energy
TOO_CLOSE = 1.15  # a rival whose scores are within this factor is not ruled out
ALIKE, BLUR = 0.7, 5  # unless the correlation of its image is this high, over so many pixels
CLEARLY_WORSE = 1.03  # a simpler model is kept unless its score is this many times a richer one's
PHASE_2D, SLOPE_2D, PHASE_3D, SLOPE_3D = 45.0, 0.5, 90.0, 1.0


class Learned(NamedTuple):
    instrument: Instrument
    doubts: list[str]


def _directivity(scanner: Scanner, y: Tensor) -> int:
    """The least that does about as well as any in predicting left-out detectors from the rest."""
    positions, view = scanner.detectors.positions, scanner.grid.view
    rays = view.corners[:, None] - positions
    ahead = (rays * scanner.detectors.facing(view.centre)).sum(axis=2)
    if (ahead >= OBLIQUE * np.linalg.norm(rays, axis=2)).all():
        return 0
    left_out = ~kept_in_turn(len(positions)).to(y.device)
    cosines = []
    for power in DIRECTIVITIES:
        operator = TravelTime(scanner.delays(power), scanner.operator.response.cpu().numpy())
        predicted = operator.forward(operator.adjoint(y * ~left_out))[:, :, left_out]
        cosines.append(
            float(torch.cosine_similarity(predicted.flatten(), y[:, :, left_out].flatten(), 0))
        )
    good = np.array(cosines) >= max(cosines) - CLEARLY_BETTER
    return DIRECTIVITIES[int(good.argmax())]


def _likeness(images: Tensor, one: int) -> np.ndarray:
    """Each image's correlation with one, blurred: a turn of phase also moves edges a little."""
    pool = avg_pool2d if images.ndim == 3 else avg_pool3d
    blurred = pool(pool(images, BLUR, 1, BLUR // 2), BLUR, 1, BLUR // 2)
    return np.asarray(torch.corrcoef(blurred.flatten(1)).reshape(len(images), -1)[one].cpu())


def _wrapped(degrees: float) -> float:
    return float((round(degrees) + 179) % 360 - 179)


def _nearest_2d_phase(degrees: float) -> float:
    return PHASE_2D + 180 * round((degrees - (PHASE_2D + PHASE_3D) / 2) / 180)


def as_2d_wave(instrument: Instrument) -> Instrument:
    """With the same band, polarity and directivity."""
    phase = _nearest_2d_phase(instrument.phase)
    return replace(instrument, phase=phase, slope=SLOPE_2D, latency=0.0, filter=None)


class _Calibration:
    def __init__(self, scanner: Scanner, frames: np.ndarray, given: InstrumentOptions) -> None:
        self.scanner, self.given = scanner, given
        self.fit = PhaseFit(Imaging(scanner), frames)
        self.free = torch.full_like(self.fit.stiffness, given.phase is None, dtype=torch.bool)
        self.simple = self.free & (torch.arange(len(self.free), device=scanner.device) <= LEAD)
        # A common delay blurs the image inside a ring. From one side it mostly moves the image,
        # and under a line that is all it does.
        self.simple[LATENCY] = given.latency is None and scanner.detectors.surround
        self.free[LATENCY] = given.latency is None and not scanner.detectors.is_straight
        self.longest = min(MAX_LATENCY, MOST_SAMPLES * scanner.timing.dt)

    def _flat(self, phase: float, latency: float) -> Tensor:
        terms = torch.zeros_like(self.fit.stiffness)
        terms[PHASE], terms[LATENCY] = math.radians(phase), 2 * math.pi * self.fit.centre * latency
        return terms

    def _first_latency(self) -> float:
        """The one with which a first step explains the most."""
        if not self.simple[LATENCY]:
            return self.given.latency or 0.0
        tried = LATENCIES[self.scanner.detectors.rank]
        period = min(1 / self.scanner.instrument.band.high, self.longest / tried.max())
        phases = range(0, 360, 15) if self.given.phase is None else [self.given.phase]
        angles = torch.tensor(phases).to(self.fit.curves).deg2rad()
        delayed = torch.stack([self._flat(0, period * n) for n in tried])
        gains = self.fit.first_steps(delayed, angles).amax(1)
        gains[len(gains) // 2] *= SHARPER
        return float(period * tried[int(gains.argmax())])

    def _phase_and_latency(self, terms: Tensor) -> tuple[float, float]:
        """The straight line that comes closest to a phase curve, where edges are heard."""
        frequencies, turns = self.scanner.frequencies, (terms @ self.fit.curves).cpu().numpy()
        weights, latency = self.fit.power * frequencies**2, self.given.latency or 0.0
        if self.free[LATENCY] and terms[LATENCY]:
            latency = -np.polyfit(frequencies, turns, 1, w=weights**0.5)[0] / math.tau
            latency = round(float(np.clip(latency, -self.longest, self.longest)), 10)
        mean = np.average(turns + math.tau * frequencies * latency, weights=weights)
        return round(math.degrees(mean)), latency

    def _doubts(self, found: Fitted, best: int) -> list[str]:
        if (explained := 1 - float(found.left_out[best])) < LEAST_EXPLAINED:
            return [
                f"nothing comes into focus (the image explains {max(explained, 0):.0%} of left-out "
                "detectors), so the phase and the image are in doubt. Check --axes, the detectors "
                "and their order, --dt, --t0, --sound-speed and --view."
            ]
        phases = [self._phase_and_latency(terms)[0] for terms in found.terms]
        scores = found.scores
        rivals = np.flatnonzero(_likeness(found.images, best) < ALIKE)
        rival = min(rivals, key=lambda n: float(scores[n]), default=None)
        if rival is None or scores[rival] > TOO_CLOSE * scores[best]:
            return []
        return [
            "the data do not decide the phase or polarity: another image explains them about "
            f"as well. Compare this one with that of --phase {_wrapped(phases[rival]):g}."
        ]

    def _instrument(self, terms: Tensor, is_2d: bool) -> Instrument:
        given, (phase, latency) = self.given, self._phase_and_latency(terms)
        table = np.linspace(0, math.sqrt(self.scanner.instrument.band.top), TABLE) ** 2
        curves = torch.from_numpy(self.fit.curves_at(table)).to(terms)
        gains, turns = (
            v.cpu().numpy() for v in (low_cut(terms, curves), (terms @ curves).double())
        )
        turns += math.tau * table * latency - math.radians(phase)
        return replace(
            self.scanner.instrument,
            phase=_wrapped(phase) if given.phase is None else given.phase,
            slope=(SLOPE_2D if is_2d else SLOPE_3D) if given.slope is None else given.slope,
            latency=latency,
            filter=np.array([table, gains.astype(float), turns]) if terms[LEAD:].any() else None,
        )

    def _ideal_wave(self, terms: Tensor, found: Fitted) -> tuple[Tensor | None, bool]:
        """A flat phase, if one does about as well as a free curve, and whether it is 2D's."""
        phase = self._phase_and_latency(terms)[0]
        in_2d = _nearest_2d_phase(phase)
        may_be_ideal = self.scanner.instrument.impulse_response is None
        may_be_2d = may_be_ideal and len(self.scanner.grid.shape) == 2
        if self.given.phase is not None:
            return None, may_be_2d and abs(phase - in_2d) < (PHASE_3D - PHASE_2D) / 2
        if not may_be_ideal:
            return None, False
        latency, in_3d = self.given.latency or 0.0, in_2d + PHASE_3D - PHASE_2D
        phases = [in_2d, in_3d] if may_be_2d else [in_3d]
        flat = torch.stack([self._flat(phase, latency) for phase in phases])
        scores = self.fit.solved(flat, self.free & False).scores
        is_2d = may_be_2d and bool(scores.argmin() == 0)
        # The slope sets the image's unit and must not flip, so a 2D wave stays unless ruled out.
        if scores.min() > (TOO_CLOSE if is_2d else CLEARLY_WORSE) * found.scores.min():
            return None, False
        return flat[scores.argmin()], is_2d

    @cached_property
    def found(self) -> Fitted:
        phases = range(0, 360, 90) if self.given.phase is None else [self.given.phase]
        latency = self._first_latency()
        return self.fit.solved(torch.stack([self._flat(n, latency) for n in phases]), self.simple)

    def learned(self) -> Learned:
        found = self.found
        terms = found.terms[best := int(found.scores.argmin())]
        flat, is_2d = self._ideal_wave(terms, found)
        if flat is not None:
            terms = flat
        elif self.free.any():  # on all frames, and with more freedom if left-out detectors agree
            free = torch.stack([self.simple, self.free])
            refined = self.fit.solved(terms.repeat(2, 1), free, in_detail=True)
            terms = refined.terms[int(refined.left_out[0] > CLEARLY_WORSE * refined.left_out[1])]
        return Learned(self._instrument(terms, is_2d), self._doubts(found, best))


@torch.no_grad()
def learn(scanner: Scanner, frames: np.ndarray, given: InstrumentOptions) -> Learned:
    """`scanner` comes with the band and any impulse response. `frames` are mended."""
    y = scanner.data(frames[:1] / (np.abs(frames[0]).max() or 1.0)).float()
    power = _directivity(scanner, y) if given.directivity is None else given.directivity
    slope = SLOPE_3D if given.slope is None else given.slope

    def fitted(power: int) -> _Calibration:
        plain = scanner.with_instrument(directivity=power, phase=0.0, slope=slope)
        return _Calibration(plain, frames, given)

    # A first step prefers a directivity that damps clutter. Where there is little, solving decides.
    fit = fitted(power)
    # A volume's clutter is mostly streaks, which solving removes.
    is_clear = scanner.detectors.rank == 3 or fit.found.left_out.min() < LITTLE_CLUTTER
    if power and given.directivity is None and is_clear:
        simpler = fitted(0)
        # It sets the brightness at each depth, so none is assumed unless that is ruled out.
        fit = fit if simpler.found.scores.min() > TOO_CLOSE * fit.found.scores.min() else simpler
    return fit.learned()
