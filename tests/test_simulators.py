"""Learning PDE solvers: any cheap operator, global terms, and care for the simulator."""

import importlib
import logging
import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import opcorr
from helpers import REPOSITORY, relative
from opcorr import InputError
from opcorr.corrections.global_terms import Likeness, kernel, sample_terms
from opcorr.corrections.surrogate import surrogate
from opcorr.io.schemas import Behaviour, ForwardErrors
from opcorr.io.stores import Store
from opcorr.operators.base import Diagonal
from opcorr.operators.bounds import Bounds
from opcorr.operators.external import as_operator
from opcorr.operators.matrix import MatrixOperator
from opcorr.operators.remembered import Remembered
from opcorr.operators.spaces import Space, inner, probe
from opcorr.solvers.bounded import domain_around
from opcorr.solvers.convergence import check_cheap
from opcorr.training.allowance import Allowance
from opcorr.training.calls import Calls, behaviour_of
from opcorr.training.fitting import Fitting
from opcorr.training.forms import Forms
from opcorr.training.regression import fit_kernel_term, fit_sample_terms
from plans import run_job, small_graph, summary_of

CPU, SIDE = torch.device("cpu"), 12
# Conductivities along a rod: a background of 1.1, with one smooth inclusion.
_PLACES = np.random.default_rng(0).uniform([2, 0.5], [9, 2], (90, 2))[..., None]
RODS = 1.1 + _PLACES[:, 1] * np.exp(-(((np.arange(SIDE) - _PLACES[:, 0]) / 1.5) ** 4))
BLUR = gaussian_filter(np.eye(SIDE), (0.8, 0), mode="constant")
MEANS = (2 * np.eye(SIDE) + np.eye(SIDE, k=1) + np.eye(SIDE, k=-1)) / 4
ROD_PAIR = """
import numpy as np
import torch

MEANS = (2 * np.eye(12) + np.eye(12, k=1) + np.eye(12, k=-1)) / 4

def fine(gain=1):
    def temperatures(k):
        assert k.min() >= 1.1
        return gain * MEANS @ (1 / k)
    return temperatures

def rough(gain=1):
    def temperatures(k):
        assert k.min() > 0
        return gain * torch.tensor(MEANS).float() @ k**-0.6
    return temperatures

def tangent(gain=1):
    return -0.5 * gain * MEANS
"""


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setattr("opcorr.training.fitting.STEPS", 20)
    monkeypatch.setattr("opcorr.training.fitting.LATER_STEPS", 5)
    monkeypatch.setattr("opcorr.training.fitting.MAX_BRANCHES", 4)
    monkeypatch.setattr("opcorr.training.validating.STEPS", 40)
    monkeypatch.setattr("opcorr.training.finishing.NOISE_LEVELS", ())


def temperatures(k):
    """Their drops along a rod that carries a unit flux of heat, as wide sensors see them."""
    return MEANS @ (1 / k)


def rough_in_torch(k):
    if not k.min() > 0:
        raise ValueError("a conductivity must be positive")
    return torch.tensor(MEANS).float() @ k**-0.6


