"""The scanner's unknowns, declared for one frame, with first guesses that take no solving."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.instrument.body import Outline
from opcorr.acoustics.instrument.prior import Amounts, Penalty
from opcorr.acoustics.waves.adjustable import LEEWAY
from opcorr.acoustics.waves.adjustable_scanner import AdjustableScanner
from opcorr.acoustics.waves.pulse_shape import BENDS, log_filter
from opcorr.acoustics.waves.response import Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.calibration.brief import Attempt, BriefFit
from opcorr.calibration.left_out import kept_in_turn
from opcorr.calibration.unknowns import Unknown, Unknowns
from opcorr.operators.base import Operator
from opcorr.operators.matrix import AlongAxes

PRIOR = Amounts(variation=0.6, corner=2.5, sparsity=0.15, fading=1e3)
# Of the back-projection's peak. Only a strong prior tells one pulse from another, as an image can
# imitate any. Travel times show without it, and it would bias them: most of all a body's speed
# under a line, where a faster body stretches the image, and so smooths it.
FOR_PULSES, FOR_TIMES, FOR_LAYERS = 0.04, 0.006, 1e-4
MOST_DIMMED = 0.1  # of a flat layer, which may be all that there is to fit
STEPS = 24  # of a brief fit
LATEST = 1.2e-6  # s by which a record may start late, however small the ring
TABLE = 32  # frequencies at which a filter is kept


def declared(instrument: Instrument, centre: float, period: float) -> dict[str, Unknown]:
    """Each one's usual value and spread, for a signal's mean frequency and its edges' period."""
    unknowns = {
        "gain": (0.0, 1.0),
        "phase": (0.0, math.pi),
        "slope": (instrument.slope, 0.5),
        "corner": (0.0, centre / 3),
        "damping": (math.log(0.1), 1.5),
        "lead": (0.0, 1.0),
        "bends": (np.zeros(len(BENDS)), 0.3),
        "directivity": (instrument.directivity, 2.0),
        "latency": (0.0, period),
        "stretch": (0.0, 0.05),
    }
    return {name: Unknown.checked(name, entry) for name, entry in unknowns.items()}


def _layer_dimming(y: Tensor, kept: Tensor) -> Operator | None:
    """Dim what all detectors hear at once, the more the louder it is beside the rest.

    A flat layer such as skin can drown all other sources, and says nothing of speed or directivity.
    """
    common = (y @ (means := (kept / kept.sum()).to(y)))[..., None].expand_as(y)
    if not (share := float((y - common).norm() / common.norm()) ** 2) < 1:
        return None
    matrix = np.eye(len(means)) - (1 - max(share, MOST_DIMMED)) * means.numpy(force=True)
    return AlongAxes(y.shape[1:], matrix).to(y.device)


