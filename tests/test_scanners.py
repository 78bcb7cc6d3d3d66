"""Real scanners: their geometry, their instruments, and two measured files."""

import re
import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import opcorr as api
from helpers import REPOSITORY, SHARED, needs_shared, relative, write_ipasc
from opcorr.acoustics.geometry.media import tissue_maps
from opcorr.acoustics.instrument.channels import declipped
from opcorr.phantoms.vessels import vessel_image
from scanners import HALF, RATE, SPEED, VIEW, arc, line, on_spheres, record, write_patato

RING = arc(96, 0, 360)
TIMING = ("--dt", 1 / RATE, "--sound-speed", SPEED)
ON_RING = ("--arc", "0.015,0,360", "--view", VIEW, *TIMING)
HAIRS, MOUSE = (SHARED / "measured" / f"{name}.hdf5" for name in ("hairs_linear", "mouse_arc"))


def score(path="x.npz"):
    return on_spheres(**np.load(path))


def printed_value(name, printed):
    return float(re.search(rf"{name}:? (-?[\d.]+)", printed)[1])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_ring_with_a_spike_offsets_drift_and_dead_channels(opcorr, sign):
    rng, time = np.random.default_rng(1), np.arange(400)[:, None]
    data = sign * record(RING, band=(0.7e6, 6e6))
    data += 30 * (time > 8) * np.exp(-time / 6) * np.sin(time) + 0.5 * np.exp(-time / 200)
    data[:, 40] = 20 * rng.normal(size=400)
    data[:, [5, 6, 70]] = 0
    np.save("y.npy", (data + 5 * rng.normal(size=96)).T)
    printed = opcorr("reconstruct", "y.npy", "-o", "x.npz", "--axes", "sensor,time", *ON_RING)
    assert "picked --operator scanner" in printed and "warning" not in printed
    assert "dead channels: 5, 6, 40, 70 (estimated)" in printed
    assert 0.5 < printed_value("laser spike: the first", printed) < 3
    miss, energy = score()
    assert miss < 1.2e-4 and energy > 0.97


@pytest.mark.parametrize("depth", [1.5e-3, 2e-3, 3e-3])
@pytest.mark.parametrize("spike", [0, 30])
def test_flat_skin_is_no_laser_spike(depth, spike):
    probe, time = line(64, depth=0), np.arange(400)[:, None]
    ahead = (depth - time * SPEED / RATE) / 1e-4
    skin = 3 * ahead * np.exp(-(ahead**2) / 2)
    data = record(line(64)) + skin + spike * np.exp(-time / 3) * np.cos(time)
    flags = {"detectors": probe, "dt": 1 / RATE, "sound_speed": SPEED, "phase": 90, "latency": 0}
    result = api.reconstruct(data, backproject=True, view=(-HALF, HALF, 0, 0.012), **flags)
    assert ("laser spike: none (estimated)" in result.settings["notes"]) == (not spike)
    assert result.depth[result.image.mean(axis=1).argmax()] == pytest.approx(depth, abs=1.5e-4)


def test_a_clipped_arc_beats_delay_and_sum(opcorr):
    np.save("y.npy", record(arc(64, 210, 330), band=(0.2e6, 7e6)).clip(-0.5, 0.5))
    flags = ("y.npy", "-o", "x.npz", "--arc", "0.015,210,330", "--view", VIEW, *TIMING)
    opcorr("reconstruct", *flags, "--backproject")
    baseline = score()[1]
    printed = opcorr("reconstruct", *flags, "--leave-out", 4)
    assert re.search(r"clipped samples: [\d.]+%, interpolated", printed)
    assert printed_value("missed by", printed) < 0.7 * printed_value("back-projection,", printed)
    miss, energy = score()
    assert miss < 2.5e-4 and energy > max(0.9, baseline + 0.1)


def test_a_zoomed_view_shows_what_the_whole_one_shows_there(opcorr):
    np.save("y.npy", record(RING, band=(0.7e6, 6e6)))
    flags = ("reconstruct", "y.npy", "--arc", "0.015,0,360", "--pixel", 1e-4, *TIMING)
    opcorr(*flags, "-o", "whole.npz", "--view", VIEW)
    printed = opcorr(*flags, "-o", "zoomed.npz", "--view", "-0.0014,0.0002,-0.0005,0.0011")
    assert "sources lie beyond it" in printed and "warning" not in printed
    whole, zoomed = (np.load(f"{name}.npz")["image"] for name in ("whole", "zoomed"))
    assert np.corrcoef(whole[35:51, 26:42].ravel(), zoomed.ravel())[0, 1] > 0.95


