import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from helpers import relative
from opcorr import InputError, Model
from opcorr.operators.base import Diagonal
from opcorr.operators.spaces import Space
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear
from opcorr.solvers.regularisers import CONSTRAINTS, Tikhonov

GAINS = np.linspace(0.5, 1, 12, dtype="f4") * np.ones((10, 1), "f4")
DATA = np.random.default_rng(0).normal(size=(2, 10, 12)).astype("f4")


def solved(regulariser, weight=0.2, **more):
    operator = Diagonal(Space(GAINS.shape), GAINS)
    descent = Descent(constraint=CONSTRAINTS["none"])
    model = Model(Linear(operator, 1.0), operator, operator, descent, 1.0, 300, None)
    return model.reconstruct(DATA, regulariser=regulariser, weight=weight, rescale=False, **more)


class Sparse:
    def prox(self, x, gamma):
        return torch.nn.functional.softshrink(x, gamma)


class Elastic(Sparse):
    lipschitz = 1.0

    def gradient(self, x):
        return x


def shrunk(amount):
    return np.sign(DATA) * (abs(GAINS * DATA) - amount).clip(0)


@pytest.mark.parametrize(
    ("regulariser", "expected"),
    [
        (Sparse(), shrunk(0.2) / GAINS**2),
        (Elastic(), shrunk(0.2) / (GAINS**2 + 0.2)),
        (Tikhonov(), GAINS * DATA / (GAINS**2 + 0.4)),
        (lambda x, sigma: x.numpy() / (1 + sigma**2), GAINS * DATA / (GAINS**2 + 0.2)),
        (lambda x: x / 1.5, GAINS * DATA / (GAINS**2 + 0.5)),
    ],
)
def test_a_gradient_a_prox_or_a_denoiser_gives_the_closed_form(regulariser, expected):
    assert relative(solved(regulariser), expected) < 1e-3


def test_a_scipy_filter_serves_as_a_denoiser_and_does_not_mix_frames():
    image = solved(lambda x, sigma: gaussian_filter(x, 2 * sigma, axes=(1, 2)))
    assert np.diff(image).std() < 0.5 * np.diff(DATA).std()
    assert relative(solved(lambda x, sigma: gaussian_filter(x, 2 * sigma)), image) < 1e-5


def test_a_torch_convolution_serves_as_a_denoiser():
    halving = torch.nn.Conv2d(1, 1, 1, bias=False)
    torch.nn.init.constant_(halving.weight, 0.5)
    assert relative(solved(halving), GAINS * DATA / (GAINS**2 + 1)) < 1e-3


@pytest.mark.parametrize(
    ("regulariser", "more", "words"),
    [
        ("tv", {}, "a gradient or a prox"),
        (Sparse, {}, "not its class"),
        (type("Bare", (), {"gradient": lambda self, x: x})(), {}, "lipschitz"),
        (lambda x, sigma: x[0], {}, "but gave shape"),
        (lambda x, sigma: None, {}, "but gave NoneType"),
        (Sparse(), {"accurate_calls": 3}, "with no prox"),
    ],
)
def test_a_regulariser_that_cannot_serve_is_refused(regulariser, more, words):
    with pytest.raises(InputError, match=words):
        solved(regulariser, **more)


def test_priors_and_denoisers_of_deepinv_plug_in():
    deepinv = pytest.importorskip("deepinv", reason="an optional extra: make test-deepinv")
    assert relative(solved(deepinv.optim.L1Prior()), shrunk(0.2) / GAINS**2) < 1e-3
    assert relative(solved(deepinv.optim.Tikhonov()), GAINS * DATA / (GAINS**2 + 0.2)) < 1e-3
    bare = solved(deepinv.models.TVDenoiser(n_it_max=20), steps=20)
    assert np.diff(bare).std() < 0.9 * np.diff(solved(Sparse(), 0.0)).std()
    plugged = solved(deepinv.optim.PnP(deepinv.models.TVDenoiser(n_it_max=20)), steps=20)
    assert relative(plugged, bare) < 1e-6
