import re
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
import xarray
import zarr
from matplotlib.figure import Figure
from PIL import Image

from helpers import DATA, REPOSITORY, SHARED, needs_shared, relative, write_ipasc
from opcorr import Acoustics, load_model
from opcorr.config.loading import load_config
from opcorr.config.yaml_files import read_yaml
from opcorr.phantoms.balls import ball
from opcorr.phantoms.vessels import vessel_image

IMAGE = ball((20, 16), np.random.default_rng(3))
Y = (Acoustics((20, 16), 20).accurate()(torch.from_numpy(IMAGE)[None])[0] * 20000).round().numpy()
QUICK = ("--operator", "accurate", "--steps", 30)
SIMPA = SHARED / "ipasc" / "simpa_linear_array.hdf5"


def write_hdf5(path, name, values, matlab=False):
    with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
        file[name] = values
    if matlab:
        with Path(path).open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")


FORMS = {
    "big_endian.npy": (lambda path: np.save(path, Y.astype(">i2")), ()),
    "kwave.npy": (lambda path: np.save(path, Y.T), ("--axes", "sensor,time")),
    "a.npz": (lambda path: np.savez(path, p=Y, t=np.arange(20), note="x"), ()),
    "two.npz": (lambda path: np.savez(path, p=Y, q=2 * Y), ("--variable", "p")),
    "v5.mat": (lambda path: scipy.io.savemat(path, {"p": Y}), ()),
    "struct.mat": (lambda path: scipy.io.savemat(path, {"s": {"p": Y.T}}), ("--axes", "st")),
    "v73.mat": (lambda path: write_hdf5(path, "p", Y.T, matlab=True), ()),
    "plain.h5": (lambda path: write_hdf5(path, "scan/p", Y), ()),
    "ipasc.hdf5": (lambda path: write_ipasc(path, Y.T[:, :, None, None]), ()),
    "v2.zarr": (lambda path: zarr.save_array(path, Y, zarr_format=2), ()),
    "named.zarr": (
        lambda path: zarr.create_array(path, data=Y.T, dimension_names=["sensor", "time"]),
        (),
    ),
    "a.csv": (lambda path: np.savetxt(path, Y, delimiter=","), ()),
    "a.txt": (lambda path: np.savetxt(path, Y), ()),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_format_gives_the_same_image(opcorr, name):
    write, flags = FORMS[name]
    write(name)
    np.save("y.npy", Y)
    opcorr("reconstruct", "y.npy", "-o", "expected.npy", *QUICK)
    assert "16 sensors at a pitch of 0.1 mm" in opcorr(
        "reconstruct", name, "-o", "x.npy", *QUICK, *flags
    )
    assert relative(np.load("x.npy"), np.load("expected.npy")) < 1e-5


def test_every_output_format_holds_the_same_image(opcorr):
    np.save("y.npy", [Y, 2 * Y])
    readers = {
        "x.npy": np.load,
        "x.npz": lambda path: np.load(path)["image"],
        "x.mat": lambda path: scipy.io.loadmat(path)["image"],
        "x.zarr": lambda path: xarray.open_zarr(path)["image"].to_numpy(),
        "x.tif": tifffile.imread,
    }
    for name, read in readers.items():
        opcorr("reconstruct", "y.npy", "-o", name, *QUICK)
        np.testing.assert_array_equal(read(name), np.load("x.npy"))
    assert np.load("x.npz")["depth"] == pytest.approx(1e-4 * np.arange(20))
    with patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as save:
        opcorr("reconstruct", "y.npy", "-o", "x.png", *QUICK)
    drawn = [panel.images[0].get_array() for panel in save.call_args.args[0].axes[:2]]
    np.testing.assert_array_equal(drawn, np.load("x.npy"))
    assert Image.open("x.png").format == "PNG"


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".zarr", ".h5"])
def test_simulate_records_its_geometry_for_reconstruct(opcorr, suffix):
    np.save("x.npy", IMAGE)
    opcorr(
        "simulate", "x.npy", "-o", f"y{suffix}", "--dx", 3e-4, "--dt", 2e-8, "--sound-speed", 1540
    )
    printed = opcorr("reconstruct", f"y{suffix}", "-o", "out.npy", "--operator", "accurate")
    assert "0.3 mm (from the file)" in printed
    assert relative(np.load("out.npy"), IMAGE) < 0.03


def test_simulate_matches_kwave_and_adds_the_noise_asked_for(opcorr):
    case = np.load(DATA / "heterogeneous.npz")
    for name in ("p0", "sound_speed", "density"):
        np.save(name, case[name])
    flags = (
        "--dt",
        case["dt"],
        "--samples",
        256,
        "--sound-speed",
        "sound_speed.npy",
        "--density",
        "density.npy",
    )
    opcorr("simulate", "p0.npy", "-o", "clean.npy", *flags)
    opcorr("simulate", "p0.npy", "-o", "noisy.npy", "--noise", 0.02, *flags)
    assert relative(np.load("clean.npy"), case["data"]) < 1e-5
    assert (np.load("noisy.npy") - case["data"]).std() == pytest.approx(
        0.02 * case["data"].max(), 0.05
    )


