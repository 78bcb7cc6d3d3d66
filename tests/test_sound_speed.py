"""Learning the sound speed in a body, on data from the time stepper."""

import re
from functools import cache

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import butter, lfilter

import opcorr as api
from helpers import REPOSITORY, relative
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.waves.adjustable import AdjustableDelays, map_grid
from opcorr.reconstruction import speed_map
from plans import run_job, small_graph
from scanners import RATE, SPEED, VIEW, arc, discs_on, line, on_spheres, record

SIDE, PIXEL, DT, WATER, TISSUE = 64, 1.25e-4, 4e-8, 1500.0, 1620.0
AXIS = PIXEL * (np.arange(SIDE) - (SIDE - 1) / 2)
RING, PROBE = arc(64, 0, 360, 4.3e-3), line(64, 1.6e-4, -4e-3)
WIDE_RING = arc(96, 0, 360, 8e-3)
FLAGS = {"dt": DT, "view": (-4e-3, 4e-3) * 2, "pixel": PIXEL}


@cache
def body(surrounded, tissue=TISSUE, organ=None, is_wide=False):
    """The data, the image and the speeds. From one side, the body is all below a skin."""
    rng = np.random.default_rng(1)
    inside = (
        discs_on(AXIS, AXIS, [(0, 0, 3.2e-3, 1.0)])
        if surrounded
        else np.outer(AXIS > -2.5e-3, AXIS * 0 + 1)
    )
    soft, speeds = gaussian_filter(inside, 0.7), WATER + (tissue - WATER) * inside
    if organ:
        speeds[discs_on(AXIS, AXIS, [(8e-4, -5e-4, 1.4e-3, 1)]) > 0] = organ
    spots = [(*place, 1.6e-4, 1.0) for place in rng.uniform(-2e-3, 2.2e-3, (14, 2))]
    image = gaussian_filter(discs_on(AXIS, AXIS, spots), 0.6) + soft * (1 - soft) * (
        abs(AXIS) < 3.5e-3
    )
    speeds, density = gaussian_filter(speeds, 0.7), 1000 + 60 * soft * (tissue != WATER)
    positions, samples = (WIDE_RING, 250) if is_wide else (RING if surrounded else PROBE, 170)
    place = {"detectors": positions, "origin": (AXIS[0],) * 2}
    grid = api.Acoustics((SIDE, SIDE), samples, PIXEL, DT, speeds, density, **place)
    data = (grid.stepper().as_scipy() @ image.ravel()).reshape(samples, -1)
    return data + 0.005 * data.max() * rng.normal(size=data.shape), image, speeds


def solved(data, positions, speed, output=None, **flags):
    water = {"water_speed": WATER} if isinstance(speed, str) and speed in ("body", "map") else {}
    return api.reconstruct(
        data, output, detectors=positions, sound_speed=speed, **water, **FLAGS | flags
    )


def error(result, truth):
    return relative(result.image * (result.image * truth).sum() / (result.image**2).sum(), truth)


def test_the_derivative_by_the_map_matches_finite_differences():
    grid, rng = Grid((60, 51), PIXEL, (-3e-3, -4e-3)), np.random.default_rng(0)
    delays, cells = (
        AdjustableDelays(grid, Detectors(RING[::5]), Medium(), 3, 2),
        map_grid(grid.view),
    )
    x = torch.from_numpy(gaussian_filter(1.0 * (rng.random(grid.shape) < 0.01), 1.5)).float()
    fields = (gaussian_filter(rng.normal(size=cells.shape), 3) for _ in range(4))
    slowness, *directions = (torch.tensor(0.2 * field).float() for field in fields)
    slowness = (1 + slowness).requires_grad_()
    table = delays.mean_slowness(slowness, cells)
    delays = delays.with_table(table, cells)
    # As in a fit, the residual is that of a pulse that comes a little late.
    binned = torch.from_numpy(gaussian_filter1d(delays.forward(x[None])[0], 3, order=1))
    [gradient] = torch.autograd.grad(table, slowness, delays.table_gradient(x, binned))
    for direction in directions:
        ends = []
        for step in (0.3 * direction.abs(), -0.3 * direction.abs()):
            moved = delays.with_table(delays.mean_slowness(slowness + step, cells), cells)
            ends.append(float((moved.forward(x[None])[0] * binned).sum()))
        slope = float((gradient * direction.abs()).sum())
        assert (ends[0] - ends[1]) / 0.6 == pytest.approx(slope, rel=0.02)


def test_a_map_sharpens_a_ring_and_can_be_given_back(tmp_path, caplog):
    data, truth, speeds = body(True, organ=1440.0)
    in_water, known = (error(solved(data, RING, c), truth) for c in (WATER, speeds))
    assert re.search("warning: .*--sound-speed (body|map)", caplog.text)
    caplog.clear()
    result = solved(np.array([data, data]), RING, "map", tmp_path / "x.h5")
    assert relative(result.image[1], result.image[0]) < 1e-4
    result.image = result.image[0]
    assert error(result, truth) < known + 0.15 * (in_water - known)
    assert np.abs(result.sound_speed - speeds)[result.sound_speed_determined].mean() < 25
    assert result.sound_speed_determined[32, 32] and not result.sound_speed_determined[0, 0]
    again = solved(data, RING, tmp_path / "x.h5", view=None)
    assert relative(again.image, result.image) < 0.05 and "warning" not in caplog.text
    part = solved(data, RING, tmp_path / "x.h5", view=(-2e-3, 2e-3) * 2)
    assert relative(part.image, result.image[16:48, 16:48]) < 0.15