def test_declipping_restores_most_of_what_was_cut():
    data = record(RING, band=(0.5e6, 3e6), noise=0.002)
    cut = data.clip(-0.4, 0.4)
    assert relative(declipped(cut), data) < 0.25 * relative(cut, data)
    assert declipped(data) is data


@pytest.mark.parametrize(("sign", "phase"), [(1, 90), (-1, -90)])
def test_the_phase_of_a_3d_source_is_found(opcorr, sign, phase):
    np.save("y.npy", sign * record(RING))
    printed = opcorr("reconstruct", "y.npy", "-o", "x.npz", *ON_RING, "--steps", 1)
    assert printed_value("phase", printed) == pytest.approx(phase, abs=8)
    assert printed_value("slope", printed) > 0.9
    assert ("inverted polarity" in printed) == (sign < 0)


def test_a_latency_is_found(opcorr):
    np.save("y.npy", np.roll(record(RING), 4, axis=0))
    printed = opcorr("reconstruct", "y.npy", "-o", "x.npz", *ON_RING, "--steps", 1)
    assert printed_value("latency", printed) == pytest.approx(4e9 / RATE, abs=25)


@pytest.mark.parametrize(("power", "found"), [(0, {0}), (5, {2, 4, 8})])
def test_a_linear_probes_directivity_is_found(opcorr, power, found):
    np.save("y.npy", record(line(64, 4e-4), directivity=power))
    np.save("at.npy", line(64, 4e-4))
    flags = ("--detectors", "at.npy", "--view", VIEW, "--operator", "scanner", *TIMING)
    printed = opcorr("reconstruct", "y.npy", "-o", "x.npz", *flags)
    assert int(re.search(r"cos\^(\d+)", printed)[1]) in found
    assert score()[0] < 1.5e-4


@pytest.mark.parametrize("speed", [1432.0, 1565.0])
@pytest.mark.parametrize("positions", [RING, arc(64, 210, 330), line(64)], ids=len)
def test_the_sound_speed_is_found(opcorr, positions, speed):
    np.savez("y.npz", p=record(positions, speed=speed), detectors=positions, dt=1 / RATE)
    flags = ("--sound-speed", "auto", "--view", VIEW, "--backproject")
    printed = opcorr("reconstruct", "y.npz", "-o", "x.npz", *flags)
    assert printed_value("sound speed", printed) == pytest.approx(speed, abs=12)
    assert "warning" not in printed


def test_noise_alone_is_not_passed_off_as_an_image(opcorr):
    np.save("y.npy", np.random.default_rng(0).normal(size=(400, 96)))
    printed = opcorr("reconstruct", "y.npy", "-o", "x.npz", *ON_RING, "--sound-speed", "auto")
    assert "warning: no sound speed" in printed and "warning: no signal" in printed


def test_every_estimate_can_be_overridden(opcorr):
    np.save("y.npy", record(RING))
    np.savetxt("irf.txt", [0, 0.2, 1, 0.2, 0])
    flags = "--band 1e5,3e6 --phase 80 --slope 0.7 --latency 1e-8 --directivity 1 --offsets 0"
    flags += " --mute 1e-6 --dead-channels 3,9-10 --pixel 2e-4 --lambda 0.002 --l1 1"
    printed = opcorr(
        "reconstruct",
        "y.npy",
        "-o",
        "x.npz",
        *ON_RING,
        *flags.split(),
        "--impulse-response",
        "irf.txt",
    )
    assert "estimated" not in printed
    for text in ("0.1 to 3 MHz", "80°", "slope: 0.7", "10 ns", "cos^1", "3, 9, 10", "lambda 0.002"):
        assert text in printed
    assert np.load("x.npz")["lateral"] == pytest.approx(2e-4 * (np.arange(40) - 19.5))
    assert score()[0] < 2e-4


def test_delay_and_sum_is_the_mean_signal_at_the_travel_time(tmp_path):
    def pulse(time):
        return np.cos(2 * np.pi * 2e6 * time) * np.exp(-((time / 6e-7) ** 2))

    times = np.arange(400)[:, None] / RATE - np.linalg.norm(RING - (1e-3, -2e-3), axis=1) / SPEED
    np.savez(tmp_path / "y.npz", p=pulse(times), detectors=RING, dt=1 / RATE, sound_speed=SPEED)
    plain = {"band": (0, 6e6), "phase": 0, "latency": 0, "pixel": 1e-4, "view": VIEW}
    signed = api.reconstruct(tmp_path / "y.npz", backproject=True, **plain)
    envelope = api.reconstruct(tmp_path / "y.npz", backproject=True, envelope=True, **plain)
    pixels = np.stack(np.meshgrid(signed.lateral, signed.depth), axis=-1)[:, :, None]
    late = np.linalg.norm(pixels - RING, axis=-1) - np.linalg.norm(RING - (1e-3, -2e-3), axis=1)
    assert relative(signed.image, pulse(late / SPEED).mean(axis=-1)) < 0.03
    assert (envelope.image >= np.abs(signed.image) - 1e-6).all()


