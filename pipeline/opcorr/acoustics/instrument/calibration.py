"""Estimating an instrument's phase, latency and directivity from one frame."""

import cmath
import logging
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from opcorr.acoustics.instrument.cleaning import origin
from opcorr.acoustics.waves.response import Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.acoustics.waves.travel_time import TravelTime
from opcorr.config.options import InstrumentOptions

log = logging.getLogger(__name__)

DIRECTIVITIES = (0, 2, 4, 8)
CLEARLY_BETTER = 0.05  # in the cosine between predicted and left-out data
OBLIQUE = math.cos(math.radians(30))  # at smaller angles of incidence, directivity does not show
LATENCIES = np.arange(-2, 2.1, 0.5)  # in periods of the band's upper edge
MIN_SKEWNESS = 0.25  # noise alone stays below this
SHARPER = 1.15  # a latency must raise the skewness by this factor
DISPERSION_ROUNDS, SMOOTH_OVER = 4, 0.04  # the second is a share of the band
OPPOSED = 200  # degrees: only sources that are seen from both sides fix each frequency's phase


def most_skewed(images: Tensor) -> tuple[float, float]:
    """The angle in degrees at which cos a + sin b is most skewed, and that skewness.

    Absorbers are positive and rare, so the right phase gives the longest positive tail.
    """
    a, b = (images - images.mean((1, 2), keepdim=True)).flatten(1).double()
    angles = torch.arange(-179.0, 181.0, device=a.device)
    cos, sin = angles.deg2rad().cos(), angles.deg2rad().sin()

    def moment(order: int) -> Tensor:
        terms = (
            math.comb(order, n) * cos ** (order - n) * sin**n * (a ** (order - n) * b**n).mean()
            for n in range(order + 1)
        )
        return torch.stack(list(terms)).sum(0)

    skewness = (moment(3) / moment(2) ** 1.5).nan_to_num(0.0, 0.0, 0.0)
    return float(angles[skewness.argmax()]), float(skewness.max())


def slope_for(phase: float) -> float:
    """A causal filter that turns the phase by 90° x slope also tilts the spectrum by that slope."""
    beyond_2d = (phase - 45 + 67.5) % 180 - 67.5
    return round(0.5 + min(max(beyond_2d, 0), 45) / 90, 2)


def _directivity(scanner: Scanner, y: Tensor) -> int:
    """The least that does about as well as any in predicting left-out detectors from the rest."""
    positions, view = scanner.detectors.positions, scanner.grid.view
    rays = np.array([(x, z) for x in view[:2] for z in view[2:]])[:, None] - positions
    ahead = (rays * scanner.detectors.facing(view.centre)).sum(axis=2)
    if (ahead >= OBLIQUE * np.linalg.norm(rays, axis=2)).all():
        return 0
    left_out = torch.arange(len(positions), device=y.device) % 4 == 2
    cosines = []
    for power in DIRECTIVITIES:
        operator = TravelTime(scanner.delays(power), scanner.operator.response.cpu().numpy())
        predicted = operator.forward(operator.adjoint(y * ~left_out))[:, :, left_out]
        cosines.append(
            float(torch.cosine_similarity(predicted.flatten(), y[:, :, left_out].flatten(), 0))
        )
    good = np.array(cosines) >= max(cosines) - CLEARLY_BETTER
    return DIRECTIVITIES[int(good.argmax())]


def _binned(scanner: Scanner, y: Tensor) -> Tensor:
    """The data filtered at phases 0 and 90°, by travel time: [2, detector, bin]."""
    delays, instrument = scanner.operator.delays, scanner.instrument
    responses = [scanner.response(replace(instrument, phase=turn), delays) for turn in (0, 90)]
    return y.mT @ torch.from_numpy(np.array(responses)).to(y)


