"""The brief fit, and the scanner's operator with its unknowns."""

import numpy as np
import pytest
import torch

from helpers import relative
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid, View
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.geometry.timing import Timing
from opcorr.acoustics.instrument.fit import ScannerFit
from opcorr.acoustics.waves.response import Band, Instrument
from opcorr.acoustics.waves.scanner import Scanner
from opcorr.calibration.brief import Search
from scanners import HALF, RATE, SPEED, arc, line, record

RING = arc(48, 0, 360)


def fit_of(positions, data, **instrument):
    grid, band = Grid.covering(View((-HALF, HALF) * 2), 1.5e-4), Band(5e4, 4e6)
    place = grid, Detectors(positions), Medium(SPEED), Timing(400, 1 / RATE)
    scanner = Scanner(*place, Instrument(band, **instrument), torch.device("cpu"))
    return ScannerFit(scanner, data, np.zeros_like)


@pytest.mark.parametrize("seed", range(10))
def test_a_search_finds_the_bottom_of_any_parabola_within_its_limit(seed):
    bottom, step = np.random.default_rng(seed).uniform([-3, 0.2], [3, 1])
    found = Search(0.0, step, 5.0).least(lambda value: (value - bottom) ** 2)
    assert found == pytest.approx(bottom, abs=0.06 * step)
    assert Search(0.0, step, 5.0).least(lambda value: -value) == pytest.approx(
        5 + step / 2, abs=step
    )


def test_the_derivatives_by_the_pulse_match_finite_differences():
    fit = fit_of(RING, record(RING), phase=0.0)
    offsets = fit.offsets(phase=1.0, corner=4e5, lead=1, latency=5e-8, slope=1.0)
    x = fit.pulses.solved(offsets, [], 4).images
    indices = fit.unknowns.indices(["phase", "corner", "damping", "latency"])
    for index, change in zip(indices, fit.operator.changes(offsets, x, indices), strict=True):
        step = 1e-2 * fit.unknowns.axis(index)
        behind, ahead = (fit.operator.at(offsets + n * step).forward(x) for n in (-1, 1))
        assert relative(change, (ahead - behind) / 2e-2) < 0.02


@pytest.mark.parametrize("delay", [-2, 3])
def test_a_phase_and_a_latency_are_found_from_a_start_that_is_off(delay):
    fit = fit_of(RING, np.roll(record(RING), delay, axis=0), phase=0.0, slope=1.0)
    start = fit.offsets(phase=np.radians(60), latency=(delay - 0.7) / RATE)
    found = fit.instrument(fit.pulses.solved(start, ["phase", "latency"], 30).offsets)
    assert found.phase == pytest.approx(90, abs=6)
    assert found.latency * RATE == pytest.approx(delay, abs=0.2)


@pytest.mark.parametrize("positions", [RING, line(48)], ids=["ring", "line"])
def test_a_stretch_stands_for_a_slower_medium(positions):
    fit = fit_of(positions, record(positions, speed=SPEED / 1.05), phase=90.0, slope=1.0)

    def stretched(share):
        return fit.offsets(stretch=share, latency=share * fit.operator.radius / SPEED)

    found, _ = fit.times.searched(stretched, Search(0.04, 0.005, 0.1), [], 16)
    assert found == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("sound_speed", [SPEED, np.linspace(1450, 1550, 80)[:, None] * np.ones(80)])
def test_skipping_left_out_detectors_gives_the_masked_gradient(sound_speed):
    place = Grid.centred((80, 80), 1e-4, np.zeros(2)), Detectors(RING), Medium(sound_speed)
    instrument = Instrument(Band(5e4, 4e6), directivity=2)
    operator = Scanner(*place, Timing(400, 1 / RATE), instrument, torch.device("cpu")).operator
    x, kept = torch.rand(1, 80, 80), torch.arange(len(RING)) % 3 > 0
    y = operator(torch.rand_like(x))
    expected = operator.adjoint((operator(x) - y) * kept)
    assert relative(operator.misfit_gradient(x, y, kept), expected) < 1e-4
