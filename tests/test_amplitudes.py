"""One scale for all frames and wavelengths."""

import importlib
import shutil

import h5py
import numpy as np
import pytest
import torch
from scipy.signal import butter, lfilter

import opcorr as api
from helpers import REPOSITORY, SHARED, needs_shared, relative, write_ipasc
from opcorr.phantoms.balls import ball
from scanners import RATE, SPEED, SPHERES, VIEW, arc, discs_on, line, record, sheet, write_patato

RING, PROBE = arc(64, 0, 360), line(64, depth=-0.006)
TISSUE = [(2e-3, 1.5e-3, 1.2e-3, 1.0), (2.5e-3, -2e-3, 4e-4, 1.5)]
BRIGHT = [(-3.3e-3, 0, 3e-4, 27.0)]
GEOMETRY = {"dt": 1 / RATE, "sound_speed": SPEED, "view": VIEW, "operator": "scanner"}
KNOWN = {"phase": 90, "latency": 0, "band": (1e5, 4e6), "backproject": True}
ARRAYS = pytest.mark.parametrize("positions", [RING, PROBE], ids=["ring", "line"])


def in_tissue(result):
    return result.image[..., discs_on(result.depth, result.lateral, TISSUE) > 0].mean(axis=-1)


@ARRAYS
def test_a_bright_absorber_does_not_dim_the_rest(positions):
    frames = np.array([sheet(positions, TISSUE), sheet(positions, TISSUE + BRIGHT)])
    result = api.reconstruct(frames, detectors=positions, **GEOMETRY)
    alone, beside = in_tissue(result)
    assert beside == pytest.approx(alone, rel=0.05) and len(set(result.weights)) == 1


@ARRAYS
def test_the_unit_does_not_depend_on_the_pixel(positions):
    data = sheet(positions, TISSUE)
    sizes = (1.6e-4, 8e-5, 4e-5)
    results = [api.reconstruct(data, detectors=positions, pixel=n, **GEOMETRY) for n in sizes]
    coarse, usual, fine = map(in_tissue, results)
    assert [coarse, fine] == pytest.approx([usual, usual], rel=0.05)
    assert results[2].image.mean() == pytest.approx(results[1].image.mean(), rel=0.05)


def test_the_unit_hardly_depends_on_the_slope():
    data, flags = sheet(RING, TISSUE), GEOMETRY | {"detectors": RING, "phase": 100, "latency": 5e-8}
    one, other = (in_tissue(api.reconstruct(data, slope=slope, **flags)) for slope in (0.93, 0.97))
    assert other == pytest.approx(one, rel=0.06)


TOLD = GEOMETRY | {"phase": 90, "slope": 1, "latency": 0, "directivity": 0, "band": (2e5, 4e6)}


def test_neither_more_steps_nor_fewer_views_change_an_amplitude():
    data, flags = sheet(RING, TISSUE, band=(5e4, 9e6)), TOLD | {"band": (5e4, 5e6)}
    dense = in_tissue(api.reconstruct(data, detectors=RING, **flags))
    sparse, long = (
        in_tissue(api.reconstruct(data[:, ::4], detectors=RING[::4], steps=steps, **flags))
        for steps in (None, 400)
    )
    assert sparse == pytest.approx(long, rel=0.01) and sparse == pytest.approx(dense, rel=0.05)


@ARRAYS
def test_a_faint_frame_keeps_its_share_whatever_is_solved_beside_it(positions):
    bright, other = (sheet(positions, shapes, noise=0) for shapes in (TISSUE, BRIGHT))
    frames = np.array([bright, bright / 4, other])
    three, two = (api.reconstruct(frames[:n], detectors=positions, **TOLD) for n in (3, 2))
    assert relative(three.image[1], two.image[1]) < 1e-4
    assert in_tissue(two)[1] == pytest.approx(in_tissue(two)[0] / 4, rel=0.05)