class ScannerFit:
    """The fit of a scanner to one mended frame, whose noise has a `power` at each frequency.

    A straight array's flat layers are dimmed, unless the data are wanted `as_heard`.
    """

    def __init__(
        self,
        scanner: Scanner,
        frame: np.ndarray,
        power: Callable[[np.ndarray], np.ndarray],
        outline: Outline | None = None,
        as_heard: bool = False,
    ) -> None:
        self.scanner = scanner = replace(scanner, adjustable=True)
        y = scanner.data(frame[None]).float()
        kept = kept_in_turn(y.shape[2]).to(y.device)
        is_straight = scanner.detectors.is_straight
        mixing = _layer_dimming(y, kept) if is_straight and not as_heard else None
        y = mixing.forward(y) if mixing else y
        energies = y.double().square().sum((0, 2)).cpu().numpy() + 1e-300
        noise = min(1.0, scanner.noise_norm(power) ** 2 / energies.sum())
        shares = energies / energies.sum()
        self.centre = float(shares @ scanner.frequencies)
        self.edges = shares * scanner.frequencies**2  # where they are heard
        self.period = 1 / np.average(scanner.frequencies, weights=self.edges)
        own = declared(scanner.instrument, self.centre, self.period)
        self.unknowns = Unknowns(own | (outline.unknowns if outline else {}))
        self.operator = AdjustableScanner(scanner, self.unknowns, shares, outline, mixing)
        back = self.operator.backprojections(self.unknowns.stated(), y, np.zeros(1))
        self._unit = float(back.abs().max().clamp(min=1e-30))
        for_bodies = FOR_LAYERS if is_straight else FOR_TIMES
        self.pulses, self.times, self.bodies = (
            BriefFit(self.operator, y / self._unit, kept, Penalty.on(scanner, PRIOR, level), noise)
            for level in (FOR_PULSES, FOR_TIMES, for_bodies)
        )

    @property
    def has_response(self) -> bool:
        return self.scanner.instrument.impulse_response is not None

    @property
    def duration(self) -> float:
        """How long an edge's pulse lasts. A narrow band rings for longer than half a period."""
        width = math.sqrt(np.cov(self.scanner.frequencies, aweights=self.edges, ddof=0))
        return max(self.period / 2, 0.4 / width)

    @property
    def first_corner(self) -> float:
        """A first guess of the low cut. A measured response holds it; a ring starts far below."""
        return 0.0 if self.has_response else self.centre / (6 if self.operator.radius else 3)

    def data(self, frames: np.ndarray) -> Tensor:
        """Further frames as the operator gives them, in the unit of the first."""
        return self.scanner.data(frames).float() / self._unit

    def offsets(self, others: Tensor | None = None, **values: Any) -> Tensor:
        return self.unknowns.offsets_of(values, others)

    def values(self, offsets: Tensor) -> dict[str, Any]:
        return {name: v.numpy()[()] for name, v in self.unknowns.values(offsets).items()}

    def changed(self, attempt: Attempt, **values: Any) -> Tensor:
        """New offsets, with a gain that keeps the image as loud, so the prior takes no side."""
        offsets = self.offsets(attempt.offsets, **values)
        before, after = (
            self.operator.data(n, attempt.images).norm() for n in (attempt.offsets, offsets)
        )
        more = float((before / after).log().nan_to_num(0.0, 0.0, 0.0))
        return self.offsets(offsets, gain=self.values(offsets)["gain"] + more)

    def image(self, attempt: Attempt) -> np.ndarray:
        return (attempt.images[0] * self.scanner.pixel_weights).numpy(force=True)

    def _edges_back(self, offsets: Tensor, latencies: np.ndarray) -> Tensor:
        """[further latency, pixel]: complex back-projections, in which edges count the most."""
        emphasis = torch.from_numpy(self.scanner.frequencies * self.period).to(self.pulses.y)
        y = self.pulses.y * emphasis[:, None]
        return self.operator.backprojections(offsets, y, latencies).flatten(1)

    def sharpness(self, stretch: float) -> float:
        """How sparse the envelope is, at any phase. A higher moment would prefer caustics."""
        envelope = self._edges_back(self.offsets(stretch=stretch), np.zeros(1)).abs()
        return float(envelope.norm() / (envelope.sum() + 1e-30))

    def first_steps(
        self, offsets: Tensor, latencies: np.ndarray, turns: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """How much a first step explains at each further latency, and with which further phase."""
        angles = torch.arange(0, 360 if turns else 1, 20).deg2rad().to(self.pulses.y)
        gains = []
        for back in self._edges_back(offsets, latencies):
            images = torch.outer(angles.cos(), back.real).addr_(angles.sin(), back.imag)
            gains.append(images.sub_(2 * back.abs().median()).clamp_(min=0).square_().sum(1))
        best, at = torch.stack(gains).max(1)
        return best.cpu().numpy(), angles[at].cpu().numpy()

    def latencies(self) -> np.ndarray:
        """Those to try: dense enough for a focus, and as far as a wrong speed could move one."""
        reach = max(LEEWAY * self.operator.radius / self.scanner.medium.speed, LATEST)
        step = self.period / 3
        return step * np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)

    def instrument(self, offsets: Tensor) -> Instrument:
        """The instrument with these offsets. Its phase is the mean at edges, less its filter."""
        values, own = self.values(offsets), self.scanner.instrument
        frequencies = self.scanner.frequencies
        table = np.append(0, np.geomspace(frequencies[1], own.band.top, TABLE - 1))
        heard, listed = (log_filter(f, own.band.high, values) for f in (frequencies, table))
        # By the gain and not the corner, as much damping moves a cut far above that.
        is_flat = heard[1].real > math.log(2 / 3) and not values["bends"].any()
        mean = 0.0 if is_flat else np.average(heard.imag, weights=self.edges)
        phase = round(math.degrees(values["phase"] + mean))
        turns = listed.imag + values["phase"] - math.radians(phase)
        return replace(
            own,
            phase=float((phase + 179) % 360 - 179),
            slope=round(float(values["slope"]), 6),
            directivity=round(values["directivity"]),
            latency=own.latency + round(float(values["latency"]), 10),
            filter=None if is_flat else np.array([table, np.exp(listed.real), turns]),
        )
