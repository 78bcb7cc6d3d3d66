"""Wiring, gains and poses that the tools state beside their data, against the true image."""

import csv

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.interpolate import RegularGridInterpolator

import opcorr
from helpers import DATA, relative
from saved_scans import SPEED
from test_tool_files import is_as_written, scan_of

LAYOUTS = DATA / "layouts"
CASES = list(csv.DictReader((LAYOUTS / "cases.csv").read_text().splitlines()))
LATER = ("verasonics_seq", "zea_blosc", "zea_aper", "ipasc_gains", "simpa")
CASES = [case for case in CASES if not case["file"].startswith(LATER)]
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


@pytest.mark.parametrize("stated", ["Connector", "adapter", "HVMux"])
def test_verasonics_elements_are_followed_through_plug_and_adapter(tmp_path, stated):
    rng = np.random.default_rng(1)
    plug, adapter = rng.permutation(16), rng.permutation(24)
    buffer = np.zeros((40, 24))
    buffer[:, adapter[plug]] = RECORD
    used = np.arange(16) != 5 if stated != "HVMux" else np.arange(16) >= 4
    trans = {"units": "mm", "ElementPos": 1e3 * LINE, "ConnectorES": (plug + 1.0) * used}
    workspace = {"RcvData": buffer, "Trans": trans, "Receive": {"decimSampleRate": 20.0}}
    if stated == "adapter":
        workspace["UTA"] = {"TransConnector": adapter + 1.0}
    else:
        trans["Connector"] = (adapter[plug] + 1.0) * (used | (stated == "HVMux"))
    if stated == "HVMux":
        trans["HVMux"] = {"Aperture": trans["Connector"][:, None] * np.c_[used[::-1], used]}
        workspace["Receive"]["aperture"] = 2
    scipy.io.savemat(tmp_path / "a.mat", workspace)
    scan = scan_of(tmp_path / "a.mat", sound_speed=SPEED)
    assert len(scan.detectors) == used.sum()
    assert is_as_written(scan, RECORD[:, used], LINE[used, ::2])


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