@pytest.mark.parametrize("method", [{"operator": "accurate"}, {"model": "vessels"}])
def test_ideal_operators_and_models_solve_all_frames_with_the_first_ones_lambda(method):
    image = torch.from_numpy(ball((64, 64), np.random.default_rng(0)))
    data = api.Acoustics().accurate()(image[None])[0].numpy()
    late, early = (
        api.reconstruct(np.array([data, *others]), steps=40, **method).image
        for others in ([data, data / 30], [data / 30])
    )
    assert relative(late[2], early[1]) < 1e-4
    assert relative(30 * late[2], late[0]) > 0.05  # a lambda of its own would give the same image


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_dark_first_frame_changes_no_other(noise, caplog):
    frames = np.array([sheet(RING, TISSUE), sheet(RING, TISSUE[:1])]) + np.arange(64)
    dark = noise * np.random.default_rng(1).normal(size=frames[:1].shape) + np.arange(64)
    dark[:, :6] += 50 * noise
    plain = api.reconstruct(frames, detectors=RING, **GEOMETRY)
    result = api.reconstruct(np.vstack([dark, frames]), detectors=RING, **GEOMETRY)
    assert relative(result.image[1:], plain.image) < 1e-4 and "warning" not in caplog.text
    assert result.image[0].max() < 0.02 * plain.image.max()


BRIGHTNESS = np.array([[1.0, 0.9, 0.5], [0.8, 0.3, 0.6]])  # [frame, wavelength]
ENERGIES = np.array([[2.0, 1.0, 1.5], [1.6, 1.2, 0.9]])
FRAMES = 0.5 * (BRIGHTNESS * ENERGIES)[..., None, None] * record(RING[::2], noise=0.002)


def brightness(path, **flags):
    result = api.reconstruct(path, view=VIEW, **KNOWN, **flags)
    return np.linalg.norm(result.image, axis=(-2, -1)), result


@pytest.mark.parametrize(
    ("choice", "columns"),
    [("all", [0, 1, 2]), ("800,700", [2, 0]), ("0-1", [0, 1]), ("720-800", [1, 2]), ([750], [1])],
)
def test_wavelengths_come_as_an_axis(tmp_path, choice, columns):
    write_patato(tmp_path / "a.h5", FRAMES, RING[::2], OverallCorrectionFactor=ENERGIES)
    found, result = brightness(tmp_path / "a.h5", wavelength=choice)
    unit = brightness(tmp_path / "a.h5", wavelength=700, frame=0)[0]
    assert found / unit == pytest.approx(BRIGHTNESS[:, columns], rel=2e-3)
    assert result.wavelength.tolist() == [700 + 50 * column for column in columns]


@pytest.mark.parametrize("choice", ["3", "0-3", "701", "700,", "red", "2-1", "nan", -1, 0.5])
def test_a_wavelength_that_is_not_there_is_refused(tmp_path, choice):
    write_patato(tmp_path / "a.h5", FRAMES, RING[::2])
    with pytest.raises(api.InputError, match="all, or any index from 0 to 2, or 700, 750, 800 nm"):
        api.reconstruct(tmp_path / "a.h5", wavelength=choice)


@pytest.mark.parametrize(
    "stated",
    [
        {"POWER": ENERGIES, "OverallCorrectionFactor": np.nan * ENERGIES},
        {"meta_data/pulse_energy": ENERGIES.T},
        {"meta_data/pulse_energy": ENERGIES},
        {"meta_data/pulse_laser_energy": ENERGIES.ravel()},
    ],
)
def test_the_laser_energy_is_applied_unless_it_is_ignored(tmp_path, stated):
    if "POWER" in stated:
        write_patato(tmp_path / "a.h5", FRAMES, RING[::2])
    else:
        write_ipasc(tmp_path / "a.h5", FRAMES.T, np.insert(RING[::2], 1, 0, 1), RATE)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file.update(stated)
    found = brightness(tmp_path / "a.h5", wavelength="all")[0]
    raw = brightness(tmp_path / "a.h5", wavelength="all", ignore_energy=True)[0]
    assert raw / found == pytest.approx(ENERGIES, rel=1e-4)
    assert found / found[0, 0] == pytest.approx(BRIGHTNESS, rel=2e-3)


@pytest.mark.parametrize(
    ("energies", "divisors", "warning"),
    [
        (np.zeros((2, 3)), 1, ""),
        (np.ones((5, 3)) + 1, 1, "do not fit"),
        (ENERGIES * [[1, 1, 1], [1, 0, np.nan]], [[2, 1, 1.5], [1.6, 1, 1.5]], "frame 1 at 750 nm"),
    ],
)
def test_energies_that_cannot_be_used(tmp_path, caplog, energies, divisors, warning):
    write_patato(tmp_path / "a.h5", FRAMES, RING[::2], OverallCorrectionFactor=energies)
    found = brightness(tmp_path / "a.h5", wavelength="all")[0]
    assert warning in caplog.text and ("warning" in caplog.text) == bool(warning)
    raw = brightness(tmp_path / "a.h5", wavelength="all", ignore_energy=True)[0]
    assert np.allclose(raw / found, divisors, rtol=1e-4)


