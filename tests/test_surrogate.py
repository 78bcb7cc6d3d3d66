"""Learning an operator from forward calls, from Python and in the workflow."""

import logging

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import lsqr

import opcorr
from helpers import relative
from opcorr import InputError
from opcorr.corrections.surrogate import LinearForm, NonlinearForm, surrogate
from opcorr.evaluation.tuning import Search, Validation
from opcorr.io.stores import Store
from opcorr.io.tensor_files import nest
from opcorr.operators.base import Diagonal
from opcorr.operators.bounds import Bounds
from opcorr.operators.matrix import MatrixOperator
from opcorr.operators.spaces import Space, as_real, inner, probe, with_noise
from opcorr.phantoms.balls import ellipses
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear
from opcorr.training.calls import behaviour_of
from plans import run_job, small_graph, summary_of

CPU, SHAPE = torch.device("cpu"), (12, 10)
IMAGES = np.array([ellipses(SHAPE, np.random.default_rng(seed)) for seed in range(60)])
GAIN = np.linspace(0.5, 1.5, SHAPE[1], dtype="f4")
SIMULATORS = """
import os
import numpy as np
import torch

def cheap():
    return (lambda x: x), (lambda y: y)

def _shaded(x):
    return x * np.linspace(0.5, 1.5, x.shape[-1])

def forward_only():
    def simulate(x):
        with open("calls.txt", "a") as log:
            log.write(f"{hash(x.tobytes())}\\n")
        if os.path.getsize("calls.txt") > int(os.environ.get("GIVE_UP_AT", 10**9)):
            raise OSError("the licence server is down")
        return _shaded(x)
    return simulate

def in_torch():
    return lambda x: torch.tanh(x) * 2

def with_vjp():
    return (lambda x: 2 * np.tanh(x)), (lambda x, r: 2 * r / np.cosh(x) ** 2)

def wrong_vjp():
    return (lambda x: 2 * np.tanh(x)), (lambda x, r: 5 * r)
"""


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setattr("opcorr.training.fitting.STEPS", 120)
    monkeypatch.setattr("opcorr.training.fitting.LATER_STEPS", 30)
    monkeypatch.setattr("opcorr.training.fitting.MAX_BRANCHES", 4)
    monkeypatch.setattr("opcorr.training.validating.STEPS", 60)
    monkeypatch.setattr("opcorr.training.finishing.NOISE_LEVELS", ())


def blur(x):
    return gaussian_filter(x, 0.6, mode="constant")


def shaded(x):
    return blur(GAIN * x)


def counting(function, inputs):
    return lambda x: inputs.append(x.copy()) or function(x)


def graph_of(folder, accurate, *layers, **settings):
    (source := folder / f"simulators_of_{folder.name}.py").write_text(SIMULATORS)
    pair = {"pair": "custom", "approximate": f"{source}:cheap", "image_shape": list(SHAPE)}
    pair |= {"accurate": f"{source}:{accurate}"} if accurate else {}
    usual = {"operators": pair, "data": {"sets": {"balls": {"kind": "ellipses", "train": 30}}}}
    usual |= {"training": {"accurate_calls": 64}, "solver": {"lambdas": [1e-4], "steps": 30}}
    return small_graph(usual, *layers, **settings)