def test_a_measured_impulse_response_is_used(opcorr):
    response = np.zeros(41)
    response[[23, 29]] = -1, 0.6  # late, inverted, and with an echo
    data = np.apply_along_axis(np.convolve, 0, record(RING), response, "same")
    write_patato("a.hdf5", data[None, None] / 2, RING, irf=response)
    printed = opcorr("reconstruct", "a.hdf5", "-o", "x.npz", "--view", VIEW)
    assert "impulse response: 41 samples (from the file)" in printed
    assert printed_value("phase", printed) == pytest.approx(90, abs=10)
    assert score()[1] > 0.97
    blind = opcorr(
        "reconstruct", "a.hdf5", "-o", "x.npz", "--view", VIEW, "--impulse-response", "none"
    )
    assert printed_value("residual", printed) < min(0.1, printed_value("residual", blind) / 2)


@pytest.mark.slow
def test_every_source_of_geometry_gives_the_same_image(opcorr):
    positions = arc(48, -45, 225)
    data, order = np.round(2e4 * record(positions)) / 2e4, np.random.default_rng(0).permutation(48)
    np.save("y.npy", data)
    np.save("mixed.npy", data[:, order])
    np.savetxt(
        "at.csv", 1e3 * positions[order, ::-1], delimiter=",", header="y (mm),x (mm)", comments=""
    )
    scipy.io.savemat("at.mat", {"mask": positions.T})
    upright = np.insert(positions, 1, 0.02, axis=1)
    write_ipasc("ipasc.hdf5", data.T[:, :, None, None], upright, RATE)
    write_patato("patato.hdf5", np.array([[0 * data, data]]), positions)
    images = []
    for name, *flags in (
        ("y.npy", "--arc", "0.015,-45,225", *TIMING),
        ("mixed.npy", "--detectors", "at.csv", *TIMING),
        ("y.npy", "--detectors", "at.mat", *TIMING),
        ("y.npy", "--detectors", "patato.hdf5", *TIMING),
        ("ipasc.hdf5",),
        ("patato.hdf5", "--wavelength", 750),
    ):
        opcorr("reconstruct", name, "-o", "x.npz", "--steps", 8, *flags)
        images.append(np.load("x.npz")["image"] / np.load("x.npz")["image"].max())
    assert max(relative(image, images[0]) for image in images) < 0.01
    assert score()[0] < 1.5e-4


def test_rows_count_away_from_a_line_that_looks_towards_negative_depths(opcorr):
    positions = line(64, depth=0.008)
    view = [-HALF, HALF, 0, 0, -HALF, HALF]
    write_ipasc(
        "a.h5",
        record(positions).T[:, :, None, None],
        np.insert(positions, 1, 0, 1),
        RATE,
        view=view,
    )
    opcorr("reconstruct", "a.h5", "-o", "x.npz", "--operator", "scanner")
    assert np.load("x.npz")["depth"][0] > 0 and score()[0] < 1.5e-4


