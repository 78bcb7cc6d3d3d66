"""What a file states is used, or refused by name. The paper's geometry never stands in for it."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray
from PIL import Image

from helpers import DATA, TROUBLES, relative, write_ipasc
from opcorr.acoustics.files.measurements import read_recording
from opcorr.config.loading import load_config
from opcorr.config.options import RecordOptions
from opcorr.config.yaml_files import read_yaml
from opcorr.io.containers import list_arrays
from opcorr.io.stacks import read_matrix
from saved_scans import CLEAN, DT, DX, SPEED

Y = CLEAN["data"]
STATED = {"dx": DX, "dt": DT, "sound_speed": SPEED}
QUICK = ("-o", "x.npy", "--operator", "accurate", "--steps", 25)


def read(path, **options):
    return read_recording(Path(path), RecordOptions(**options))


def matlab_73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with Path(path).open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")


def workspace(mask, data):
    speed = 1500.0 + np.arange(mask.shape[0])[:, None] + np.zeros(mask.shape)
    return {
        "kgrid": {"dx": 1e-4, "dy": 1e-4, "t_array": 2e-8 * np.arange(data.shape[1]), "x": speed},
        "medium": {"sound_speed": speed, "density": 1000.0},
        "sensor": {"mask": mask},
        "source": {"p0": speed},
        "sensor_data": data,
        "title": "a workspace",
    }


def test_a_kwave_workspace_with_a_line(tmp_path):
    mask = np.zeros((40, 30), bool)
    mask[5, 4:24:2] = True
    scipy.io.savemat(tmp_path / "a.mat", workspace(mask, np.ones((10, 50))))
    recording = read(tmp_path / "a.mat")
    assert (recording.frames.entry.name, recording.frames.axes) == (
        "sensor_data",
        ("sensor", "time"),
    )
    assert (recording.dx, recording.dt) == pytest.approx((2e-4, 2e-8))
    assert recording.sound_speed.shape == (18, 10) and recording.sound_speed[1, 0] == 1507
    assert "t0 from kgrid/t_array; detectors from sensor/mask and kgrid/dx" in recording.describe()


def test_a_kwave_mask_lists_its_points_column_by_column(tmp_path):
    mask = np.zeros((8, 8), bool)
    mask[[4, 1, 7, 4], [1, 4, 4, 7]] = True
    scipy.io.savemat(tmp_path / "a.mat", workspace(mask, np.ones((4, 50))))
    expected = 1e-4 * np.array([(-3, 0), (0, -3), (0, 3), (3, 0)])
    assert read(tmp_path / "a.mat").detectors.positions == pytest.approx(expected)


def test_version_73_cells_objects_and_sparse_matrices(tmp_path):
    def scan(file):
        file["#refs#/a"] = Y.T
        file.create_dataset("RcvData", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
        file["kgrid"] = np.ones((1, 6), "u4")
        file["kgrid"].attrs.update(MATLAB_object_decode=3, MATLAB_class=np.bytes_("kWaveGrid"))

    matlab_73(tmp_path / "a.mat", scan)
    recording = read(tmp_path / "a.mat")
    assert recording.unreadable == ("kgrid",) and relative(recording.frames.example(), Y) == 0
    matrix = scipy.sparse.random_array((7, 5), density=0.4, format="csc", rng=0)

    def sparse(file):
        file.update({"A/data": matrix.data, "A/ir": matrix.indices, "A/jc": matrix.indptr})
        file["A"].attrs["MATLAB_sparse"] = 7

    matlab_73(tmp_path / "b.mat", sparse)
    assert (read_matrix(tmp_path / "b.mat") != matrix).nnz == 0


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_a_store_that_xarray_has_subset_and_saved(tmp_path, version):
    original = xarray.open_zarr(DATA / "version-1" / "data.zarr")
    subset = original[["data"]].isel(batch=[1]).load()
    (subset if version == 3 else subset.drop_encoding()).to_zarr(
        tmp_path / "a.zarr", zarr_format=version
    )
    assert relative(read(tmp_path / "a.zarr").frames.example(), original["data"][1]) == 0


def test_ipasc_in_matlabs_order_with_an_overall_gain(tmp_path):
    write_ipasc(tmp_path / "a.h5", Y.T[:, :, None, None])
    expected = read(tmp_path / "a.h5").frames.example()
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["binary_time_series_data"] = 4 * file.pop("binary_time_series_data")[()].T
        file["meta_data/overall_gain"] = 4.0
    assert relative(read(tmp_path / "a.h5").frames.example(), expected) < 1e-6


def test_one_frame_of_a_series_past_the_size_limit(opcorr):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("p", (10**7, *Y.shape), "f4", chunks=(1, *Y.shape))[777] = Y
        file.attrs.update(STATED)
    opcorr("reconstruct", "a.h5", *QUICK, "--frame", 777)
    opcorr("reconstruct", TROUBLES / "clean.npz", *QUICK, "-o", "expected.npy")
    assert relative(np.load("x.npy"), np.load("expected.npy")) < 1e-5


@pytest.mark.parametrize("name", ["structs.mat", "coordinates.zarr", "kwave_output.h5", "rate.mat"])
def test_init_like_reads_what_reconstruct_reads(opcorr, name):
    opcorr("init", "--like", TROUBLES / name)
    geometry = load_config(read_yaml(Path("config.yaml"))).geometry
    assert (geometry.depth, geometry.lateral, geometry.sound_speed) == (32, 32, SPEED)
    assert geometry.dx == pytest.approx(DX)


def npz(**more):
    return "a.npz", lambda path: np.savez(path, p=Y, **STATED | more)


def text(content):
    return "a.csv", lambda path: Path(path).write_text(content)


def rows(first):
    return "".join(f"{first(n)},{n % 3},{n % 5},{n % 7},1\n" for n in range(20))


def test_a_row_of_units_under_the_heading(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Time,a,b,c,d\n(µs),mV,mV,mV,mV\n" + rows(lambda n: 0.04 * n + 1)
    )
    recording = read(tmp_path / "a.csv")
    assert (recording.dt, recording.t0) == pytest.approx((4e-8, 1e-6))


def complex_73(path):
    matlab_73(path, lambda file: file.update(p=np.ones((9, 9), [("real", "f8"), ("imag", "f8")])))


def with_gap(path):
    with h5py.File(path, "w") as file:
        file["p"] = np.where(Y > 0.2, -999, Y)
        file["p"].attrs["_FillValue"] = -999


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        (*npz(fs=40e6), "dt gives dt = .* but fs gives 2.5e-08; settle it with --dt"),
        (*npz(t=1e-8 * np.arange(107) ** 1.5), "times in t do not rise evenly"),
        (*npz(t_array=DT * np.arange(120)), "t_array has 120 times, but the data have 107"),
        (*npz(delay=8), "delay gives t0, but 8 is not in s"),
        (*npz(element=np.r_[0:16, 20:36]), "skip sensors"),
        (*npz(sensor_mask=np.eye(40)), "marks 40 sensors, but the data have 32"),
        (
            *text("time,a,b,c,d\n" + rows(lambda n: 0.04 * n)),
            "column 1/time gives dt.*looks like µs",
        ),
        (
            *text("time_us,a,b,c,d,e\n" + rows(lambda n: 0.04 * n)),
            "5 values where the heading .* 6",
        ),
        (
            *text("ch1,ch2,ch3,ch4,ch5,ch6\n" + rows(lambda n: f",{n % 2}")),
            "column 1: '' is not a number",
        ),
        ("a.csv", lambda path: np.savetxt(path, 1j * Y + 1, delimiter=","), "complex values"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"p": 1j * Y}), "complex values"),
        ("a.mat", complex_73, "complex values"),
        ("a.h5", with_gap, "missing values"),
        ("a.dat", Y.tofile, "binary data"),
        ("a.dat", (1e3 * Y).astype("i2").tofile, "binary data"),
        ("a.gif", Image.new("L", (9, 9)).save, "is a GIF picture"),
        ("a.tif", lambda path: Image.new("L", (9, 9)).save(path, "GIF"), "is a GIF picture"),
        ("a.tif", Image.new("RGB", (9, 9)).save, "colour picture"),
    ],
)
def test_a_refusal_names_the_true_cause(opcorr, name, write, message):
    write(name)
    assert re.search(message, opcorr("reconstruct", name, *QUICK, status=1))


def test_a_flag_gets_past_an_unusable_value(opcorr):
    np.savez("a.npz", p=Y, fs=25.67, dx=0.2, c=1.54)
    opcorr("reconstruct", "a.npz", *QUICK, "--dt", DT, "--dx", DX, "--sound-speed", SPEED)
    found = np.load("x.npy")
    np.savez("a.npz", p=Y, **STATED)
    opcorr("reconstruct", "a.npz", *QUICK)
    assert relative(found, np.load("x.npy")) < 1e-5


def test_what_a_file_leaves_open_is_not_assumed_in_silence(opcorr):
    np.savez("a.npz", p=Y, dt=DT, sound_speed=SPEED)
    assert "warning: the file states its sampling but not" in opcorr("reconstruct", "a.npz", *QUICK)
    raw = (TROUBLES / "class_object.mat").read_bytes()
    Path("b.mat").write_bytes(raw.replace(b"dx\0\0", b"qq\0\0"))
    assert "dx" not in list_arrays(Path("b.mat"))
    assert "only MATLAB can read the object kgrid" in opcorr(
        "reconstruct", "b.mat", *QUICK, status=1
    )