@pytest.mark.parametrize("shape", [(9,), (5, 6), (2, 3, 4)])
@pytest.mark.parametrize("numbers", [(False, False), (True, True), (False, True)])
def test_the_gradient_is_exact(shape, numbers):
    images, data = Space(shape, numbers[0]), Space((4, 5), numbers[1])
    base = MatrixOperator(probe(Space((20, images.size), numbers[1]), CPU)[0], images, data)
    memory = {"images": as_real(probe(images, CPU, 3)), "data": as_real(probe(data, CPU, 3))}
    torch.manual_seed(0)
    for kind in (LinearForm, NonlinearForm):
        weights = {k: v + 0.1 * torch.randn_like(v) for k, v in kind(base, 3).state_dict().items()}
        tensors = {"gain": torch.ones(())} | nest("network", weights) | nest("memory", memory)
        method, (x, step), y = (
            surrogate(base, tensors),
            probe(images, CPU, 2)[:, None],
            probe(data, CPU),
        )
        change = (method.predict(x + 0.003 * step) - method.predict(x - 0.003 * step)) / 0.006
        assert relative(inner(method.pull_back(x, change), step), inner(change, change)) < 5e-3
        assert relative(method.gradient(x, y), method.pull_back(x, method.predict(x) - y)) < 1e-5
        assert kind is NonlinearForm or opcorr.dot_test(method.operator) < 1e-4


@pytest.mark.parametrize(
    ("function", "is_linear"),
    [(lambda x: 3 * x, True), (lambda x: x + 0.05, False), (lambda x: x - 0.1 * x**2, False)],
)
@pytest.mark.parametrize("noise", [0, 0.002])
def test_linearity_and_noise_are_found(function, is_linear, noise):
    images, rng = torch.from_numpy(IMAGES), np.random.default_rng(0)
    found = behaviour_of(lambda x: with_noise(function(x), noise, rng), images, Bounds.of(images))
    clean = function(images[0])
    assert found.is_linear == is_linear
    assert found.noise == pytest.approx(noise * clean.max() * 120**0.5 / clean.norm(), rel=0.25)


def test_learn_keeps_its_budget_and_its_model_works_everywhere(tmp_path, caplog):
    inputs, truth = [], ellipses(SHAPE, np.random.default_rng(99))
    model = opcorr.learn(counting(shaded, inputs), (blur, blur), IMAGES, calls=64, noise=0.001)
    assert 60 <= len(inputs) <= 64 and np.min(inputs) >= 0
    assert "warning" not in caplog.text
    assert relative(model.predict(truth), y := shaded(truth)) < 0.02 > model.forward_error
    assert relative(model.reconstruct(1e4 * y), 1e4 * truth) < 0.08
    assert relative(lsqr(model.as_scipy(), y.ravel(), iter_lim=30)[0], truth.ravel()) < 0.08
    model.save(path := tmp_path / "model.safetensors")
    again = opcorr.load_model(path, approximate=(blur, blur), accurate=shaded)
    assert (
        np.array_equal(again.reconstruct(y), model.reconstruct(y)) and "warning" not in caplog.text
    )
    assert again.check(again.reconstruct(y), y)[0].residual < 0.02
    opcorr.load_model(path, approximate=(shaded, lambda y: GAIN * blur(y)))
    assert "not the one that the model was made for" in caplog.text


@pytest.mark.slow
def test_a_nonlinear_model_is_not_rescaled(caplog):
    def saturating(x):
        return np.tanh(2 * blur(x))

    model, truth = opcorr.learn(saturating, (blur, blur), IMAGES, 64, noise=0.001), IMAGES[0, ::-1]
    for brightness in (0.5, 1):
        assert (
            relative(model.reconstruct(saturating(brightness * truth)), brightness * truth) < 0.15
        )
    assert "do not explain" not in caplog.text
    model.reconstruct(-saturating(truth))
    assert "do not explain" in caplog.text
    with pytest.raises(InputError, match="not linear"):
        model.as_scipy()


def test_waves_that_the_cheap_operator_lacks_are_learned():
    grid = opcorr.Acoustics(SHAPE, 12)
    model = opcorr.learn(grid.accurate(), grid.approximate(), IMAGES, 64)
    assert relative(model.method.operator.matrix(), grid.accurate().matrix()) < 0.01