@pytest.mark.parametrize("suffix", [".npz", ".zarr"])
def test_a_simulated_ring_in_tissue_comes_back(opcorr, suffix):
    image = vessel_image((24, 24), np.random.default_rng(1))
    np.savez("image.npz", image=image, **tissue_maps((24, 24), wavy=True))
    opcorr("simulate", "image.npz", "-o", f"y{suffix}", "--arc", "0.002,0,360", "--sensors", 48)
    assert "picked --operator travel_time" in opcorr("reconstruct", f"y{suffix}", "-o", "x.npz")
    opcorr(
        "reconstruct",
        f"y{suffix}",
        "-o",
        "blind.npz",
        "--operator",
        "travel_time",
        "--sound-speed",
        1400,
    )
    errors = [relative(np.load(name)["image"], image) for name in ("x.npz", "blind.npz")]
    assert errors[0] < min(0.25, 0.6 * errors[1])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--arc 15,0,360", "--arc: .*in m, not mm"),
        ("--arc 0.015,0,6.28", "in degrees"),
        ("--arc 0.015,0", "expected RADIUS,FIRST,LAST"),
        ("--view -4,4,-4,4", "look like mm"),
        ("--view 0.004,-0.004,0,1e-3", "minimum must be below"),
        ("--view 0.2,0.21,0,0.01", "sound from the view arrives"),
        ("--band 0.3,5", "looks like MHz"),
        ("--band 2e7,3e7", "above what 20 MHz can sample"),
        ("--pixel 1e-6", "each side must be from 2 to 1024"),
        ("--pixel 0.1", "--pixel: .*looks like mm"),
        ("--dx 1e-4", "use --pixel"),
        ("--depth 0.01", "give --view"),
        ("--operator accurate", "not on a line"),
        ("--operator travel_time --band 1e5,1e6", "--band goes with"),
        ("--backproject --steps 3", "no iterations"),
        ("--backproject --operator scanner", "give one of"),
        ("--envelope", "goes with --backproject"),
        ("--dead-channels 96", "choose from 0 to 95"),
        ("--detectors y.npy", "not both"),
        ("--model balls", "trained for another geometry"),
    ],
)
def test_mistakes_are_named(opcorr, flags, message):
    np.save("y.npy", record(RING))
    printed = opcorr("reconstruct", "y.npy", "-o", "x.npz", *ON_RING, *flags.split(), status=1)
    assert re.search(message, printed) and not Path("x.npz").exists()


def test_python_takes_values_where_the_command_takes_files(opcorr):
    np.save("y.npy", record(RING))
    opcorr("reconstruct", "y.npy", "-o", "x.npz", *ON_RING, "--lambda", 0.01)
    geometry = {"detectors": RING, "view": (-HALF, HALF) * 2, "dt": 1 / RATE, "sound_speed": SPEED}
    result = api.reconstruct("y.npy", weight=0.01, **geometry)
    for name, values in np.load("x.npz").items():
        assert relative(getattr(result, name), values) < 1e-3
    with pytest.raises(api.InputError, match="did you mean 'pixel'"):
        api.reconstruct("y.npy", pixels=3)


@needs_shared("measured")
@pytest.mark.slow
def test_the_hairs(opcorr):
    printed = opcorr("reconstruct", HAIRS, "--frame", 0, "-o", "x.npz")
    result = np.load("x.npz")
    score = runpy.run_path(REPOSITORY / "benchmarks" / "score_hairs.py")["score"]
    hairs, energy, width = score(result["image"], 1e3 * result["depth"], 1e3 * result["lateral"])
    assert hairs == 40 and energy >= 0.92 and width <= 0.7 and "warning" not in printed
    assert "phase: -1" in printed  # the file's signal is known to be inverted


@needs_shared("measured")
@pytest.mark.slow
def test_the_hairs_at_another_wavelength(opcorr):
    opcorr("reconstruct", HAIRS.with_name("hairs_750nm.npz"), "-o", "x.npz")
    result = np.load("x.npz")
    score = runpy.run_path(REPOSITORY / "benchmarks" / "score_hairs.py")["score"]
    lateral = result["lateral"] - result["lateral"].mean()
    hairs, energy, _ = score(result["image"], 1e3 * result["depth"], 1e3 * lateral)
    assert hairs >= 39 and energy >= 0.9


@needs_shared("measured")
@pytest.mark.parametrize(("flags", "least"), [((), 0.85), (("--backproject",), 0.95)])
def test_the_mouse(opcorr, flags, least):
    assert "warning" not in opcorr("reconstruct", MOUSE, "--wavelength", 700, "-o", "x.npy", *flags)
    with h5py.File(MOUSE) as file:
        stored = file["recons/Reference Backprojection/0"][0, 0, 0]
    assert np.corrcoef(np.load("x.npy").ravel(), stored.ravel())[0, 1] >= least


@needs_shared("measured")
@pytest.mark.parametrize(("path", "speed"), [(HAIRS, 1480), (MOUSE, 1468)])
@pytest.mark.slow
def test_measured_files_focus_and_predict_left_out_detectors(opcorr, path, speed):
    flags = (path, "--frame", 0, "--wavelength", 0, "-o", "x.npy")
    printed = opcorr("reconstruct", *flags, "--sound-speed", "auto", "--backproject")
    assert printed_value("sound speed", printed) == pytest.approx(speed, abs=30)
    printed = opcorr("reconstruct", *flags, "--leave-out", 4)
    assert printed_value("missed by", printed) < printed_value("back-projection,", printed)
