"""Files as their tools write them: what they state is used, and what is missing is not zero."""

import re
import struct
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray
import zarr
from PIL import Image

import opcorr as api
from helpers import relative, write_ipasc
from opcorr.acoustics.files.geometry import read_detectors, read_impulse_response
from opcorr.acoustics.files.interpretation import scan_from
from opcorr.config.options import ReconstructOptions
from opcorr.io.containers import list_arrays
from opcorr.io.pictures import read_images
from opcorr.reconstruction.choice import open_recording
from opcorr.reconstruction.layout import around_view
from saved_scans import CLEAN, DT, DX, QUICK, SPEED
from scanners import arc, record

DATA, STATED = CLEAN["data"], {"dx": DX, "dt": DT, "sound_speed": SPEED}


def scan_of(path, **flags):
    options = ReconstructOptions(**flags)
    return scan_from(open_recording(Path(path), options), options, api.Acoustics())


def is_as_written(scan, data, positions):
    """Whether each position has its own channel, in whatever sequence."""
    nearest = np.linalg.norm(scan.detectors.positions[:, None] - positions, axis=2)
    return nearest.min(1).max() < 1e-7 and np.allclose(scan.example, data[:, nearest.argmin(1)])


@pytest.mark.parametrize("units", ["mm", "wavelengths"])
def test_a_curved_verasonics_probe(tmp_path, units):
    positions, wiring = arc(32, -120, -60, 0.04), np.random.default_rng(0).permutation(48)[:32]
    buffer = np.zeros((400, 48, 2))
    buffer[:100, wiring, 1], buffer[100:200, wiring, 1] = DATA[:100], 2 * DATA[:100]
    places = np.pad(np.insert(positions, 1, 0, 1), ((0, 0), (0, 2)))
    fields = ("startSample", "endSample", "decimSampleRate", "startDepth", "bufnum", "sampleMode")
    receive = [(first, first + 99, 20.0, 5.0, 1, "NS200BW") for first in (1, 101, 1, 101)]
    trans = {"units": units, "frequency": 5.0, "Connector": wiring[:, None] + 1.0}
    trans["ElementPos"] = places / {"mm": 1e-3, "wavelengths": SPEED / 5e6}[units]
    cell = np.empty(1, object)
    cell[0] = buffer
    workspace = {
        "RcvData": cell,
        "Trans": trans,
        "Resource": {"Parameters": {"speedOfSound": SPEED}},
    }
    workspace["Receive"] = np.array(receive, [(name, object) for name in fields])
    scipy.io.savemat(tmp_path / "a.mat", workspace)
    scan = scan_of(tmp_path / "a.mat", frame="3")
    assert is_as_written(scan, 2 * DATA[:100], positions) and scan.medium.speed == SPEED
    assert (scan.timing.dt, scan.timing.t0) == pytest.approx((5e-8, 2e-6))
    workspace["Receive"]["sampleMode"] = "BS100BW"
    scipy.io.savemat(tmp_path / "a.mat", workspace)
    with pytest.raises(api.InputError, match="IQ"):
        scan_of(tmp_path / "a.mat")


def test_zea_with_tracks(tmp_path):
    positions = arc(32, -120, -60, 0.04)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        track = file.create_group("tracks/track_0")
        track["data/raw_data"] = np.array([[DATA, 2 * DATA]])[..., None]
        track["scan/initial_times"], track["scan/sampling_frequency"] = [1e-6, 1e-6], 2e7
        track["scan/sound_speed"], file["probe/probe_geometry"] = (
            SPEED,
            np.insert(positions, 1, 0, 1),
        )
    scan = scan_of(tmp_path / "a.h5", frame="1")
    assert is_as_written(scan, 2 * DATA, positions) and scan.timing.t0 == 1e-6


