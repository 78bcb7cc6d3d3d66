"""Wiring, gains and poses that the tools state beside their data, against the true image."""

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.interpolate import RegularGridInterpolator

import opcorr
from helpers import DATA, relative, write_ipasc
from saved_scans import DT, SPEED
from scanners import arc
from test_tool_files import is_as_written, scan_of

LAYOUTS = DATA / "layouts"
RECORD = np.random.default_rng(0).normal(size=(40, 16))
LINE = np.column_stack([2e-4 * np.arange(16), np.zeros((16, 2))])


def error(result):
    """Of the last frame, in the scan's own coordinates and at the best positive scale."""
    truth = np.load(LAYOUTS / "truth_line.npz")
    at = RegularGridInterpolator(
        (result.depth.round(9), result.lateral.round(9)),
        result.image.reshape(-1, *result.image.shape[-2:])[-1],
        bounds_error=False,
        fill_value=0,
    )
    seen = at(tuple(np.meshgrid(truth["depth"].round(9), truth["lateral"].round(9), indexing="ij")))
    return relative(
        seen * max(0, np.vdot(seen, truth["image"]) / np.vdot(seen, seen)), truth["image"]
    )


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("verasonics_adapter.mat", {}),
        ("zea_gain.hdf5", {}),
        ("ipasc_poses.hdf5", {}),
        ("ipasc_poses.hdf5", {"frame": "1,0"}),
        ("ipasc_poses.hdf5", {"frame": "0"}),
        ("ipasc_poses.hdf5", {"frame": "1"}),
    ],
)
def test_each_layout_gives_the_true_image(caplog, name, flags):
    assert error(opcorr.reconstruct(LAYOUTS / name, **flags)) < 0.15
    assert "warning" not in caplog.text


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


def moving(path, poses, positions=LINE, wavelengths=1):
    data = np.tile(RECORD.T[..., None, None], (wavelengths, 3))
    write_ipasc(path, data, positions, 1 / DT, SPEED, [0, 3e-3, 0, 0, 1e-3, 4e-3])
    with h5py.File(path, "r+") as file:
        file["meta_data/measurement_spatial_poses"] = poses
    return path


@pytest.mark.parametrize("positions", [LINE, np.insert(arc(16, 0, 360), 1, 0, 1)])
@pytest.mark.parametrize("wavelengths", [1, 2])
def test_a_frames_pose_moves_its_detectors_and_its_view(tmp_path, caplog, positions, wavelengths):
    poses = np.outer([0, 1, 2], [1e-3, 5e-3, -2e-4, 0, 0, 0]).repeat(wavelengths, 0)
    path = moving(tmp_path / "a.h5", poses, positions, wavelengths)
    scan = scan_of(path, frame="2", wavelength="all")
    assert is_as_written(scan, RECORD, positions[:, ::2] + [2e-3, -4e-4]) and not caplog.text
    assert tuple(scan.view) == pytest.approx((2e-3, 5e-3, 6e-4, 3.6e-3))


@pytest.mark.parametrize("positions", [LINE, np.insert(arc(16, 0, 360) / 10, 1, 0, 1)])
def test_a_series_holds_each_frames_own_image_in_its_place(tmp_path, positions):
    poses = np.outer([0, 1, -2], [6e-4, 5e-3, -2e-4, 0, 0, 0])
    path, flags = moving(tmp_path / "a.h5", poses, positions), {"backproject": True, "pixel": 1e-4}
    series = opcorr.reconstruct(path, **flags)
    for frame, image in enumerate(series.image):
        alone = opcorr.reconstruct(path, frame=frame, **flags)
        rows = np.isin(series.depth.round(7), alone.depth.round(7))
        columns = np.isin(series.lateral.round(7), alone.lateral.round(7))
        assert relative(image[rows][:, columns], alone.image) < 1e-2
        assert not image[~rows].any() and not image[:, ~columns].any()


def test_a_moving_lines_volume_takes_one_frame(tmp_path):
    path = moving(tmp_path / "a.h5", np.outer([0, 1, 2], [6e-4, 0, 0, 0, 0, 0]))
    with pytest.raises(opcorr.InputError, match="give one --frame"):
        opcorr.reconstruct(path, backproject=True, pixel=2e-4, view="0,2e-3,0,1e-3,1e-3,2e-3")


@pytest.mark.parametrize(
    ("step", "frame", "told"),
    [
        ([0, 0, 0, 0, 0, 0], None, None),
        ([0, 1e-3, 0, 0, 0, 0], None, None),  # from slice to slice
        ([0, 0, 0, 0, 0.1, 0], "1", "with no turn"),
        ([0.8, 0, 0, 0, 0, 0], "1", "in m"),
        ([0, 1, 0, 0, 0], "1", "three lengths"),
    ],
)
def test_a_pose_that_is_not_applied_is_told(tmp_path, caplog, step, frame, told):
    scan = scan_of(moving(tmp_path / "a.h5", np.outer([0, 1, 2], step)), frame=frame)
    assert is_as_written(scan, RECORD, LINE[:, ::2])
    assert "poses" in caplog.text and told in caplog.text if told else not caplog.text
