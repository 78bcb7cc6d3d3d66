"""Planes with two pitches, voxels of unequal sides, and the ways in which stages state places."""

import numpy as np
import pytest
from scipy.signal import hilbert

import opcorr
from helpers import relative
from opcorr.acoustics.files.plane import placed
from opcorr.acoustics.files.voxels import affordable_cube, is_too_large_for_rays, plane_voxel
from opcorr.acoustics.waves.response import Band
from test_layouts import LAYOUTS, error
from test_tool_files import is_as_written, scan_of

PLANE = dict(np.load(LAYOUTS / "clean_plane.npz"))
DATA, POINTS = PLANE.pop("data"), PLANE.pop("detectors")
X, Y, _ = POINTS.T
FLAGS = {name: value.item() for name, value in PLANE.items()}
AXES = "time,elevation,lateral"


@pytest.mark.parametrize("widths", [(2.0, 1.5), (2.0, 2.0), (0.75, 1.0)])
def test_voxels_of_unequal_sides_match_the_closed_form(widths):
    grid = opcorr.Acoustics((36, 22, 30), 60, dt=4e-8, widths=widths)
    places = np.stack(np.meshgrid(*grid.grid.coordinates.values(), indexing="ij")[::-1], -1)
    centre, sigma = grid.grid.view.centre + 3e-5, 2.2e-4
    image = np.exp(-0.5 * (np.linalg.norm(places - centre, axis=-1) / sigma) ** 2)
    distance = np.linalg.norm(grid.array.positions - centre, axis=1)
    ahead = distance - 1500 * 4e-8 * np.arange(60)[:, None]
    exact = ahead / (2 * distance) * np.exp(-0.5 * (ahead / sigma) ** 2)
    assert relative(grid.accurate().as_scipy() @ image.ravel(), exact.ravel()) < 0.01
    assert opcorr.dot_test(grid.accurate()) < 1e-4
    with pytest.raises(opcorr.InputError, match="unequal sides"):
        grid.travel_time()


@pytest.mark.parametrize(
    ("stated", "flags"),
    [
        ({"dx": 2e-4, "dy": 3e-4}, {}),
        ({"pitch_x_mm": 0.2, "pitch_y_mm": 0.3}, {}),
        ({"pitch": 2e-4, "step_um": 300}, {}),
        ({"pitch": 2e-4, "dy": 3e-4}, {}),
        ({"x": 2e-4 * np.arange(20), "y": 3e-4 * np.arange(18)}, {}),
        ({"dx": 1e-4, "dy": 3e-4, "dz": 2e-4, "Nx": 9, "Ny": 18, "Nz": 20}, {}),
        ({"dx": 2e-4}, {"dy": 3e-4}),
        ({}, {"dx": 2e-4, "dy": 3e-4}),
    ],
)
def test_a_plane_may_have_two_pitches(tmp_path, caplog, stated, flags):
    np.savez(tmp_path / "a.npz", data=DATA.reshape(80, 18, 20), **PLANE, **stated)
    scan = scan_of(tmp_path / "a.npz", axes=AXES, **flags)
    assert (
        is_as_written(scan, DATA, (POINTS - POINTS[0]) * [1, 1.5, 1])
        and "warning" not in caplog.text
    )
    assert "18 x 20 points at a pitch of 0.3 x 0.2 mm" in str(scan.detectors)


@pytest.mark.parametrize(
    "stated",
    [
        {"positions": POINTS[:, :2]},
        {"positions_mm": 1e3 * POINTS[:, :2].T},
        {"x": X, "y": Y},
        {"stage_x_mm": 1e3 * X, "stage_y_mm": 1e3 * Y, "z": 0 * X},
    ],
)
def test_a_stage_may_give_only_x_and_y(tmp_path, stated):
    np.savez(tmp_path / "a.npz", data=DATA, **PLANE, **stated)
    assert is_as_written(scan_of(tmp_path / "a.npz"), DATA, POINTS)
    assert is_as_written(scan_of(tmp_path / "a.npz", view=(0, 1e-3) * 2), DATA, POINTS[:, :2])


def test_a_swept_line_with_a_stages_errors(tmp_path, caplog):
    raster = dict(np.load(LAYOUTS / "unequal_pitch.npz"))
    places = np.indices((13, 20)).reshape(2, -1).T[:, ::-1] * [2e-4, 3e-4]
    places += np.random.default_rng(0).uniform(-3e-6, 3e-6, places.shape)
    np.savetxt(tmp_path / "stage.csv", 1e3 * places, delimiter=",", header="x_mm,y_mm", comments="")
    result = opcorr.reconstruct(
        raster["data"].reshape(80, -1), detectors=tmp_path / "stage.csv", **FLAGS
    )
    assert result.method == "accurate" and "warning" not in caplog.text
    assert error(result, "truth_raster.npz") < 0.15


@pytest.mark.parametrize("angles", [2, 3, 6, 36])
@pytest.mark.parametrize("first", [-63.5, 0])
def test_a_line_that_is_turned_asks_for_a_volume(angles, first):
    turns = np.exp(
        (1j if first else 2j) * np.pi * np.arange(angles + (not first)) / (angles + (not first))
    )
    points = np.outer(turns, 3e-4 * (first + np.arange(128))).ravel()
    assert placed(np.column_stack([points.real, points.imag, 0 * points.real]))[0].rank == 3


@pytest.mark.parametrize(
    ("points", "high", "voxel", "is_large"),
    [(12, 5e5, [1, 1, 1], False), (12, 2.4e6, [0.25] * 3, False), (100, 8e6, [1, 1, 0.25], True)],
)
def test_a_coarse_planes_voxels_follow_its_band(tmp_path, points, high, voxel, is_large):
    np.save(tmp_path / "a.npy", np.zeros((100, points, points), "i1"))
    scan = scan_of(tmp_path / "a.npy", axes=AXES, dx=1e-3, dt=3.2e-7, sound_speed=1500)
    found = plane_voxel(scan, None, lambda: Band(high / 4, high))
    assert 1e3 * found == pytest.approx(voxel) and is_too_large_for_rays(scan, found) == is_large
    assert affordable_cube(scan, 1500 / (2 * high)) < 7e-4


@pytest.mark.parametrize("phase", [0, 180, pytest.param(90, marks=pytest.mark.slow)])
def test_a_large_planes_polarity_is_found_or_doubted(monkeypatch, caplog, phase):
    monkeypatch.setattr("opcorr.acoustics.files.voxels.USUAL_PAIRS", 1000)
    data = (hilbert(DATA, axis=0) * np.exp(1j * np.radians(phase))).real
    result = opcorr.reconstruct(data, detectors=POINTS, offsets=0, steps=30, **FLAGS)
    assert ("do not decide the polarity" in caplog.text) == (phase == 90)
    assert phase == 90 or (error(result, "truth_plane.npz") < 0.15 and "warning" not in caplog.text)
