"""A probe that is shifted, turned or swept: images in their places, and slices as a volume."""

import h5py
import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import opcorr
from helpers import relative, write_ipasc
from scanners import VIEW, arc, record, write_patato
from test_layouts import LAYOUTS, LINE, RECORD, error
from test_tool_files import is_as_written, scan_of

CLEAN = dict(np.load(LAYOUTS / "clean_line.npz"))
DT, SPEED = CLEAN["dt"].item(), CLEAN["sound_speed"].item()
QUICK = {"operator": "accurate", "steps": 25, "offsets": 0}
RING = np.insert(arc(16, 0, 360), 1, 0, 1)


def moving(path, poses, positions=LINE, data=None, view=(0, 3e-3, 0, 0, 1e-3, 4e-3)):
    data = np.tile(RECORD.T[..., None, None], (len(poses) // 3, 3)) if data is None else data
    write_ipasc(path, data, positions, 1 / DT, SPEED, view and list(view))
    with h5py.File(path, "r+") as file:
        file["meta_data/measurement_spatial_poses"] = poses
    return path


@pytest.mark.parametrize("positions", [LINE, RING])
@pytest.mark.parametrize("wavelengths", [1, 2])
def test_a_frames_pose_moves_its_detectors_and_its_view(tmp_path, caplog, positions, wavelengths):
    poses = np.outer([0, 1, 2], [1e-3, 5e-3, -2e-4, 0, 0, 0]).repeat(wavelengths, 0)
    scan = scan_of(moving(tmp_path / "a.h5", poses, positions), frame="2", wavelength="all")
    assert (
        is_as_written(scan, RECORD, positions[:, ::2] + [2e-3, -4e-4])
        and "warning" not in caplog.text
    )
    assert tuple(scan.view) == pytest.approx((2e-3, 5e-3, 6e-4, 3.6e-3))


@pytest.mark.parametrize("positions", [LINE, RING / 10])
def test_a_series_holds_each_frames_own_image_in_its_place(tmp_path, positions):
    poses = np.outer([0, 1, -2], [6e-4, 0, -2e-4, 0, 0, 0])
    path, flags = moving(tmp_path / "a.h5", poses, positions), {"backproject": True, "pixel": 1e-4}
    series = opcorr.reconstruct(path, **flags)
    for frame, image in enumerate(series.image):
        alone = opcorr.reconstruct(path, frame=frame, **flags)
        rows = np.isin(series.depth.round(7), alone.depth.round(7))
        columns = np.isin(series.lateral.round(7), alone.lateral.round(7))
        assert relative(image[rows][:, columns], alone.image) < 1e-2
        assert not image[~rows].any() and not image[:, ~columns].any()


@pytest.mark.parametrize(
    ("pose", "told"),
    [
        ([7e-4, 0, 1.3e-4, 0, 0, 0], ""),
        ([0.7, 0, 0.13, 0, 0, 0], "mm is assumed"),
        ([7e-4, 0, 0, 0, 0.4, 0], "radians"),
        ([7e-4, 0, 0, 0, -25, 0], "degrees"),
    ],
)
def test_an_image_follows_its_probe_between_pixels(tmp_path, caplog, pose, told):
    """The data are the same, so the absorbers have moved with the probe."""
    data, line = (
        np.tile(CLEAN["data"].T[..., None, None], 2),
        np.insert(CLEAN["detectors"], 1, 0, 1),
    )
    path = moving(tmp_path / "a.h5", [[0] * 6, pose], line, data, None)

    def centre(result):
        z, x = np.meshgrid(result.depth, result.lateral, indexing="ij")
        weights = result.image.reshape(-1, *z.shape)[-1] ** 2
        return np.array([np.average(along, weights=weights) for along in (x, 0 * x, z)])

    turn = Rotation.from_rotvec(pose[3:], degrees=told == "degrees")
    shift = np.multiply(pose[:3], 1e-3 if "mm" in told else 1)
    at_rest = centre(opcorr.reconstruct(path, frame="0", **QUICK))
    for frame in (None, "1"):
        found = centre(opcorr.reconstruct(path, frame=frame, **QUICK))
        assert found == pytest.approx(turn.apply(at_rest) + shift, abs=1e-5)
    assert told in caplog.text and ("file's poses" in caplog.text) == bool(told)


def test_poses_of_an_unknown_form_are_told(tmp_path, caplog):
    scan = scan_of(moving(tmp_path / "a.h5", np.outer([0, 1, 2], [0, 0, 0, 0, 1])), frame="1")
    assert is_as_written(scan, RECORD, LINE[:, ::2]) and "poses are not three" in caplog.text


def test_a_turned_lines_frames_are_one_scan(tmp_path):
    star = np.load(LAYOUTS / "turned_line.npz")
    data = star["data"].reshape(80, 6, 1, 31).transpose(3, 0, 2, 1)
    poses = np.outer(np.radians(30) * np.arange(6), [0, 0, 0, 0, 0, 1])
    path = moving(tmp_path / "a.h5", poses, star["detectors"][:31], data, None)
    scan = scan_of(path)
    nearest = np.linalg.norm(scan.detectors.positions[:, None] - star["detectors"], axis=2)
    apart = (nearest < 1e-7).sum(axis=1) == 1  # all six lines meet in the middle
    assert apart.sum() == 180 and len(scan.frames) == 1
    assert np.allclose(scan.example[:, apart], star["data"][:, nearest.argmin(1)[apart]])


def test_a_view_of_six_values_makes_a_swept_line_a_plane(tmp_path):
    plane = np.load(LAYOUTS / "clean_plane.npz")
    data = plane["data"].reshape(80, 18, 1, 20).transpose(3, 0, 2, 1)
    poses = np.outer(2e-4 * np.arange(18), [0, 1, 0, 0, 0, 0])
    path = moving(tmp_path / "a.h5", poses, plane["detectors"][:20], data, None)
    result = opcorr.reconstruct(path, view=(-2e-3, 2e-3, -18e-4, 18e-4, 0, 3e-3))
    assert error(result, "truth_plane.npz") < 0.1


SERIES = CLEAN["data"] * np.array([1, 2, 3, 4.0])[:, None, None]


@pytest.mark.parametrize(
    ("stated", "flags", "elevation", "strengths"),
    [
        ({}, {"dy": 5e-4}, [0, 0.5, 1, 1.5], [1, 2, 3, 4]),
        ({"step_mm": 0.5}, {}, [0, 0.5, 1, 1.5], [1, 2, 3, 4]),
        ({"dx": 2e-4, "dy": 5e-4}, {}, [0, 0.5, 1, 1.5], [1, 2, 3, 4]),
        ({"slice_spacing": 5e-4}, {"frame": "1-3"}, [0.5, 1, 1.5], [2, 3, 4]),
        ({"frame_positions_mm": [9, 8, 7, 6]}, {}, [6, 7, 8, 9], [4, 3, 2, 1]),
        ({"y": [0, 1e-3, 2e-3, 4e-3]}, {}, [0, 1, 2, 4], [1, 2, 3, 4]),
        ({"y": [0, 0, 1e-3, 1e-3]}, {}, [0, 1], [[1, 3], [2, 4]]),
        ({"y": [0, 1e-3, 0, 1e-3]}, {}, [0, 1], [[1, 2], [3, 4]]),
        ({"step_mm": 0.5}, {"dy": 0}, None, None),
        ({"step": 1, "y": [0, 1, 2, 3], "dx": 2e-4, "dy": 2e-4}, {}, None, None),
        ({"y": [0, 1e-3, 1e-3, 2e-3]}, {}, None, None),
    ],
)
def test_frames_with_places_or_a_step_stack_into_a_volume(
    tmp_path, stated, flags, elevation, strengths
):
    np.savez(tmp_path / "a.npz", **CLEAN | stated | {"data": SERIES})
    result = opcorr.reconstruct(tmp_path / "a.npz", **QUICK | flags, weight=0)
    one = opcorr.reconstruct(LAYOUTS / "clean_line.npz", **QUICK, weight=0).image
    if elevation is None:
        assert result.elevation is None and result.image.shape == (4, *one.shape)
        return
    assert 1e3 * result.elevation == pytest.approx(elevation)
    expected = np.moveaxis(np.multiply.outer(strengths, one), -3, -2)
    assert result.image.shape == expected.shape and relative(result.image, expected) < 1e-3


def test_pacfishs_poses_of_an_ithera_scan_stack_each_wavelength(tmp_path):
    """Its converter writes [frame, wavelength, 5], with the stage's place in mm."""
    poses = np.multiply.outer([[80, 80], [80.5, 80.5]], [0, 1, 0, 0, 0])
    data = SERIES.reshape(2, 2, 140, 32).T
    path = moving(tmp_path / "a.h5", poses, np.insert(CLEAN["detectors"], 1, 0, 1), data, None)
    result = opcorr.reconstruct(path, tmp_path / "x.nii", wavelength="all", **QUICK, weight=0)
    assert result.elevation == pytest.approx([0, 5e-4])
    peaks = result.image.max(axis=(2, 4))
    assert peaks / peaks.min() == pytest.approx(np.array([[[1, 3], [2, 4]]]), rel=1e-3)


def test_a_patato_stage_gives_a_volume_and_patato_still_gets_its_frames(tmp_path):
    at, stage = arc(32, 0, 360), np.array([[62.0], [60.0], [60.5], [61.0]])
    data = record(at) * np.array([0.1, 0.2, 0.3, 0.4])[:, None, None, None]
    write_patato(tmp_path / "a.h5", data, at, **{"Z-POS": stage})
    flags = {"view": VIEW, "pixel": 4e-4, "backproject": True, "phase": 90}
    result = opcorr.reconstruct(tmp_path / "a.h5", tmp_path / "x.h5", **flags)
    assert 1e3 * result.elevation == pytest.approx([60, 60.5, 61, 62])
    with h5py.File(tmp_path / "x.h5") as file:
        frames = file["recons/opcorr/0"][:, 0, 0]
    assert np.array_equal(frames, result.image.swapaxes(0, 1)[[3, 0, 1, 2]])
    assert frames.max(axis=(1, 2)) / frames.max() == pytest.approx([0.25, 0.5, 0.75, 1], rel=0.02)
    opcorr.reconstruct(tmp_path / "a.h5", tmp_path / "x.nii", **flags)
    even = nibabel.load(tmp_path / "x.nii")
    assert even.affine[1, [1, 3]] == pytest.approx([0.5, 60])
    assert relative(even.get_fdata()[:, 3].T, result.image[:, 2:].mean(axis=1)) < 1e-5
