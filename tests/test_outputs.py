"""Images as other tools read them, and the files of iThera and PATATO."""

import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray

import opcorr as api
from helpers import SHARED, needs_shared, relative
from opcorr.acoustics.geometry.medium import water_speed
from opcorr.io.drawing import Display
from scanners import RATE, VIEW, arc, line, on_spheres, record, write_patato

RING = arc(48, 0, 360)
FRAMES = np.array([[1.0, 0.5], [0.8, 0.3], [0.2, 0.6]])[..., None, None] * record(RING)
QUICK = {"backproject": True, "phase": 90, "latency": 0, "pixel": 2e-4}
OFF_CENTRE = (-0.003, 0.004, -0.002, 0.003)


@pytest.fixture
def scan(tmp_path):
    timestamps = np.arange(6.0).reshape(3, 2)
    write_patato(tmp_path / "a.h5", FRAMES, RING, timestamp=timestamps, POWER=2 + timestamps)
    return tmp_path / "a.h5"


def written(scan, suffix, **flags):
    flags = {"wavelength": "all", "frame": "0,2", "view": OFF_CENTRE} | QUICK | flags
    return scan.with_name(f"x{suffix}"), api.reconstruct(
        scan, scan.with_name(f"x{suffix}"), **flags
    )


def test_imagej_gets_the_scale_and_the_axes(scan):
    path, result = written(scan, ".tif")
    with tifffile.TiffFile(path) as file:
        stated, pixels = file.imagej_metadata, file.pages[0].get_resolution(1)
        assert file.series[0].axes == "TCYX" and np.array_equal(file.asarray(), result.image)
    assert stated["unit"] == "mm" and pixels == pytest.approx((5, 5))
    assert stated["Labels"][1:3] == ["frame 0, 750 nm", "frame 2, 700 nm"]
    assert (0.5 - stated["xorigin"]) / 5 == pytest.approx(1e3 * result.lateral[0])
    assert json.loads(stated["Info"])["instrument"]["phase"] == 90


def test_xarray_gets_coordinates_with_units(scan):
    path, result = written(scan, ".zarr")
    stored = xarray.open_zarr(path, chunks=None)
    assert np.array_equal(stored.image.sel(wavelength=750), result.image[:, 1])
    assert [stored[name].units for name in ("wavelength", "depth")] == ["nm", "m"]
    assert stored.frame.values.tolist() == [0, 2] and stored.settings == result.settings


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_an_output_says_how_it_was_made(scan, suffix):
    path, result = written(scan, suffix)
    if suffix == ".npz":
        arrays, text = np.load(path), zipfile.ZipFile(path).comment
    elif suffix == ".mat":
        text = (arrays := scipy.io.loadmat(path))["settings"][0]
    else:
        text = (arrays := h5py.File(path))["image"].attrs["settings"]
    stated = json.loads(text)
    assert np.array_equal(arrays["image"], result.image) and result.image.shape == (2, 2, 25, 35)
    assert np.ravel(arrays["wavelength"]).tolist() == [700, 750] and stated["units"]["depth"] == "m"
    assert stated["flags"]["frame"] == "0,2" and stated["divided_by_laser_energy"]


def test_patato_finds_the_image_beside_the_frames_that_gave_it(scan):
    path, result = written(scan, ".hdf5", wavelength=750)
    with h5py.File(path) as file, h5py.File(scan) as source:
        image = file["recons/opcorr/0"]
        assert (
            np.array_equal(image[:, 0, 0], result.image) and image.attrs["RECONSTRUCTION_NX"] == 35
        )
        assert image.attrs["RECONSTRUCTION_FIELD_OF_VIEW_Y"] == pytest.approx(result.depth[[0, -1]])
        assert np.array_equal(file["raw_data"], source["raw_data"][::2, 1:])
        assert file["timestamp"][()].tolist() == [[1], [5]] and file["wavelengths"][()] == [750]
    again = api.reconstruct(path, **QUICK)
    assert relative(again.image, result.image) < 1e-3 and np.allclose(again.depth, result.depth)


def test_patato_gets_a_probes_image_along_x_and_z(tmp_path):
    positions = line(48)
    write_patato(tmp_path / "a.h5", record(positions)[None, None], positions)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["GEOMETRY"][...] = np.insert(positions, 1, 0, axis=1)
    path, result = written(tmp_path / "a.h5", ".h5", frame=None, view=(-0.004, 0.004, 0.005, 0.012))
    with h5py.File(path) as file:
        image = file["recons/opcorr/0"]
        assert np.array_equal(image[0, 0, :, 0], result.image[0, 0])
        ends = image.attrs["RECONSTRUCTION_FIELD_OF_VIEW_Z"]
        assert ends == pytest.approx(result.depth[[0, -1]] + positions[0, 1])