@pytest.mark.slow
def test_a_map_recovers_from_a_first_guess_that_is_far_off(monkeypatch):
    data, truth, speeds = body(True, organ=1440.0)
    guess = speed_map._in_focus
    monkeypatch.setattr(speed_map, "_in_focus", lambda *given: guess(*given).changed(excess=-0.01))
    mapped, known = (error(solved(data, RING, c), truth) for c in ("map", speeds))
    assert mapped < 1.1 * known


@pytest.mark.slow
def test_a_body_of_one_speed_gets_no_detail():
    speeds = solved(body(True)[0], RING, "map").sound_speed[20:44, 20:44]
    assert np.ptp(speeds) < 0.01 and speeds.mean() == pytest.approx(TISSUE, abs=15)


@pytest.mark.slow
def test_a_zoomed_view_learns_the_map_of_the_whole_body(caplog):
    data, truth, _ = body(True, organ=1440.0, is_wide=True)
    in_water, mapped = (
        error(solved(data, WIDE_RING, c, view=(0, 1.5e-3) * 2), truth[32:44, 32:44])
        for c in (WATER, "map")
    )
    assert "Give --sound-speed map" in caplog.text and mapped < 0.7 * in_water


@pytest.mark.slow
def test_a_map_that_only_offsets_a_latency_is_dropped(monkeypatch):
    monkeypatch.syspath_prepend(REPOSITORY / "benchmarks")
    import bodies

    data = bodies._case("ring", 3002, is_uniform=True)[0]
    assert np.ptp(solved(data, bodies.ARRAYS["ring"], "map", **bodies.FLAGS).sound_speed) == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2001, 2002])
def test_a_layers_speed_is_found_under_a_line(monkeypatch, seed):
    monkeypatch.syspath_prepend(REPOSITORY / "benchmarks")
    import bodies

    data, _, speeds = bodies._case("line", seed)
    found = solved(data, bodies.ARRAYS["line"], "body", **bodies.FLAGS).sound_speed
    assert found.max() == pytest.approx(speeds.max(), abs=25)


@pytest.mark.slow
def test_no_layer_is_found_in_water_under_an_arc(monkeypatch):
    monkeypatch.syspath_prepend(REPOSITORY / "benchmarks")
    import bodies

    data = bodies._case("120° arc", 4002, is_uniform=True)[0]
    assert np.ptp(solved(data, bodies.ARRAYS["120° arc"], "body", **bodies.FLAGS).sound_speed) == 0


@pytest.mark.slow
def test_a_bodys_speed_is_not_taken_for_latency(caplog):
    caplog.set_level("INFO", "opcorr")
    data = np.roll(lfilter(*butter(1, 3e5, "high", fs=1 / DT), -body(True)[0], axis=0), 3, 0)
    result = solved(data, RING, "body")
    assert (
        result.sound_speed[32, 32] == pytest.approx(TISSUE, abs=20)
        and result.sound_speed[0, 0] == WATER
    )
    assert result.settings["instrument"]["latency"] == pytest.approx(3 * DT, abs=DT)
    assert "latency can stand in for some of the body's speed" in caplog.text


@pytest.mark.slow
def test_a_layer_under_a_line_in_the_workflow(tmp_path):
    data, truth, speeds = body(False)
    np.savez(path := tmp_path / "a.npz", data=data, detectors=PROBE, sound_speed=WATER)
    scan = {"path": str(path), "sound_speed": "body", **FLAGS}
    stored = np.load(
        run_job(small_graph(datasets=[], scans=[scan]).reconstruct("a"), tmp_path) / "image.npz"
    )
    in_water, known = (error(solved(data, PROBE, c), truth) for c in (WATER, speeds))
    result = api.Reconstruction(stored["image"], AXIS, AXIS, "")
    assert (
        error(result, truth) < (in_water + known) / 2 and not stored["sound_speed_determined"].any()
    )


@pytest.mark.parametrize(
    "positions", [pytest.param(RING, marks=pytest.mark.slow), PROBE], ids=["ring", "line"]
)
def test_a_uniform_medium_stays_uniform(positions, caplog):
    data = body(positions is RING, WATER)[0]
    assert np.ptp(solved(data, positions, "body").sound_speed) == 0 and "warning" not in caplog.text
    solved(data, positions, 1.09 * WATER)
    assert float(re.search(r"speed of about (\d+)", caplog.text)[1]) == pytest.approx(
        WATER, rel=0.02
    )