@needs_shared("measured")
@pytest.mark.slow
def test_the_mouse_at_two_wavelengths():
    path = SHARED / "measured" / "mouse_arc.hdf5"
    with h5py.File(path) as file:
        theirs = file["recons/Reference Backprojection/1"][0, :, 0]
    ours, body = api.reconstruct(path, wavelength="all").image[0], theirs[0] > np.median(theirs[0])
    assert ours[1][body].mean() / ours[0][body].mean() == pytest.approx(0.938, rel=0.03)


@needs_shared("measured")
@pytest.mark.slow
def test_a_dimmed_copy_of_the_mouse_reads_that_much_dimmer(tmp_path):
    shutil.copyfile(SHARED / "measured" / "mouse_arc.hdf5", path := tmp_path / "mouse.hdf5")
    with h5py.File(path, "r+") as file:
        file["raw_data"][0, 1] = np.round(0.9 * file["raw_data"][0, 0])
    full, dimmed = api.reconstruct(path, wavelength="all", ignore_energy=True).image[0]
    assert dimmed.mean() / full.mean() == pytest.approx(0.9, rel=0.01)


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(REPOSITORY / "benchmarks")
    return importlib.import_module("amplitude_bench")


@pytest.mark.parametrize("seed", [0, 2])  # through a causal filter, and through one that is not
def test_discs_of_any_size_read_their_true_value_through_an_unknown_low_cut(bench, seed):
    rng = np.random.default_rng([seed, 2])
    probe, discs = bench.Probe(rng, ring=True, band=([0.1, 4], [0.4, 7])), bench._discs(rng)
    result = probe.image(probe.noisy(clean := probe.record(discs), 0.03 * abs(clean).max()), 2)
    assert [bench.level(result, disc, True)[0] for disc in discs] == pytest.approx([1] * 3, rel=0.1)
    frequencies, gains, _ = np.transpose(result.settings["instrument"]["filter"])
    assert np.interp(0.7, gains, frequencies) == pytest.approx(probe.band[0], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4])
def test_a_tube_reads_the_same_among_wires_among_vessels_and_under_skin(bench, seed):
    probe, miss = bench.scenes(np.random.default_rng([seed, 0]))
    assert miss < 0.15 and not probe.warned


@pytest.mark.parametrize("tilt", [0, pytest.param(0.05, marks=pytest.mark.slow)])
def test_skin_that_goes_on_beside_a_line_changes_no_value_under_it(tilt, caplog):
    probe, band = line(64, 2e-4, -0.006), (4e5, 4e6)
    behind = SPEED * np.arange(4 * 250)[:, None] / (4 * RATE) - 1.5e-3 - tilt * probe[:, 0]
    skin = lfilter(*butter(2, band, "band", fs=4 * RATE), np.exp(-((behind / 1.5e-4) ** 2)), axis=0)
    alone, values = record(probe, band, samples=250), []
    for data in (alone, alone + 4 * skin[::4] / skin.max()):
        flags = GEOMETRY | {"view": (-0.0064, 0.0064, -0.006, 0.004)}
        result = api.reconstruct(data, detectors=probe, **flags)
        near = discs_on(result.depth, result.lateral, [(*at, 5e-4, 1) for at in SPHERES]) > 0
        values.append(result.image[near].mean())
        assert result.settings["instrument"]["directivity"] == 0
    assert values[1] == pytest.approx(values[0], rel=0.15) and "warning" not in caplog.text


@pytest.mark.slow
def test_skin_beside_a_narrow_view_is_named_where_it_passes_for_a_speed(caplog):
    probe, band = line(64, 3e-4, -0.006), (4e5, 4e6)
    depths = np.hypot(probe[:, 0], 0.0515) - 0.05
    behind = SPEED * np.arange(4 * 250)[:, None] / (4 * RATE) - depths
    skin = lfilter(*butter(2, band, "band", fs=4 * RATE), np.exp(-((behind / 1.5e-4) ** 2)), axis=0)
    data = record(probe, band, samples=250) + 3 * skin[::4] / skin.max()
    api.reconstruct(data, detectors=probe, **GEOMETRY | {"view": (-0.004, 0.004, -0.006, 0.004)})
    assert "try a wider --view" in caplog.text