def test_a_depth_gain_brings_deep_absorbers_into_view():
    image, depth = np.zeros((31, 4)), 1e-3 * np.arange(31)
    image[[5, 15, 25], 1] = 1, 0.1**0.25, 0.1**0.5
    shown, words = Display(30, None).shown(image, depth)
    assert shown[[5, 15, 25], 1] == pytest.approx(30) and "5 dB a cm" in words
    assert Display(30).shown(image, depth)[0][[0, 5, 25], 1] == pytest.approx([0, 30, 20])
    thick = np.repeat(image, 2, axis=0)  # a second row that is as bright must not stop the gain
    assert "4.8 dB a cm" in Display(30, None).shown(thick, 5e-4 * np.arange(62))[1]


def write_ithera(stem, data, listed=None, **replaced):
    """`data` is [frame, wavelength, time, sensor], and the header names `listed` pulses."""
    places = "".join(
        f"<PROJECTION><VALUE>{x}</VALUE><VALUE>{y}</VALUE><VALUE>0</VALUE></PROJECTION>"
        for x, y in RING
    )
    shots = "".join(
        f"<DataModelScanFrame><Frame><TEMPERATURE>30</TEMPERATURE><POWER>{2 + n}</POWER></Frame>"
        "</DataModelScanFrame>"
        for n in range(listed or data.shape[0] * data.shape[1])
    )
    header = f"""<DataModelMsotProject><HARDWARE-DESC xmlns="Header_Schema">
        <SAMPLING-FREQUENCY>{RATE / 1e6}</SAMPLING-FREQUENCY><FRAME-DESC>{places}</FRAME-DESC>
        <SPEED-OF-SOUND-BASE>-20</SPEED-OF-SOUND-BASE><RECORDED-LENGTH>400</RECORDED-LENGTH>
        <WAVELENGTHS><WAVELENGTH>700</WAVELENGTH><WAVELENGTH>750</WAVELENGTH></WAVELENGTHS>
        </HARDWARE-DESC><ScanNode><TrimSpeedOfSound>11</TrimSpeedOfSound>
        <ScanFrames>{shots}</ScanFrames></ScanNode></DataModelMsotProject>"""
    for old, new in replaced.items():
        header = header.replace(old, new)
    stem.parent.mkdir(exist_ok=True)
    stem.with_suffix(".msot").write_text(header)
    np.round(2e4 * data + 3e4).astype("<u2").swapaxes(2, 3).tofile(stem.with_suffix(".bin"))


@pytest.mark.parametrize("name", ["Scan_1", "Scan_1/Scan_1.msot", "Scan_1/Scan_1.bin"])
def test_itheras_files_give_the_image_that_patatos_do(scan, name):
    write_ithera(scan.parent / "Scan_1/Scan_1", FRAMES, listed=7)  # stopped within a frame
    flags = QUICK | {"wavelength": "all", "view": VIEW}
    result = api.reconstruct(scan.parent / name, **flags)
    assert relative(result.image, api.reconstruct(scan, **flags).image) < 0.02
    assert on_spheres(result.image[2, 1], result.depth, result.lateral)[0] < 2e-4


def test_the_speed_of_sound_in_water():
    assert [water_speed(20), water_speed(37)] == pytest.approx([1482.36, 1523.65], abs=0.05)


@pytest.mark.parametrize(
    ("replaced", "harm", "message"),
    [
        ({}, lambda: Path("s.bin").unlink(), "only a header"),
        ({}, lambda: Path("s.bin").write_bytes(b"12"), "has 2 bytes, but its header describes"),
        ({}, lambda: Path("s.irf").write_bytes(bytes(24)), "impulse response is not 400"),
        ({}, lambda: Path("s.msot").write_text("<a>"), "truncated, damaged"),
        ({"RECORDED": "OTHER"}, None, "no usable RECORDED-LENGTH"),
        ({"Trim": "Other"}, None, "give --sound-speed"),
    ],
)
def test_an_incomplete_ithera_scan_is_refused(opcorr, replaced, harm, message):
    write_ithera(Path("s"), FRAMES, **replaced)
    if harm:
        harm()
    assert message in opcorr("reconstruct", "s.msot", "--wavelength", 0, "-o", "x.npy", status=1)


@needs_shared("measured/ithera")
def test_the_mouse_as_its_scanner_wrote_it():
    flags = {"backproject": True, "phase": 90, "latency": 0}
    result = api.reconstruct(SHARED / "measured/ithera", **flags)
    assert result.settings["sound_speed"] == pytest.approx(1468, abs=3)
    flags["sound_speed"] = result.settings["sound_speed"]
    flags |= {"view": (-0.0125, 0.0125) * 2, "pixel": 0.025 / 332}
    converted = api.reconstruct(SHARED / "measured/mouse_arc.hdf5", wavelength=700, **flags)
    assert relative(result.image, converted.image) < 1e-3