ROUGH_WITH_VJP = (
    lambda k: MEANS @ k**-0.6,
    lambda k, r: -0.6 * k**-1.6 * (MEANS @ r),
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cheap", [rough_in_torch, ROUGH_WITH_VJP], ids=["torch", "vjp"])
def test_a_nonlinear_cheap_operator_is_corrected_within_the_images_range(cheap, tmp_path, caplog):
    inputs, truth = [], RODS[-1]
    caplog.set_level(logging.INFO, "opcorr.progress")
    images = np.insert(RODS[:-1], 3, 0, axis=0)
    model = opcorr.learn(
        lambda k: inputs.append(k) or temperatures(k), cheap, images, 64, noise=1e-3
    )
    assert len(inputs) <= 64 and inputs[0].dtype == np.float64
    assert RODS[:-1].min() <= np.min(inputs) and np.max(inputs) <= RODS[:-1].max()
    errors = model.validation_errors
    assert errors["model"] < 0.5 * errors["uncorrected"] and "aem" in errors
    assert f"the model {errors['model']:.3g}, uncorrected" in caplog.text
    assert relative(image := model.reconstruct(temperatures(truth)), truth) < 0.06
    model.save(path := tmp_path / "rod.safetensors")
    again = opcorr.load_model(path, approximate=cheap).reconstruct(temperatures(truth))
    assert np.array_equal(again, image) and "warning" not in caplog.text
    model.reconstruct(temperatures(1.1 + 6 * (truth - 1.1)))
    assert "have left what the model learned" in caplog.text


def test_failed_calls_are_skipped_and_bounds_are_kept(caplog):
    inputs = []

    def unreliable(k):
        inputs.append(k)
        if len(inputs) % 7 == 2:
            raise RuntimeError("no convergence")
        return temperatures(k) * (np.nan if len(inputs) % 11 == 0 else 1)

    model = opcorr.learn(unreliable, rough_in_torch, RODS, 64, bounds=(1.3, 2.7))
    assert np.min(inputs) >= 1.3 and np.max(inputs) <= 2.7 and len(inputs) <= 64
    assert "call(s) failed, and are skipped" in caplog.text and "no convergence" in caplog.text
    assert "beyond the bounds" in caplog.text and model.forward_error < 0.01


def test_a_form_that_reconstructs_like_a_perfect_one_is_not_called_poor():
    errors = {"corrected": 0.05, "uncorrected": 0.1}
    assert ForwardErrors(**errors).doubt and not ForwardErrors(**errors, suffices=True).doubt


def test_stored_pairs_need_no_simulator():
    images = np.insert(RODS - 1.1, 5, 0, axis=0)
    model = opcorr.learn(None, BLUR, images, data=np.tanh(images @ BLUR.T), noise=1e-3)
    assert model.validation_errors["model"] < 0.3 * model.validation_errors["uncorrected"]
    with pytest.raises(InputError, match="needs the accurate operator"):
        model.check(images[0], images[0])


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.floats(-3, 3), st.floats(0.5, 3), st.booleans())
def test_linearity_is_tested_within_any_bounds(low, width, has_offset):
    images = torch.tensor(low + width * (RODS - RODS.min()) / np.ptp(RODS), dtype=torch.float32)
    bounds, inputs = Bounds(low, low + width), []
    found = behaviour_of(lambda x: inputs.append(x) or 2 * x + has_offset, images, bounds)
    assert found.is_linear != has_offset and bounds.holds(*Bounds.of(inputs[0]))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the workers are threads")
def test_workers_share_the_calls_and_not_their_noise(tmp_path):
    parent, second_call = os.getpid(), multiprocessing.get_context("fork").Event()

    def simulate(x):
        if x[0] == 3:
            raise ValueError("bad")
        if x[0] == 0 and os.getpid() != parent:  # or a quick worker could take every call
            second_call.wait(60)
        elif os.getpid() != parent:
            second_call.set()
        return np.r_[x[:-2], np.random.random(), os.getpid()]

    operator = as_operator(simulate, (SIDE,), like=as_operator(BLUR, (SIDE,)))
    images = torch.arange(40.0)[:, None].repeat(1, SIDE)
    data = Calls.of(images, Remembered(operator, tmp_path, 2)(images, may_fail=True)).answered
    assert len(data.data) == 39 and torch.equal(data.data[:, 0], data.images[:, 0])
    assert len(data.data[:, -2].unique()) == 39 and len(data.data[:, -1].unique()) == 2
    dying = as_operator(lambda x: os._exit(1), (SIDE,), like=operator)
    with pytest.raises(InputError, match="a worker died"):
        Remembered(dying, tmp_path / "other", 2)(images)