def test_a_late_start_in_a_ring_is_used_if_assumed_and_named_if_stated(caplog):
    data, truth, _ = body(True, WATER)
    found, told = (solved(data[20:], RING, WATER, t0=n) for n in (None, 20 * DT))
    assert error(found, truth) < min(0.25, 1.05 * error(told, truth))
    assert found.settings["t0"] == pytest.approx(20 * DT, abs=DT) and "warning" not in caplog.text
    solved(data[20:], RING, WATER, t0=0)
    start = float(re.search(r"give --t0 (\S+)\.$", caplog.text, re.M)[1])
    assert start == pytest.approx(20 * DT, abs=DT)


@pytest.mark.parametrize("lost", [70, pytest.param(-60, marks=pytest.mark.slow)])
def test_a_start_is_found_beyond_the_range_that_is_searched(lost, caplog):
    data = record(ring := arc(64, 0, 360))
    data = data[lost:] if lost > 0 else np.vstack([data[:-lost], data])
    result = api.reconstruct(data, detectors=ring, dt=1 / RATE, sound_speed=SPEED, view=VIEW)
    assert result.settings["t0"] * RATE == pytest.approx(lost, abs=1.5)
    assert on_spheres(result.image, result.depth, result.lateral)[0] < 2e-4
    assert "warning" not in caplog.text


@pytest.mark.parametrize("factor", [0.88, 1.12, pytest.param(1.25, marks=pytest.mark.slow)])
def test_a_ring_of_another_radius_is_sharp_and_says_so(factor, caplog):
    data, truth, _ = body(True, WATER, is_wide=True)
    assert error(solved(data, factor * WIDE_RING, WATER), truth) < 0.25
    assert float(re.search(r"A radius of (\S+) mm", caplog.text)[1]) == pytest.approx(8, rel=0.01)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"sound_speed": "map", "operator": "travel_time"}, "goes with --operator scanner"),
        ({"sound_speed": "body", "model": "vessels"}, "goes with --operator scanner"),
        ({"sound_speed": 1500, "water_speed": 1500}, "--water-speed goes with"),
        ({"sound_speed": "body", "water_speed": 1.5}, "--water-speed"),
    ],
)
def test_flags_that_do_not_go_together(flags, message):
    with pytest.raises(api.InputError, match=message):
        api.reconstruct(body(True)[0], detectors=RING, **FLAGS, **flags)


@pytest.mark.parametrize("speed", [1430, pytest.param(1560, marks=pytest.mark.slow)])
def test_a_speed_that_is_a_little_off_under_a_line_is_named_where_it_shows(speed, caplog):
    data = record(probe := line(96, 2e-4, -0.006), (4e5, 4e6), speed=speed, samples=300)
    api.reconstruct(data, detectors=probe, dt=1 / RATE, sound_speed=SPEED, view=VIEW)
    assert float(re.search(r"speed of about (\d+)", caplog.text)[1]) == pytest.approx(speed, abs=20)


def test_a_large_sphere_behind_a_low_cut_is_not_taken_for_a_late_start(caplog):
    ring, sphere = arc(64, 0, 360), (-1e-3, 5e-4, 2e-3, 1)
    ahead = np.hypot(*(ring - sphere[:2]).T) - SPEED * np.arange(3200)[:, None] / (8 * RATE)
    wave = lfilter(*butter(2, (4e5, 4e6), "band", fs=8 * RATE), ahead * (abs(ahead) < 2e-3), axis=0)
    data = wave[::8] / wave.max() + 0.01 * np.random.default_rng(0).normal(size=(400, 64))
    result = api.reconstruct(data, detectors=ring, dt=1 / RATE, sound_speed=SPEED, view=VIEW)
    assert error(result, discs_on(result.depth, result.lateral, [sphere])) < 0.4
    assert "warning" not in caplog.text


@pytest.mark.parametrize("factor", [0.9, 1.15])
def test_a_large_disc_does_not_focus_to_a_point_at_a_wrong_radius(factor, monkeypatch, caplog):
    monkeypatch.syspath_prepend(REPOSITORY / "benchmarks")
    from amplitude_bench import Probe

    probe = Probe(np.random.default_rng(0), ring=True, band=([0.3, 5], [0.3, 5]))
    data, true = probe.record([(5e-4, -5e-4, 2.5e-3, 1)]), np.hypot(*probe.places[0])
    probe.places = factor * probe.places
    result = probe.image(probe.noisy(data, 0.01 * abs(data).max()), 4)
    disc = discs_on(result.depth, result.lateral, [(5e-4, -5e-4, 2.5e-3, 1)])
    assert error(result, disc) < 0.2
    named = float(re.search(r"A radius of (\S+) mm", caplog.text)[1])
    assert named == pytest.approx(1e3 * true, rel=0.015)


@pytest.mark.slow
def test_a_soft_body_in_a_tight_ring_keeps_its_polarity(monkeypatch):
    monkeypatch.syspath_prepend(REPOSITORY / "benchmarks")
    import scanner_bench

    stored, truth, speeds = scanner_bench.body_case(2106)
    flags = {"sound_speed": speeds[::2, ::2], "operator": "scanner", "pixel": 8e-5}
    image, warned = scanner_bench.reconstructed(stored, **flags)
    assert np.corrcoef(image.ravel(), truth.ravel())[0, 1] > 0.98 and not warned