def test_simpa_with_a_curved_array_and_two_wavelengths(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        array = file.create_group(
            "digital_device/P/detection_geometry/CurvedArrayDetectionGeometry"
        )
        array.update(
            pitch_mm=0.5, radius_mm=40, angular_origin_offset=np.pi, sampling_frequency_MHz=40
        )
        file["settings/Settings/dt_acoustic_sim"] = DT
        file["simulations/simulation_properties/sos"] = np.full((4, 5, 6), SPEED)
        file["simulations/time_series_data/1064"] = 2 * DATA.T
        file["simulations/time_series_data/800"] = DATA.T
    half = np.degrees(15.5 * 0.5 / 40)
    scan = scan_of(tmp_path / "a.h5", wavelength=1064)
    assert is_as_written(scan, 2 * DATA, arc(32, -90 - half, -90 + half, 0.04)[::-1])
    assert scan.timing.dt == DT and scan.frames.wavelengths_nm == (800, 1064)


@pytest.mark.parametrize("more", [{}, {"t_array": DT * np.arange(len(DATA))}])
def test_a_late_start_in_k_wave(tmp_path, more):
    stored = {"sensor_data": DATA[7:], "sensor": {"record_start_index": 8}}
    scipy.io.savemat(tmp_path / "a.mat", stored | STATED | more)
    assert scan_of(tmp_path / "a.mat").timing.t0 == pytest.approx(7 * DT)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("span", [250, 360])
def test_the_order_of_a_mask(tmp_path, caplog, order, span):
    mask = np.zeros((61, 61), bool)
    mask[tuple((30 + arc(200, 0, span, 28)).round().astype(int).T)] = True
    mask |= mask.T & (span == 360)
    points = np.column_stack(np.unravel_index(np.flatnonzero(mask.ravel(order)), (61, 61), order))
    positions = DX * (points[:, ::-1] - 30)
    np.savez(
        path := tmp_path / "a.npz",
        sensor_data=(data := record(positions)),
        sensor_mask=mask,
        **STATED,
    )
    scan = scan_of(path)
    assert ("--mask-order" in caplog.text) == (span == 360)
    scan = scan_of(path, mask_order={"C": "rows", "F": "columns"}[order]) if span == 360 else scan
    assert is_as_written(scan, data, positions)


@pytest.mark.parametrize(("columns", "is_doubted"), [(128, True), (32, False)])
def test_k_waves_binaries_without_a_mask(tmp_path, caplog, columns, is_doubted):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(
            p=DATA[None, 5:], Nx=100, Ny=columns, Nz=1, Nt=len(DATA), dx=DX, dt=DT, c_ref=SPEED
        )
    assert scan_of(tmp_path / "a.h5").timing.t0 == pytest.approx(5 * DT)
    assert ("has no sensor mask" in caplog.text) == is_doubted


def test_an_ipasc_map_keeps_its_place_in_another_view(tmp_path):
    speeds = 1500 + np.add.outer(np.arange(8.0), 10 * np.arange(4.0))[:, None]  # [x, y, z]
    positions, view = np.insert(arc(32, 0, 360), 1, 0, 1), [-4e-3, 4e-3, 0, 0, -2e-3, 2e-3]
    write_ipasc(tmp_path / "a.h5", DATA.T[..., None, None], positions, 1 / DT, speeds, view)
    assert np.array_equal(scan_of(tmp_path / "a.h5").medium.sound_speed, speeds[:, 0].T)
    right = scan_of(tmp_path / "a.h5", view=(0, 4e-3, -2e-3, 2e-3))
    layout = around_view(right, right.view, 1e-3)
    assert layout.medium.sound_speed == pytest.approx(speeds[:, 0].T)
    assert layout.crop(layout.medium.sound_speed[None])[0] == pytest.approx(speeds[4:, 0].T)


@pytest.mark.parametrize(
    "text",
    [
        "id,x_mm,y_mm,notes\n10,1,2,left edge\n20,3,4,\n30,5,7,2\n",
        "id,x,y,notes\n,mm,cm,\n10,1,0.2,left edge\n20,3,0.4,\n30,5,0.7,2\n",
        "name;z (mm);x (mm)\nch1;2;1\nch2;4;3\nch3;7;5\n",
        "1 0.001 0.002 a\n2 0.003 0.004 b\n3 0.005 0.007 c\n",
    ],
)
def test_positions_beside_other_columns(tmp_path, text):
    (tmp_path / "total.csv").write_text(text + re.sub(r"^\w+", "Total", text.splitlines()[-1]))
    with pytest.raises(api.InputError, match="row of totals"):
        read_detectors(tmp_path / "total.csv")
    (tmp_path / "p.csv").write_text(text)
    assert 1e3 * read_detectors(tmp_path / "p.csv").positions == pytest.approx(
        np.array([[1, 2], [3, 4], [5, 7]])
    )


def test_a_bad_first_position_beside_a_note_is_no_heading(tmp_path):
    (tmp_path / "p.csv").write_text("x_mm,y_mm,notes\nn/a,2,ok\n3,4,ok\n5,7,ok\n")
    with pytest.raises(api.InputError, match="line 2, column 1: 'n/a' is not a number"):
        read_detectors(tmp_path / "p.csv")


@pytest.mark.parametrize("first", ["n/a", "#DIV/0!", "１．５"])
def test_a_bad_first_value_of_one_column_is_no_heading(tmp_path, first):
    (tmp_path / "irf.csv").write_text(f"irf\n{first}\n0.5\n-0.25\n")
    with pytest.raises(api.InputError, match="line 2, column 1"):
        read_impulse_response(str(tmp_path / "irf.csv"))


@pytest.mark.parametrize("version", [2, 3])
def test_a_lost_chunk_is_told_and_a_silent_one_is_not(tmp_path, caplog, version):
    data = np.vstack([np.zeros((25, 32)), DATA])
    zarr.create_array(path := tmp_path / "a.zarr", data=data, chunks=(20, 32), zarr_format=version)
    scan_of(path, **STATED)
    assert not caplog.text
    (path / {2: "3.0", 3: "c/3/0"}[version]).unlink()
    scan_of(path, **STATED)
    assert "chunk" in caplog.text


def test_missing_channels_are_dead_and_missing_samples_are_refused(tmp_path):
    data = np.array([DATA, DATA], "f4")
    data[1, :, [4, 20]] = np.nan
    expected = api.reconstruct(DATA, dead_channels="4,20", **STATED, **QUICK).image

    def written(name):
        with warnings.catch_warnings(action="ignore"):
            dataset = xarray.Dataset({"p": (("frame", "time", "sensor"), data)}, attrs=STATED)
            dataset.to_zarr(tmp_path / name, zarr_format=3, encoding={"p": {"_FillValue": -999.9}})
        return tmp_path / name

    assert relative(api.reconstruct(written("a.zarr"), **QUICK).image[1], expected) < 1e-3
    with pytest.raises(api.InputError, match="frame 2 lacks"):
        api.reconstruct(np.array([DATA, DATA, DATA * np.nan]), **STATED, **QUICK)
    data[0, 9, 9] = np.nan
    with pytest.raises(api.InputError, match=r"missing values, the first at \(0, 9, 9\)"):
        api.reconstruct(written("b.zarr"), **QUICK)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def array_head(kind, shape, name):
    return (
        element(6, struct.pack("<II", kind, 0))
        + element(5, struct.pack("<ii", *shape))
        + element(1, name)
    )


@pytest.mark.parametrize(("kind", "encoding"), [(16, "utf-8"), (17, "utf-16-le")])
def test_texts_and_strings_sink_no_mat_file(tmp_path, kind, encoding):
    scipy.io.savemat(path := tmp_path / "a.mat", {"p": DATA})
    note = array_head(4, (1, 5), b"note") + element(kind, "ok 😀".encode(encoding))
    links = element(14, array_head(13, (1, 1), b"") + element(6, bytes(4)))
    flags = element(6, struct.pack("<II", 17, 0))
    objects = [
        flags + element(1, name) + element(1, b"MCOS") + element(1, of) + links
        for name, of in ((b"who", b"string"), (b"kgrid", b"kWaveGrid"))
    ]
    path.write_bytes(path.read_bytes() + b"".join(element(14, part) for part in (note, *objects)))
    assert {name: e.opaque for name, e in list_arrays(path).items()} == {"p": False, "kgrid": True}


@pytest.mark.parametrize("compressed", [False, True])
def test_a_large_mat_variable_is_read_only_if_it_is_wanted(tmp_path, monkeypatch, compressed):
    monkeypatch.setattr("opcorr.io.formats.matlab.READ_AT_ONCE", 1000)
    monkeypatch.setattr("opcorr.io.formats.matlab.MAX_BYTES", 2000)
    scipy.io.savemat(path := tmp_path / "a.mat", {"p": DATA}, do_compression=compressed)
    assert np.array_equal(list_arrays(path)["p"].load(), DATA)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(api.InputError, match="ends early"):
        list_arrays(path)
    scipy.io.savemat(path, {"run": {"p": DATA}}, do_compression=compressed)
    with pytest.raises(api.InputError, match=r"run unpacks to .* past the limit"):
        list_arrays(path)


def test_an_inverted_lookup_table_is_no_negative(tmp_path):
    image = np.eye(8, dtype="f4") * 3
    tifffile.imwrite(tmp_path / "a.tif", image, photometric="miniswhite")
    assert np.array_equal(read_images(tmp_path / "a.tif"), image)


CAPPED = """
import resource, opcorr
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
ring = dict(arc=(0.01, 0, 360), dt=1e-8, view=(-1e-3, 1e-3) * 2)
for call in (
    lambda: opcorr.reconstruct("a.mat"),
    lambda: opcorr.simulate("a.mat"),
    lambda: opcorr.simulate("a.png"),
    lambda: opcorr.simulate("a.h5"),
    lambda: opcorr.reconstruct("y.npy", sound_speed="a.h5", **ring),
    lambda: opcorr.reconstruct("y.npy", margin=5),
):
    try:
        call()
    except opcorr.InputError as error:
        print(error)
"""


def test_oversized_inputs_are_refused_by_their_headers(tmp_path):
    """Their values are cut off or were never written, so decoding them would fail in other ways."""
    head = array_head(6, (16385, 16384), b"p") + struct.pack("<II", 9, 8 * 16385 * 16384)
    packed = zlib.compress(
        struct.pack("<II", 14, len(head) + 8 * 16385 * 16384) + head + bytes(2**20)
    )
    scipy.io.savemat(path := tmp_path / "a.mat", {})
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    Image.new("1", (9000, 9000)).save(tmp_path / "a.png")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("image", (16000, 16000), "f8", chunks=True)
    np.save(tmp_path / "y.npy", DATA)
    printed = subprocess.check_output([sys.executable, "-c", CAPPED], cwd=tmp_path, text=True)
    expected = ["past the limit", *["each side must be"] * 3, "at most 4096", "looks like mm"]
    assert all(words in line for words, line in zip(expected, printed.splitlines(), strict=True))