def test_a_rough_adjoint_serves_if_the_solver_converges():
    wider = gaussian_filter(np.eye(SIDE), (1.0, 0), mode="constant")
    rough = as_operator((lambda x: BLUR @ x, lambda y: 1.2 * wider.T @ y), (SIDE,))
    assert check_cheap("Ã", rough) == opcorr.dot_test(rough) > 0.1
    with pytest.raises(InputError, match="fails the dot test"):
        check_cheap("Ã", as_operator((lambda x: BLUR @ x, lambda y: BLUR.T @ y[::-1]), (SIDE,)))


def test_operators_in_double_precision():
    class Double(opcorr.Operator):
        def forward(self, x):
            return x @ torch.tensor(BLUR).T

        def adjoint(self, y):
            return y @ torch.tensor(BLUR)

    def compiled(x):
        if x.dtype != np.float64:
            raise ValueError("Buffer dtype mismatch, expected 'double' but got 'float'")
        return BLUR @ x

    subclass = Double((SIDE,), (SIDE,))
    for operator in (subclass, *(as_operator(s, (SIDE,)) for s in (subclass, (compiled,) * 2))):
        assert opcorr.dot_test(operator) < 1e-5 and relative(operator.matrix(), BLUR) < 1e-6


def test_a_multiple_of_an_operator_has_its_gradient():
    operator = as_operator(rough_in_torch, (SIDE,))
    x, y = torch.tensor(RODS[:2]).float(), probe((SIDE,), CPU, 2)
    for outer in (3 * operator, Diagonal(Space((SIDE,)), y[0]) @ operator):
        expected = outer.pull_back(x, (outer.forward(x) - y) * (y > 0))
        assert relative(outer.misfit_gradient(x, y, y > 0), expected) < 1e-5


def test_leave_one_out_errors_are_those_of_fits_without_the_call():
    data, images, missed = (probe((n,), CPU, 30, seed=n) for n in (4, 5, 3))
    missed, sizes = 0.1 * missed + images[:, :3].tanh(), torch.ones(30)
    term, errors = fit_kernel_term(data, images, missed, sizes)
    matrix = kernel(term["scales"], *Likeness(data, images)(data, images))
    ridge = ((missed - matrix @ term["weights"]) / term["weights"]).median()
    others = torch.linalg.solve(matrix[1:, 1:] + ridge * torch.eye(29), missed[1:].double())
    assert relative(errors[0], missed[0] - matrix[0, 1:] @ others) < 1e-3
    terms = probe((2, 3), CPU, 30)
    mixture, errors = fit_sample_terms(terms, 2 * terms[:, 0] - terms[:, 1] + 5, sizes)
    assert relative(mixture["mixture"], [[2] * 3, [-1] * 3]) < 1e-4 > errors.abs().max()
    assert relative(mixture["offset"], [5] * 3) < 1e-4


@pytest.mark.parametrize("shape", [(9,), (5, 6), (2, 3, 4)])
@pytest.mark.parametrize("numbers", [(False, False), (True, True), (False, True)])
def test_global_terms_find_second_scattering_and_have_an_exact_gradient(shape, numbers):
    images, data = Space(shape, numbers[0]), Space((2, 3), numbers[1])
    born = MatrixOperator(probe(Space((6, images.size), numbers[1]), CPU)[0], images, data)

    def calls(count, seed):
        x = probe(images, CPU, count, seed)
        return Calls.of(x, born.forward(x + 0.3 * x * x))

    known, held_out = calls(100, 1), calls(4, 2)
    fitting = Fitting(born, known, held_out, Behaviour(is_linear=False), 0.01, Allowance())
    forms = Forms(fitting, domain_around(known.images, None, "none"), {})
    assert sample_terms(known.data, known.images, None).shape[1] == 2
    for is_second_order in (False, True):
        method = surrogate(born, tensors := forms.global_form(is_second_order))
        x, step = held_out.images[:2, None]
        change = (method.predict(x + 0.01 * step) - method.predict(x - 0.01 * step)) / 0.02
        assert relative(inner(method.pull_back(x, change), step), inner(change, change)) < 5e-3
    assert fitting.error(tensors) < 0.1 * fitting.error(fitting.plain)
    assert not any(values.is_complex() for values in tensors.values())  # a file cannot hold those


