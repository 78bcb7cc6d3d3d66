"""A model's functions inside a user's own autograd."""

import numpy as np
import pytest
import torch

from helpers import DATA, relative
from opcorr import Acoustics, Model, load_model
from opcorr.config.settings import Network
from opcorr.corrections.conditioned import Conditioned
from opcorr.corrections.forward import Forward
from opcorr.corrections.forward_adjoint import ForwardAdjoint
from opcorr.corrections.surrogate import NonlinearForm, surrogate
from opcorr.corrections.unrolled import Unrolled
from opcorr.io.tensor_files import nest
from opcorr.operators.external import as_operator
from opcorr.operators.spaces import probe
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear

CPU = torch.device("cpu")
GRID = Acoustics((8, 8), 8)
MATRIX = np.eye(64) + 0.04 * np.random.default_rng(0).normal(size=(64, 64))
IN_NUMPY = (lambda x: (MATRIX @ x.ravel()).reshape(8, 8), lambda y: MATRIX.T @ y.ravel())


def model_of(method, operator):
    return Model(method, operator, None, Descent(), 0.0, 10, None)


def disturbed(module):
    for seed, parameter in enumerate(module.parameters()):
        parameter.data += 0.05 * probe(parameter.shape, CPU, seed=seed)[0]
    return module


def with_networks(family):
    torch.manual_seed(0)
    network = Network(channels=[8], patch=2, recovery_steps=[2])
    return model_of(disturbed(family(GRID.approximate(), network, 2.0)).ready(), GRID.approximate())


def in_numpy():
    operator = as_operator(IN_NUMPY, (8, 8))
    return model_of(Linear(operator, 2.0), operator)


def nonlinear():
    torch.manual_seed(0)
    operator = as_operator(IN_NUMPY, (8, 8))
    weights = nest("network", disturbed(NonlinearForm(operator, 2)).state_dict())
    return model_of(surrogate(operator, weights | {"gain": torch.ones(())}), operator)


MODELS = {
    "numpy": in_numpy,
    "nonlinear": nonlinear,
    "tissue": lambda: load_model("tissue", acoustics=GRID),
    **{
        family.__name__: lambda family=family: with_networks(family)
        for family in (Forward, ForwardAdjoint, Conditioned, Unrolled)
    },
}


@pytest.mark.parametrize("kind", MODELS)
def test_gradients_match_finite_differences(kind):
    model, (x, y, dx, dy, weights) = MODELS[kind](), probe((8, 8), CPU, 5)
    for function in (lambda x, _: model.predict(x), model.pull_back, model.gradient):
        for move in ((dx, 0 * dy), (0 * dx, dy)):
            along = torch.zeros((), requires_grad=True)
            value = (function(x + along * move[0], y + along * move[1]) * weights).sum()
            ends = [function(x + step * move[0], y + step * move[1]) for step in (-2e-3, 2e-3)]
            expected = float(((ends[1] - ends[0]) * weights).sum() / 4e-3)
            slope = float(torch.autograd.grad(value, along)[0])
            assert slope == pytest.approx(expected, rel=0.05, abs=0.02)
    assert not model.gradient(x, y).requires_grad


def test_lbfgs_on_predict_finds_the_image():
    model, truth = in_numpy(), probe((8, 8), CPU)[0]
    y, x = torch.tensor(IN_NUMPY[0](truth.numpy())), torch.zeros(8, 8, requires_grad=True)
    optimiser = torch.optim.LBFGS([x], max_iter=60, line_search_fn="strong_wolfe")

    def misfit():
        optimiser.zero_grad()
        (loss := (model.predict(x) - y).square().sum()).backward()
        return loss

    optimiser.step(misfit)
    assert relative(x.detach(), truth) < 1e-3


def test_a_shipped_model_gives_its_gradient_to_autograd():
    model = load_model("balls")
    x = torch.tensor(np.load(DATA / "homogeneous.npz")["p0"], requires_grad=True)
    (model.predict(x).square().sum() / 2).backward()
    accurate = Acoustics().accurate()
    assert relative(x.grad, accurate.adjoint(accurate.forward(x.detach()[None]))[0]) < 0.3