def test_a_delayed_record_gives_the_same_image(opcorr):
    np.save("y.npy", Y)
    np.save("late.npy", Y[3:])
    np.save("early.npy", np.vstack([np.zeros((4, 16)), Y]))
    np.save("muted.npy", np.vstack([np.zeros((3, 16)), Y[3:]]))
    for name, samples in (("y", 0), ("late", 3), ("early", -4), ("muted", 0)):
        opcorr(
            "reconstruct", f"{name}.npy", "-o", f"x_{name}.npy", *QUICK[:2], "--t0", samples / 15e6
        )
    assert relative(np.load("x_early.npy"), np.load("x_y.npy")) < 1e-4
    late, muted = (
        relative(np.load(f"x_{name}.npy"), np.load("x_y.npy")) for name in ("late", "muted")
    )
    assert late < 0.05 < muted  # unrecorded samples are left out, not taken for silence


def test_ipasc_frames_wavelengths_and_coordinates(opcorr):
    gains = np.array([[1, 2, 3], [4, 5, 6]])
    view = [0.002, 0.002, 0.0102, 0.0115, 0.0035, 0.005]
    write_ipasc("a.hdf5", Y.T[:, :, None, None] * gains, view=view)
    assert "700, 800 nm" in opcorr("reconstruct", "a.hdf5", "-o", "x.npz", *QUICK, status=1)
    opcorr("reconstruct", "a.hdf5", "-o", "all.npz", *QUICK, "--wavelength", 0)
    opcorr("reconstruct", "a.hdf5", "-o", "x.npz", *QUICK, "--wavelength", 800, "--frame", 1)
    result = np.load("x.npz")
    assert relative(result["image"], 5 * np.load("all.npz")["image"][0]) < 1e-4
    assert result["depth"] == pytest.approx(0.005 - 1e-4 * np.arange(16))
    assert result["lateral"] == pytest.approx(0.0102 + 1e-4 * np.arange(14))


def truncated(write):
    def cut(path):
        write(path)
        Path(path).write_bytes(Path(path).read_bytes()[:-200])

    return cut


