"""Wiring, gains and poses that the tools state beside their data, against the true image."""

import csv

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.interpolate import RegularGridInterpolator

import opcorr
from helpers import DATA, relative
from saved_scans import DT, SPEED
from test_tool_files import is_as_written, scan_of

LAYOUTS = DATA / "layouts"
CASES = list(csv.DictReader((LAYOUTS / "cases.csv").read_text().splitlines()))
RECORD = np.random.default_rng(0).normal(size=(40, 16))
LINE = np.column_stack([2e-4 * np.arange(16), np.zeros((16, 2))])


def error(result, name="truth_line.npz"):
    """Of the last frame, in the scan's own coordinates and at the best positive scale."""
    truth = dict(np.load(LAYOUTS / name))
    image = truth.pop("image")
    at = RegularGridInterpolator(
        [getattr(result, axis).round(9) for axis in truth],
        result.image.reshape(-1, *result.image.shape[-image.ndim :])[-1],
        bounds_error=False,
        fill_value=0,
    )
    seen = at(tuple(np.meshgrid(*(along.round(9) for along in truth.values()), indexing="ij")))
    return relative(seen * max(0, np.vdot(seen, image) / np.vdot(seen, seen)), image)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_each_layout_gives_the_true_image(caplog, case):
    flags = {"axes": case["flags"].split()[1]} if case["flags"] else {}
    result = opcorr.reconstruct(LAYOUTS / case["file"], **flags)
    assert error(result, case["truth"]) < (0.3 if case["file"] == "turned_line.npz" else 0.15)
    assert "warning" not in caplog.text


@pytest.mark.parametrize("frame", ["1,0", "0", "1"])
def test_any_frames_of_a_moving_probe_give_the_true_image(frame):
    assert error(opcorr.reconstruct(LAYOUTS / "ipasc_poses.hdf5", frame=frame)) < 0.15


@pytest.mark.parametrize("track", ["", "tracks/track_0/"])
def test_zeas_gain_is_divided_out_or_refused(tmp_path, track):
    curve = np.geomspace(1, 100, 40)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file[f"{track}data/raw_data"] = (RECORD * curve[:, None])[None, None, ..., None]
        file.create_group(f"{track}scan").update(
            tgc_gain_curve=curve, sampling_frequency=2e7, sound_speed=SPEED, probe_geometry=LINE
        )
    assert is_as_written(scan_of(path), RECORD, LINE[:, ::2])
    with h5py.File(path, "r+") as file:
        del file[f"{track}scan/tgc_gain_curve"]
        file[f"{track}scan/tgc_gain_curve"] = curve[:7]
    with pytest.raises(opcorr.InputError, match="tgc_gain_curve must be 40 factor"):
        scan_of(path)


def test_zeas_apertures_are_joined_and_its_echoes_left_out(tmp_path):
    apertures = np.array([np.arange(10), np.arange(15, 5, -1), np.arange(10)])
    data = np.array([RECORD[:, elements] for elements in apertures]) * [[[9]], [[1]], [[1]]]
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["data/raw_data"] = data[None, ..., None]
        file.create_group("scan").update(
            rx_aperture_indices=apertures,
            tx_apodizations=np.outer([1, 0, 0], np.ones(16)),
            initial_times=[0, 1e-6, 1e-6],
            sampling_frequency=2e7,
            sound_speed=SPEED,
            probe_geometry=LINE,
        )
    scan = scan_of(path)
    assert is_as_written(scan, RECORD, LINE[:, ::2]) and scan.timing.t0 == 1e-6
    assert (len(scan.frames), len(scan.detectors)) == (1, 16)
    with h5py.File(path, "r+") as file:
        del file["scan/rx_aperture_indices"]
    with pytest.raises(opcorr.InputError, match="rx_aperture_indices must name"):
        scan_of(path)


@pytest.mark.parametrize("shape", [(16,), (16, 3), (16, 2, 3), (16, 1, 1)])
@pytest.mark.parametrize("order", [1, -1])  # MATLAB reverses all axes
def test_ipasc_gains_and_energies_for_each_detector(tmp_path, caplog, shape, order):
    rng = np.random.default_rng(2)
    gains, energies = rng.uniform(1, 9, (16, 40)), rng.uniform(1e-3, 3e-3, shape)
    each = energies.reshape(16, 1, *{1: (1, 1), 2: (1, 3)}.get(len(shape), shape[1:]))
    data = (RECORD.T * gains)[..., None, None] * each * np.ones((2, 3))
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        arrays = {"time_gain_compensation": gains, "pulse_energy": energies}
        file["binary_time_series_data"] = data if order > 0 else data.T
        file.create_group("meta_data").update(
            {k: v if order > 0 else v.T for k, v in arrays.items()}
        )
        for index, position in enumerate(LINE):
            file[f"meta_data_device/detectors/{index}/detector_position"] = position
    frames = scan_of(path, wavelength="all", dt=DT, sound_speed=SPEED).frames
    assert all(np.allclose(frames.read(n) / frames.energy(n), RECORD) for n in frames.shots)
    assert "warning" not in caplog.text
    plain = scan_of(path, wavelength=0, dt=DT, sound_speed=SPEED, ignore_energy=True).example
    assert np.allclose(plain, RECORD * each[:, 0, 0, 0])


def test_k_waves_highest_speed_yields_to_the_mediums(tmp_path):
    stated = {"sensor_data": {"p": RECORD, "c_ref": 1700.0, "dx": 2e-4, "dt": DT}}
    scipy.io.savemat(tmp_path / "a.mat", stated | {"medium": {"sound_speed": 1480.0}})
    assert scan_of(tmp_path / "a.mat").medium.speed == 1480
    scipy.io.savemat(tmp_path / "a.mat", stated)
    scan = scan_of(tmp_path / "a.mat")
    assert (scan.medium.speed, scan.origins["sound_speed"]) == (1700, "assumed")