def test_an_allowance_shortens_only_what_would_overrun():
    def granted(side):
        allowance, square = Allowance(1.0), torch.ones(side, side)
        return allowance.granted(100, lambda: square @ square, 0.5), allowance.spent

    (few, spent), (fewer, _) = granted(700), granted(1400)
    assert granted(10)[0] == 100 and spent == pytest.approx(0.5, abs=0.01)
    assert few < 100 and fewer == pytest.approx(few / 8, abs=1)  # a product takes side³


def rod_graph(folder, cheap, **settings):
    (source := folder / f"rods_of_{folder.name}.py").write_text(ROD_PAIR)
    np.save(folder / "rods.npy", RODS + 1e-6)
    pair = {"pair": "custom", "accurate": f"{source}:fine", "approximate": f"{source}:{cheap}"}
    rods = {"kind": "arrays", "path": str(folder / "rods.npy"), "train": 60, "validation": 6}
    usual = {"operators": pair | {"image_shape": [SIDE]}, "training": {"accurate_calls": 48}}
    usual |= {"data": {"noise": 1e-3, "sets": {"balls": rods}}, "aem": {"noise_factors": None}}
    return small_graph(usual | {"solver": {"lambdas": None, "steps": 40}}, **settings)


def test_the_workflow_takes_a_nonlinear_cheap_operator(tmp_path):
    graph = rod_graph(tmp_path, "rough", methods=["uncorrected", "aem", "forward", "surrogate"])
    table = summary_of(graph, tmp_path)
    error = table["rel_l2"]
    assert error["surrogate"] < 0.5 * error["uncorrected"] and error["aem"] < error["uncorrected"]
    assert table.loc["forward", "status"] == "left out"
    test = Store(tmp_path / graph.simulate(0, "balls", "test").output)
    for method in ("aem", "surrogate"):
        path = run_job(graph.export("balls", method), tmp_path)
        images = opcorr.load_model(path, approximate=rough_in_torch).reconstruct(test.read("data"))
        assert relative(images, test.read("image")) == pytest.approx(error[method], rel=0.3)


def test_the_workflows_lambda_follows_the_pairs_scale(tmp_path):
    errors = []
    for gain in (1, 1e-4):
        (folder := tmp_path / f"by_{len(errors)}").mkdir()
        options = {"options": {"gain": gain}, "bounds": [1.1, 4]}
        graph = rod_graph(folder, "tangent", operators=options)
        job = graph.tune(0, "balls", "aem", "balls")
        errors.append(Store(run_job(job, folder)).read("rel_l2").min())
    assert errors[0] == pytest.approx(errors[1], rel=0.02) and errors[0] < 0.2


@pytest.mark.slow
def test_learn_shows_its_progress_and_imports_no_acoustics():
    program = """if True:
        import sys, numpy as np, opcorr
        opcorr.learn(np.tanh, np.eye(6), np.random.default_rng(0).random((20, 6)), 16)
        assert not [name for name in sys.modules if name.startswith("opcorr.acoustics")]
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and "validation images, with 1% noise: the model" in done.stderr


def test_the_finite_element_examples_matrix_is_its_solvers_derivative(monkeypatch):
    pytest.importorskip("skfem")
    monkeypatch.syspath_prepend(REPOSITORY / "examples")
    eit = importlib.import_module("eit")
    body, [image] = eit.Body(1), 1e-4 * eit.inclusions(np.random.default_rng(0), 1)
    assert relative(body.linearised() @ image.ravel(), body.simulate(image).ravel()) < 1e-3