def test_a_poor_model_is_warned_of_also_when_it_is_loaded(tmp_path, caplog):
    matrix = np.random.default_rng(0).normal(size=(120, 120))
    opcorr.learn(matrix, np.eye(120), IMAGES - 0.3, 16).save(tmp_path / "m.safetensors")
    opcorr.load_model(tmp_path / "m.safetensors", approximate=np.eye(120))
    assert caplog.text.count("warning: the surrogate is poor") == 2


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda y: 1 / 0, r"accurate, .*: ZeroDivisionError.*line \d+"),
        (lambda y: y * np.nan, "NaN or infinite"),
        (lambda y: y.T, r"gives real \[10, 12\] data, where real \[12, 10\]"),
        (lambda y: None, "returns None"),
    ],
)
def test_a_failing_simulator_is_named(tmp_path, fault, message):
    with pytest.raises(InputError, match=f"{message}.* 10 earlier call"):
        opcorr.learn(failing_after(10, fault), (blur, blur), IMAGES, 32, cache=tmp_path)


def failing_after(calls, fault):
    inputs = []
    return counting(lambda x: fault(shaded(x)) if len(inputs) > calls else shaded(x), inputs)


def test_a_failing_simulator_loses_no_call(tmp_path, caplog):
    more = []
    with pytest.raises(InputError, match="20 earlier call"):
        opcorr.learn(failing_after(20, lambda y: 1 / 0), (blur, blur), IMAGES, 32, cache=tmp_path)
    opcorr.learn(counting(shaded, more), (blur, blur), IMAGES, 32, cache=tmp_path)
    assert f"pass cache={str(tmp_path)!r}" in caplog.text
    assert len(more) <= 12 + 2  # two are repeated, as a check


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"approximate": blur}, "come with its adjoint"),
        ({"approximate": (blur, lambda y: -blur(y))}, "approximate fails the dot test"),
        ({"approximate": (np.tanh, np.copy)}, "approximate fails the dot test"),
        ({"images": IMAGES * (np.arange(60) == 7)[:, None, None]}, "only 1 of the 60"),
        ({"bounds": (3, 4)}, "leave nothing of the images"),
        ({"bounds": 1}, r"expected \(least, most\)"),
        ({"workers": 0}, "workers: "),
        ({"data": IMAGES}, "either an accurate operator"),
        ({"accurate": None}, "either an accurate operator"),
        ({"accurate": None, "data": IMAGES[1:]}, "data: there are 60 images, but data of 59"),
        ({"accurate": None, "data": IMAGES.mT}, "data: expected shape"),
        ({"images": IMAGES[0, 0]}, "images must be"),
        ({"images": IMAGES * np.nan}, "finite"),
        ({"images": np.broadcast_to(1.0, (99, 2**13, 2**12))}, "limit of 4,194,304"),
        ({"calls": 3}, "calls: .*16"),
    ],
)
def test_learn_refuses_before_any_call(change, message):
    inputs = []
    usual = {"accurate": counting(shaded, inputs), "approximate": (blur, blur), "images": IMAGES}
    with pytest.raises(InputError, match=message):
        opcorr.learn(**usual | change)
    assert not inputs


