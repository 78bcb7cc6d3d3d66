"""Users' pairs and arrays through the workflow, and new entries in the registry."""

import logging
import re

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import xarray
import yaml
from PIL import Image
from scipy.ndimage import gaussian_filter

import opcorr
from helpers import relative
from opcorr import InputError, load_model
from opcorr.config.pairs import PairSettings
from opcorr.config.registry import GENERATORS, PAIRS, PairEntry
from opcorr.io.stacks import read_stack
from opcorr.io.stores import Store
from opcorr.operators.base import Diagonal
from opcorr.operators.pairs import Pair, build_pair
from opcorr.operators.spaces import Space
from opcorr.plan import preflight
from plans import run_job, small_graph, summary_of

FACTORIES = """
import numpy as np

def _filter(shape, width, spectral):
    k = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    gain = np.exp(-width * sum(f**2 for f in k) - 1j * width * k[-1] * spectral)
    if spectral:
        return (lambda x: gain * np.fft.fftn(x, norm="ortho"),
                lambda y: np.fft.ifftn(gain.conj() * y, norm="ortho"))
    return (lambda x: np.fft.ifftn(gain * np.fft.fftn(x)).real,) * 2

def accurate(shape, spectral):
    return _filter(shape, 10, spectral)

def approximate(shape, spectral):
    return _filter(shape, 2, spectral)
"""
METHODS = ["accurate", "uncorrected", "aem", "conditioned_recursive"]


def arrays(shape, is_complex, count=400):
    parts = np.random.default_rng(0).normal(size=(2, count, *shape))
    smooth = 5 * gaussian_filter(parts, 1, axes=range(2, parts.ndim), mode="wrap")
    return smooth[0] + 1j * smooth[1] if is_complex else smooth[0]


def settings_for(folder, shape, is_complex=False, spectral=False):
    (source := folder / f"pair_of_{folder.name}.py").write_text(FACTORIES)
    np.save(folder / "x.npy", arrays(shape, is_complex))
    pair = {key: f"{source}:{key}" for key in ("accurate", "approximate")}
    pair |= {"pair": "custom", "image_shape": list(shape), "options": {"spectral": spectral}}
    return {
        "datasets": ["mine"],
        "methods": METHODS,
        "operators": pair,
        "data": {"sets": {"mine": {"kind": "arrays", "path": str(folder / "x.npy"), "test": 6}}},
        "solver": {"constraint": "none", "lambdas": [1e-4], "steps": 20},
    }


@pytest.mark.parametrize(
    ("shape", "is_complex", "spectral"),
    [
        pytest.param((12, 10), False, False, marks=pytest.mark.slow),
        ((12, 10), True, True),
        pytest.param((4, 6, 8), False, False, marks=pytest.mark.slow),
        pytest.param((30,), False, True, marks=pytest.mark.slow),
    ],
)
def test_a_set_runs_to_a_report_and_its_model_to_an_image(tmp_path, shape, is_complex, spectral):
    graph = small_graph(settings := settings_for(tmp_path, shape, is_complex, spectral))
    preflight.check(graph.config)
    error = summary_of(graph, tmp_path)["rel_l2"]
    assert error["accurate"] < 0.15 and error[METHODS[3]] < error["uncorrected"]
    page = run_job(graph.report(), tmp_path).read_text()
    assert not re.search("deep test image|toy case", page) and "first two test images" in page

    test = xarray.open_zarr(tmp_path / graph.simulate(0, "mine", "test").output)
    x, y = test["image"].to_numpy(), test["data"].to_numpy()
    given = arrays(shape, is_complex).astype(x.dtype)
    assert all(any(np.array_equal(item, own) for own in given) for item in x)

    (config := tmp_path / "c.yaml").write_text(yaml.safe_dump(settings))
    path = run_job(graph.export("mine", "aem"), tmp_path)
    result = opcorr.reconstruct(y, tmp_path / "x.npz", model=path, config=config, check=True)
    assert np.array_equal(np.load(tmp_path / "x.npz")["image"], result.image)
    assert relative(result.image, x) == pytest.approx(error["aem"], abs=0.05)
    one = opcorr.reconstruct(y[1], tmp_path / "x.png", model=path, config=config, leave_out=4)
    cheap = build_pair(PairSettings.of(graph.config, is_complex), {}).approximate
    model = load_model(path, approximate=cheap)
    held = np.s_[..., 2::4]
    missed = relative(model.predict(one.image)[held], y[1][held])
    assert one.left_out_error == pytest.approx(missed, 0.01)