def enormous(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("p", (10**6, 10**6), "f4", chunks=(8, 8))


def ipasc(**changes):
    return lambda path: write_ipasc(path, Y.T[:, :, None, None], **changes)


@pytest.mark.parametrize(
    ("name", "write", "flags", "message"),
    [
        ("a.npy", lambda path: None, (), "no such file"),
        ("a.npy", lambda path: Path(path).touch(), (), "is empty"),
        ("a.npy", lambda path: np.save(path, np.where(Y > 9, np.nan, Y)), (), "NaN"),
        ("a.npy", lambda path: np.save(path, Y[:0]), (), "is empty"),
        ("a.npy", lambda path: np.save(path, 0 * Y), (), "every value is zero"),
        ("a.npy", lambda path: np.save(path, 1j * Y), (), "not real numbers"),
        ("a.npy", lambda path: np.save(path, {"p": Y}), (), "pickled"),
        ("a.npy", lambda path: np.save(path, [[Y, Y]] * 2), (), "--axes"),
        ("a.npz", FORMS["two.npz"][0], (), r"--variable.*p \(20, 16\), q"),
        ("a.npz", lambda path: np.savez(path, p=Y, dx=1e-4), (), "no sound speed"),
        ("a.xyz", lambda path: Path(path).write_text("1"), (), "unknown format"),
        ("a.h5", enormous, (), "past the limit"),
        ("a.h5", ipasc(speed="None"), (), "no sound speed"),
        ("a.h5", ipasc(rate=15.0), (), "looks like µs"),
        ("a.h5", ipasc(positions=[(0.1 * i, 0, 0) for i in range(16)]), (), "looks like mm"),
        (
            "a.h5",
            ipasc(positions=[(1e-4 * i, 0, 1e-6 * i * i) for i in range(16)]),
            (),
            "not on a line",
        ),
        (
            "a.h5",
            ipasc(positions=[(1e-5 * i * i, 0, 0) for i in range(16)]),
            (),
            "not evenly spaced",
        ),
        *[
            (name, truncated(FORMS[name][0]), (), "truncated")
            for name in ("kwave.npy", "a.npz", "v5.mat", "plain.h5", "a.csv")
        ],
        *[
            ("a.npy", lambda path: np.save(path, Y), flags, message)
            for flags, message in [
                (("--dx", 0.1), "--dx: .*looks like mm"),
                (("--dt", 0.025), "--dt: .*looks like µs"),
                (("--sound-speed", 1.5), "looks like mm/µs"),
                (("--t0", 2), "not µs"),
                (("--axes", "time,time"), "once each"),
                (("--frame", 4), "choose from 0 to 0"),
                (("-o", "./a.npy"), "would overwrite the input"),
                (("-o", "x.doc"), "unknown output format"),
            ]
        ],
    ],
)
def test_refusals_name_the_cause_and_write_nothing(opcorr, name, write, flags, message):
    write(name)
    assert re.search(message, opcorr("reconstruct", name, "-o", "x.npy", *QUICK, *flags, status=1))
    assert not list(Path().glob("x.*"))


@pytest.mark.parametrize(("name", "draw"), [("balls", ball), ("vessels", vessel_image)])
def test_shipped_models_close_most_of_the_gap(opcorr, name, draw):
    assert (REPOSITORY / f"pipeline/opcorr/models/{name}.safetensors").stat().st_size <= 3e6
    rng = np.random.default_rng(2026)
    images = np.array([draw((64, 64), rng) for _ in range(6)])
    np.save("x.npy", images)
    opcorr("simulate", "x.npy", "-o", "y.npy", "--noise", 0.01)
    errors = []
    for how in (("--operator", "approximate"), ("--operator", "accurate"), ("--model", name)):
        printed = opcorr("reconstruct", "y.npy", "-o", "out.npy", "--check", *how)
        errors.append(relative(np.load("out.npy"), images))
    assert (errors[0] - errors[2]) / (errors[0] - errors[1]) > 0.85
    assert "frame 5: true residual" in printed and "warning" not in printed


def test_a_model_ignores_the_unit_and_takes_a_users_regulariser():
    class Ridge:
        lipschitz = 1.0

        def gradient(self, x):
            return x

    model, y = load_model("balls"), np.load(DATA / "homogeneous.npz")["data"][::4]
    image = model.reconstruct(y, steps=40)
    assert relative(model.reconstruct(y * 3e-7, steps=40) / 3e-7, image) < 0.01
    assert model.reconstruct(y, steps=40, regulariser=Ridge(), weight=1.0).sum() < 0.7 * image.sum()
    assert not model.reconstruct(0 * y, steps=2).any()


def test_check_warns_outside_what_the_model_learned(opcorr):
    np.save("noise.npy", np.random.default_rng(0).normal(size=(64, 64)))
    printed = opcorr(
        "reconstruct", "noise.npy", "-o", "x.npy", "--model", "vessels", "--check", "--steps", 20
    )
    assert "outside what the correction learned" in printed


@pytest.mark.parametrize(
    ("shape", "flags"),
    [
        ((64, 48), ()),
        ((40, 64), ()),
        ((64, 64), ("--dx", 2e-4)),
        ((64, 64), ("--sound-speed", 1540)),
    ],
)
def test_a_model_refuses_another_geometry(opcorr, shape, flags):
    np.save("y.npy", np.ones(shape))
    printed = opcorr("reconstruct", "y.npy", "-o", "x.npy", "--model", "balls", *flags, status=1)
    assert "opcorr init --like y.npy" in printed


def test_init_fits_a_file(opcorr):
    write_ipasc("a.hdf5", np.repeat(Y.T, 4, axis=1)[:, :, None, None], rate=60e6)
    opcorr("init", "--like", "a.hdf5")
    geometry = load_config(read_yaml(Path("config.yaml"))).geometry
    assert (geometry.depth, geometry.lateral, geometry.samples, geometry.dx) == (20, 16, 20, 1e-4)


@needs_shared("ipasc")
@pytest.mark.slow
def test_simpa_shows_all_sixteen_absorbers(opcorr):
    opcorr("reconstruct", SIMPA, "--operator", "accurate", "--sound-speed", 1540, "-o", "out.npz")
    result = np.load("out.npz")
    depth, lateral = np.meshgrid(1e3 * result["depth"], 1e3 * result["lateral"], indexing="ij")
    for true_depth in (5, 10, 15, 20):
        for true_lateral in (-7.5, -2.5, 2.5, 7.5):
            distance = np.hypot(depth - true_depth, lateral - true_lateral)
            assert distance.flat[np.where(distance < 2.5, result["image"], -1).argmax()] <= 0.6
    corners = result["image"][np.abs(lateral) > 12]
    assert corners.max() < 0.6 * result["image"][depth > 18].max()


@needs_shared("ipasc")
@pytest.mark.parametrize(
    ("path", "cause"),
    [(SIMPA, "no sound speed"), (SIMPA.with_name("pacfish_sample.hdf5"), "not on a line")],
)
def test_real_files_are_refused_with_the_cause(opcorr, path, cause):
    assert cause in opcorr("reconstruct", path, "--operator", "accurate", "-o", "x.npz", status=1)