def _latency(scanner: Scanner, y: Tensor) -> float:
    """Around a curved array a common delay blurs the image. Under a line it only moves it."""
    delays, binned = scanner.operator.delays, _binned(scanner, y)
    bin_time = (delays.times[1] - delays.times[0]) * scanner.grid.pixel / scanner.medium.speed
    shifts = np.unique(np.rint(LATENCIES / scanner.instrument.band.high / bin_time)).astype(int)
    skews = [most_skewed(delays.adjoint(binned.roll(-int(shift), 2)))[1] for shift in shifts]
    best = int(np.argmax(skews))
    if skews[best] <= SHARPER * skews[len(shifts) // 2] or best in (0, len(shifts) - 1):
        return 0.0
    curve = np.polyfit(shifts[best - 1 : best + 2], skews[best - 1 : best + 2], 2)
    return float(-curve[1] / (2 * curve[0]) * bin_time)


def _refined(scanner: Scanner, binned: Tensor, phase: float) -> tuple[float, np.ndarray]:
    """The mean phase, and how it varies over the band, as `Instrument.dispersion`.

    Each round turns every frequency to match the data of the last image's brightest parts.
    Skewness alone would favour a phase at which opposite detectors partly cancel.
    """
    delays, bins = scanner.operator.delays, binned.shape[2]
    bin_time = (delays.times[1] - delays.times[0]) * scanner.grid.pixel / scanner.medium.speed
    frequencies = np.fft.rfftfreq(bins, bin_time)
    spectra = torch.fft.rfft(binned[:1]) * cmath.exp(-1j * math.radians(phase))
    width = max(1.0, SMOOTH_OVER * scanner.instrument.band.high / frequencies[1])
    window = np.exp(-0.5 * (np.arange(-round(3 * width), round(3 * width) + 1) / width) ** 2)
    turns = np.zeros(len(frequencies))
    for _ in range(DISPERSION_ROUNDS):
        undone = spectra * torch.from_numpy(np.exp(-1j * turns)).to(spectra)
        image = delays.adjoint(torch.fft.irfft(undone, bins))
        expected = torch.fft.rfft(delays.forward((image / image.max()).clamp(min=0) ** 2))
        cross = (spectra * expected.conj()).sum((0, 1)).cpu().numpy()
        turns = np.unwrap(np.angle(np.convolve(cross, window)[len(window) // 2 :][: len(cross)]))
    mean = round(math.degrees(cmath.phase(cross.sum())))
    return (phase + mean + 179) % 360 - 179, np.array([frequencies, turns - math.radians(mean)])


def estimate(scanner: Scanner, frame: np.ndarray, given: InstrumentOptions) -> Instrument:
    """`scanner` comes with the band and any impulse response."""
    y = scanner.data(frame[None] / (np.abs(frame).max() or 1.0)).float()
    power = _directivity(scanner, y) if given.directivity is None else given.directivity
    if power:
        scanner = scanner.with_instrument(directivity=power)
    latency = given.latency
    if latency is None:
        latency = 0.0 if scanner.detectors.is_straight else _latency(scanner, y)
    if latency:
        scanner = scanner.with_instrument(latency=latency)
    binned, dispersion = _binned(scanner, y), None
    phase, skewness = most_skewed(scanner.operator.delays.adjoint(binned))
    if skewness < MIN_SKEWNESS:
        log.warning(
            "warning: nothing comes into focus (the back-projection's skewness is %.2f), so the "
            "phase and the image are in doubt. Check --axes, the detectors and their order, --dt, "
            "--t0, --sound-speed and --view.",
            skewness,
        )
    if given.phase is None and scanner.detectors.span > OPPOSED and skewness > MIN_SKEWNESS:
        phase, dispersion = _refined(scanner, binned, phase)
    phase = phase if given.phase is None else given.phase
    slope = slope_for(phase) if given.slope is None else given.slope
    return replace(scanner.instrument, phase=phase, slope=slope, dispersion=dispersion)


def describe(instrument: Instrument, given: InstrumentOptions) -> str:
    polarities = {0: ", so normal polarity", 2: ", so inverted polarity"}
    polarity = polarities.get(round((instrument.phase - 67.5) / 90) % 4, "")
    varying = "" if instrument.dispersion is None else " on average"
    return (
        f"phase: {instrument.phase:g}°{varying}{polarity} ({origin(given.phase)})\n"
        f"slope: {instrument.slope:g} ({origin(given.slope)})\n"
        f"latency: {instrument.latency * 1e9:.0f} ns ({origin(given.latency)})\n"
        f"directivity: cos^{instrument.directivity} ({origin(given.directivity)})"
    )