def test_a_model_is_its_method_in_the_users_unit(tmp_path):
    matrix = 1e12 * np.random.default_rng(0).normal(size=(14, 30))
    np.save(path := tmp_path / "a.npy", matrix)
    pair = {
        "pair": "custom",
        "accurate": str(path),
        "approximate": str(path),
        "image_shape": [5, 6],
    }
    job = small_graph(operators=pair).export("balls", "uncorrected")
    model, x = load_model(run_job(job, tmp_path), approximate=matrix), arrays((5, 6), False, 3)
    y = np.random.default_rng(1).normal(size=(3, 14)) * 1e12
    assert relative(model.predict(x), x.reshape(3, -1) @ matrix.T) < 1e-5
    assert relative(model.pull_back(x[0], y[0]).ravel() / 1e24, matrix.T @ y[0] / 1e24) < 1e-5
    gradient = model.gradient(torch.from_numpy(x), torch.from_numpy(y)).flatten(1).numpy()
    assert relative(gradient / 1e24, (x.reshape(3, -1) @ matrix.T - y) @ matrix / 1e24) < 1e-5
    with pytest.raises(InputError, match=r"3 image.*data of 2"):
        model.gradient(x, y[:2])


def test_training_from_complex_measurements(tmp_path):
    settings = settings_for(tmp_path, (8, 8), True, True)
    mine = {"kind": "measurements", "reference_lambda": 1e-4}
    settings["solver"]["steps"] = 300  # as for the reference images
    graph = small_graph(settings, methods=METHODS[:2], data={"sets": {"mine": mine}})
    error = summary_of(graph, tmp_path)["rel_l2"]
    assert error["accurate"] < 0.01 and error["uncorrected"] > 0.9
    assert Store(tmp_path / graph.simulate(0, "mine", "test").output).read("image").imag.any()


@pytest.mark.parametrize(
    ("shape", "is_complex", "change", "message"),
    [
        (
            (4, 6, 8),
            False,
            {"methods": ["fitted_linear"]},
            r"fitted_linear needs real 2D.*\[4, 6, 8",
        ),
        ((8, 8), True, {"methods": ["fitted_local"]}, "fitted_local needs real 2D.*complex"),
        ((8, 8), False, {"methods": ["travel_time"]}, "which the custom pair lacks"),
        ((8, 8), True, {"solver": {"constraint": "nonnegative"}}, "complex values.*set it to none"),
        ((8, 8), False, {"operators": {"image_shape": [8, 9]}}, r"expected shape \(8, 9\)"),
        (
            (8,),
            False,
            {"data": {"sets": {"mine": {"kind": "vessels", "path": None}}}},
            "two or three",
        ),
        ((8,), False, {"data": {"sets": {"mine": {"kind": "images"}}}}, "2D or 3D tiles"),
        ((6, 8), False, {"data": {"sets": {"mine": {"turn": True}}}}, "cannot be turned"),
    ],
)
def test_what_a_space_rules_out_is_said_before_any_job(
    tmp_path, shape, is_complex, change, message
):
    with pytest.raises(InputError, match=message):
        preflight.check(
            small_graph(settings_for(tmp_path, shape, is_complex, is_complex), change).config
        )


def test_a_signed_set_under_the_constraint_is_warned_of(tmp_path, capsys):
    settings = settings_for(tmp_path, (8, 8))
    preflight.check(small_graph(settings).config)
    assert not capsys.readouterr().err
    preflight.check(small_graph(settings, solver={"constraint": "nonnegative"}).config)
    assert re.match("warning: data.sets.mine has values down to -", capsys.readouterr().err)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".hdf5"])
@pytest.mark.parametrize("count", [(), (1,), (3,)])
def test_complex_arrays_are_read_as_they_are(tmp_path, suffix, count):
    values = arrays((2, 3, 4), True, 3)[: (*count, 1)[0]].reshape(*count, 2, 3, 4).astype("c8")
    path = tmp_path / f"x{suffix}"
    if suffix.startswith(".h"):
        with h5py.File(path, "w") as file:
            file["x"] = values if suffix == ".h5" else values.view([("real", "f4"), ("imag", "f4")])
    else:
        save = {".npz": np.savez, ".mat": lambda p, **named: scipy.io.savemat(p, named)}.get(suffix)
        save(path, x=values, other=np.eye(5)) if save else np.save(path, values)
    assert np.array_equal(read_stack(path, (2, 3, 4), None), values.reshape(-1, 2, 3, 4))