def test_a_forward_only_run_leaves_out_what_it_cannot_do(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    methods = ["accurate", "uncorrected", "aem", "conditioned_recursive", "surrogate"]
    graph = graph_of(tmp_path, "forward_only", methods=methods)
    job = graph.tune(0, "balls", "surrogate", "balls")
    monkeypatch.setenv("GIVE_UP_AT", "600")
    with pytest.raises(InputError, match=r"licence server is down.*are kept"):
        run_job(job, tmp_path)
    monkeypatch.delenv("GIVE_UP_AT")
    run_job(job, tmp_path)
    calls = (tmp_path / "calls.txt").read_text().split()
    # Up to eight failed, one measures the noise, and each of two batches is checked by one.
    assert 56 <= len(set(calls)) <= len(calls) - 2 <= 64 + 7
    table = summary_of(graph, tmp_path)
    assert table["left_out"].dropna().to_dict() == {
        "accurate": "A has no gradient",
        "conditioned_recursive": "A has no adjoint",
    }
    assert table.loc["surrogate", "accurate_calls_training"] == 64
    assert table.loc["surrogate", "rel_l2"] < 0.2 * table.loc["uncorrected", "rel_l2"]
    assert "no ground truth" not in run_job(graph.report(), tmp_path).read_text()
    assert (
        "Left out, as A has no adjoint: conditioned"
        in run_job(graph.report(), tmp_path).read_text()
    )
    with pytest.raises(InputError, match="left out of the run"):
        opcorr.load_model(run_job(graph.export("balls", "conditioned_recursive"), tmp_path))


def test_calls_do_not_depend_on_the_shards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graph = graph_of(tmp_path, "forward_only", methods=["surrogate"])
    job = graph.calls(0, "balls", "surrogate", 0)
    whole, joined = run_job(job, tmp_path / "a"), run_job(job, tmp_path / "b", graph.shards(job, 3))
    assert np.array_equal(Store(whole).read("clean"), Store(joined).read("clean"))


@pytest.mark.parametrize("accurate", ["in_torch", "with_vjp"])
def test_a_nonlinear_operator_with_a_gradient_has_its_row(tmp_path, accurate, caplog):
    graph = graph_of(tmp_path, accurate, methods=["accurate", "uncorrected", "surrogate"])
    table = summary_of(graph, tmp_path)
    assert table.loc["accurate", "rel_l2"] < 0.04 and table.loc["surrogate", "gap_closed"] > 0.9
    saved = table.loc["surrogate", "accurate_calls_to_match"]
    assert table.loc["surrogate", "break_even_images_by_calls"] == np.ceil(64 / saved)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_wrong_vjp_is_warned_of(tmp_path, caplog):
    run_job(graph_of(tmp_path, "wrong_vjp").tune(0, "balls", "accurate", "balls"), tmp_path)
    assert "times a finite difference" in caplog.text


@pytest.mark.parametrize(
    "simulate", [shaded, lambda x: np.tanh(2 * x)], ids=["linear", "nonlinear"]
)
def test_a_folder_of_pairs_needs_no_accurate_operator(tmp_path, simulate):
    for number, image in enumerate(IMAGES):
        np.savez(tmp_path / f"{number}.npz", image=image, data=simulate(image))
    pairs = {"sets": {"balls": {"kind": "pairs", "path": str(tmp_path / "*.npz")}}}
    graph = graph_of(tmp_path, None, data=pairs, methods=["accurate", "uncorrected", "surrogate"])
    table = summary_of(graph, tmp_path)
    assert table.loc["accurate", "left_out"] == "there is no accurate operator"
    assert table.loc["surrogate", "rel_l2"] < 0.09 < table.loc["uncorrected", "rel_l2"] / 3


@pytest.mark.parametrize("noise", [0, 0.05])
def test_pairs_get_the_noise_that_is_set(tmp_path, noise):
    np.savez(path := tmp_path / "pairs.npz", image=IMAGES, data=GAIN * IMAGES)
    pairs = {"noise": noise, "sets": {"balls": {"kind": "pairs", "path": str(path)}}}
    job = graph_of(tmp_path, None, data=pairs).simulate(0, "balls", "test")
    image, clean, data = map(Store(run_job(job, tmp_path)).read, ("image", "clean", "data"))
    assert np.array_equal(clean, GAIN * image)
    assert np.std((data - clean) / clean.max((1, 2), keepdims=True)) == pytest.approx(noise, 0.1)


def test_a_method_that_diverges_after_its_stop_is_in_doubt():
    truth, identity = torch.ones(1, 4, 4), Diagonal(Space((4, 4)), 1.0)
    images = Validation(Descent(), truth, 0 * truth, truth, 100)
    for gain, is_doubted in ((1.0, False), (0.1, True)):
        method = Linear(gain * identity, 1.0)
        assert bool(Search(images, lambda _, m=method: [m]).chosen([0.0]).doubts) == is_doubted