@pytest.mark.parametrize("invert", ["auto", True])
def test_the_screen_says_when_images_are_inverted_or_clipped(tmp_path, caplog, invert):
    dark = np.pad(np.zeros((8, 8), np.uint8), 8, constant_values=255)
    (folder := tmp_path / "mine").mkdir()
    Image.fromarray(dark).save(folder / "ink.png")
    np.save(folder / "signed.npy", arrays((24, 24), False, 6))
    mine = {"path": str(folder), "invert": invert}
    graph = small_graph(datasets=["mine"], data={"sets": {"mine": mine}})
    with caplog.at_level(logging.INFO, "opcorr"):
        run_job(graph.phantoms(0, "mine", "test"), tmp_path)
    shown = "\n".join(text for text in caplog.messages if text.startswith(("note: ", "warning: ")))
    assert re.search(r"ink.png.* inverted", shown)
    assert bool(re.search(r"signed.npy.* clipped", shown)) == (invert == "auto")


def test_an_array_gives_the_image_of_its_file(tmp_path):
    data = opcorr.simulate("balls", tmp_path / "y.npy", noise=0.01)
    expected = opcorr.reconstruct(tmp_path / "y.npy", model="balls", steps=30).image
    for array, flags in ((data, {}), (torch.from_numpy(data.T), {"axes": "sensor,time"})):
        assert (
            relative(opcorr.reconstruct(array, model="balls", steps=30, **flags).image, expected)
            < 1e-5
        )
    for bad, message in ((data * np.nan, "NaN"), (None, "array of numbers"), (data[0], "axes")):
        with pytest.raises(InputError, match=message):
            opcorr.reconstruct(bad)


def test_a_training_set_is_cleaned_like_a_scan(tmp_path):
    data = Store(run_job(small_graph().simulate(0, "balls", "train"), tmp_path)).read("data")[:12]
    faulty = data + 0.5
    faulty[:, :, 12] = 0.5
    read = []
    for name, values in (("good", data), ("faulty", faulty)):
        np.save(path := tmp_path / f"{name}.npy", values)
        graph = small_graph(data={"sets": {"balls": {"kind": "measurements", "path": str(path)}}})
        read.append(
            Store(run_job(graph.simulate(0, "balls", "train"), tmp_path / name)).read("data")
        )
    assert relative(read[1], read[0]) < 0.2 < relative(faulty, data)


def test_a_new_pair_and_phantom_are_a_function_and_a_line_each(tmp_path, monkeypatch):
    def dimming(settings, maps):
        space = Space(settings.shape)
        return Pair(Diagonal(space, settings.options["gain"]), Diagonal(space, 1.0))

    def stripes(shape, rng):
        return np.broadcast_to(rng.random(shape[-1]), shape)

    monkeypatch.setattr("opcorr.operators.downsampling.dimming", dimming, raising=False)
    monkeypatch.setattr("opcorr.phantoms.balls.stripes", stripes, raising=False)
    monkeypatch.setitem(PAIRS, "dimming", PairEntry("opcorr.operators.downsampling:dimming"))
    monkeypatch.setitem(GENERATORS, "stripes", "opcorr.phantoms.balls:stripes")
    graph = small_graph(
        methods=METHODS[:3],
        operators={"pair": "dimming", "image_shape": [3, 4, 5], "options": {"gain": 0.5}},
        data={"sets": {"balls": {"kind": "stripes"}}},
        solver={"lambdas": [0]},
    )
    preflight.check(graph.config)
    error = summary_of(graph, tmp_path)["rel_l2"]
    assert error["accurate"] < 0.03 and error["uncorrected"] == pytest.approx(0.5, abs=0.02)
    assert "toy case" not in run_job(graph.report(), tmp_path).read_text()
    path, x = (
        run_job(graph.export("balls", "uncorrected"), tmp_path),
        stripes((3, 4, 5), np.random.default_rng(0)),
    )
    assert relative(opcorr.reconstruct(0.5 * x, model=path).image, 0.5 * x) < 0.01


def test_a_scan_is_stale_once_its_pairs_code_changes(tmp_path):
    settings = settings_for(tmp_path, (8, 8))
    (config := tmp_path / "c.yaml").write_text(yaml.safe_dump(settings))
    scans = [{"path": str(tmp_path / "x.npy"), "model": "balls", "config": str(config)}]
    before = small_graph(scans=scans).reconstruct("x").fingerprint
    next(tmp_path.glob("pair_of*.py")).write_text(FACTORIES.replace("2, spectral", "3, spectral"))
    assert small_graph(scans=scans).reconstruct("x").fingerprint != before
