"""Signed, complex, 1D and 3D problems, against dense linear algebra and closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator, lsqr

from helpers import relative
from opcorr import Acoustics, InputError, Operator, dot_test
from opcorr.config.settings import Network, Solver
from opcorr.corrections.aem import ErrorModel, error_statistics
from opcorr.corrections.conditioned import Conditioned
from opcorr.corrections.forward import Forward
from opcorr.corrections.forward_adjoint import ForwardAdjoint
from opcorr.evaluation.metrics import psnr, ssim
from opcorr.io.drawing import flat_view
from opcorr.operators.base import Diagonal
from opcorr.operators.external import as_operator
from opcorr.operators.matrix import MatrixOperator
from opcorr.operators.spaces import Space, as_real, in_double, inner, probe, with_noise
from opcorr.solvers.descent import Descent, start_image
from opcorr.solvers.method import Linear
from opcorr.solvers.refinement import refine
from opcorr.solvers.regularisers import PseudoHuber
from opcorr.training.trainer import Schedule, Trainer

CPU = torch.device("cpu")
SHAPES = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple)
SPACES = st.builds(Space, SHAPES, st.booleans())
QUICK = settings(max_examples=25, deadline=None, derandomize=True)


def dense(images, data, seed=0):
    """A random operator, and its matrix on real and imaginary parts."""
    is_complex = images.is_complex or data.is_complex
    entries = probe(Space((data.size, images.size), is_complex), CPU, seed=seed)[0]
    blocks = entries.numpy()
    blocks = np.array([[blocks.real, -blocks.imag], [blocks.imag, blocks.real]])
    blocks = blocks[: 1 + data.is_complex, : 1 + images.is_complex].transpose(2, 0, 3, 1)
    return MatrixOperator(entries, images, data), blocks.reshape(len(blocks) * blocks.shape[1], -1)


def flat(batch):
    return as_real(batch).numpy().ravel()


class Fourier(Operator):
    def __init__(self, inverse):
        super().__init__((6, 5), (6, 5))
        self.inverse = inverse

    def forward(self, x):
        return torch.fft.fft2(x, norm="ortho")

    def adjoint(self, y):
        return self.inverse(y, norm="ortho")


def test_the_dot_test_tells_the_adjoint_from_the_transpose():
    assert dot_test(Fourier(torch.fft.ifft2)) < 1e-5
    assert dot_test(Fourier(lambda y, norm: torch.fft.ifft2(y, norm=norm).real)) < 1e-5
    assert dot_test(Fourier(torch.fft.fft2)) > 0.1
    assert (
        relative(Fourier(torch.fft.ifft2).as_scipy().H @ np.ones(30), np.eye(30)[0] * 30**0.5)
        < 1e-5
    )


@pytest.mark.parametrize("complex_images", [False, True])
@pytest.mark.parametrize("form", [np.asarray, csr_array, aslinearoperator, "numpy", "torch"])
def test_every_form_of_a_complex_operator(form, complex_images):
    matrix = probe(Space((14, 30), True), CPU)[0]
    plain = matrix.numpy()
    functions = {
        "numpy": (lambda x: plain @ x.ravel(), lambda y: plain.conj().T @ y),
        "torch": (lambda x: torch.mv(matrix, x.flatten()), lambda y: torch.mv(matrix.mH, y)),
    }
    source = functions[form] if isinstance(form, str) else form(plain)
    operator = as_operator(source, Space((2, 3, 5), complex_images), (2, 7))
    assert relative(operator.matrix(), plain) < 1e-6 and dot_test(operator) < 1e-5
    assert operator.adjoint(probe(operator.data_space, CPU)).is_complex() == complex_images


def test_operators_compose_as_their_matrices_do():
    images, data = Space((2, 3), True), Space((4,), True)
    a, b, c = (
        dense(*spaces, seed)[0]
        for seed, spaces in enumerate([(images, data)] * 2 + [(data, images)])
    )
    combined = (2j * a - b).H @ (a + b) @ c
    expected = (2j * a.entries - b.entries).mH @ (a.entries + b.entries) @ c.entries
    assert relative(combined.matrix(), expected) < 1e-5 and dot_test(combined) < 1e-5
    for mistake in (lambda: a @ b, lambda: a + c):
        with pytest.raises(InputError, match="shape"):
            mistake()


def test_autograd_goes_through_the_adjoint():
    in_numpy = as_operator((np.fft.fft2, lambda y: np.fft.ifft2(y) * y.size), (6, 6))
    for operator in (in_numpy, Acoustics((6, 6), 5).stepper(), in_numpy.H):
        x, y = probe(operator.image_space, CPU, 2), probe(operator.data_space, CPU, 2, seed=1)
        inner(operator(x.requires_grad_()), y).sum().backward()
        assert relative(x.grad, operator.adjoint(y)) < 1e-5


@QUICK
@given(SPACES)
def test_huber_has_every_axis_and_a_true_lipschitz_constant(space):
    x, huber = in_double(probe(space, CPU)).requires_grad_(), PseudoHuber(0.3, len(space.shape))
    steps = (torch.diff(x, dim=a, append=x.narrow(a, -1, 1)) for a in range(1, x.ndim))
    (sum((step * step.conj()).real for step in steps) + 0.3**2).sqrt().sum().backward()
    assert np.allclose(huber.gradient(x.detach()), x.grad)
    chequers = 1e-6 * torch.from_numpy((-1.0) ** np.indices(space.shape).sum(0))[None]
    assert huber.gradient(chequers).norm() <= huber.lipschitz * chequers.norm()


@QUICK
@given(SPACES, SPACES)
def test_descent_without_a_constraint_finds_the_ridge_solution(images, data):
    (operator, matrix), y = dense(images, data), probe(data, CPU, seed=1)
    norm = np.linalg.norm(matrix, 2)
    descent = Descent.configured(Solver(regulariser="tikhonov", constraint="none"))
    start = start_image(operator, y, None, descent.constraint)
    expected = lsqr(matrix, flat(y), damp=norm / 2, atol=1e-9, btol=1e-9)[0]
    x = descent.solve(Linear(operator, norm), y, start, norm**2 / 8, 100).x
    assert relative(flat(x), expected) < 1e-3
    refined = refine(descent, operator, Linear(operator, norm), y, start, norm**2 / 8, 15)
    assert relative(flat(refined), expected) < 1e-2


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_l1_term_shrinks_magnitudes_and_keeps_signs(is_complex):
    y = probe(space := Space((3, 4, 2), is_complex), CPU)
    descent = Descent.configured(Solver(regulariser="l1", constraint="none"))
    x = descent.solve(Linear(Diagonal(space, 1.0), 1.0), y, 0 * y, 0.5, 20).x
    assert relative(x, y * (1 - 0.5 / y.abs()).clamp(min=0)) < 1e-5


def test_complex_aem_follows_the_dense_formula():
    images, data = Space((2, 3, 2), True), Space((7,), True)
    (operator, matrix), errors = dense(images, data), probe(data, CPU, 60, seed=3) + 0.3j
    statistics = error_statistics(lambda: as_real(errors).split(16), rank=99)
    method = ErrorModel(Linear(operator, 1.0), statistics, sigma=0.2)
    x, y, parts = probe(images, CPU, seed=1), probe(data, CPU, seed=2), flat(errors).reshape(60, -1)
    residual = matrix @ flat(x) - flat(y) + parts.mean(0)
    weighted = 0.04 * np.linalg.solve(np.cov(parts.T) + 0.04 * np.eye(14), residual)
    assert relative(flat(method.gradient(x, y)), matrix.T @ weighted) < 1e-3


@QUICK
@given(
    SPACES,
    SPACES,
    st.sampled_from([Forward, ForwardAdjoint, Conditioned]),
    st.sampled_from(["fast", "paper"]),
)
def test_every_family_trains_in_every_space(images, data, family, architecture):
    torch.manual_seed(0)
    operator, x = dense(images, data)[0], probe(images, CPU, 2)
    method = family(operator, Network(architecture=architecture, channels=[18, 4]), 1.0)
    y = probe(data, CPU, 2, seed=1)
    batch = {"iterate": x, "data": y, "iterate_data": 2 * operator(x), "iterate_gradient": x}
    trainer = Trainer(method, 2 * operator, Schedule(1, 1e-2))
    before = method.predict(x).detach()
    assert trainer.step(batch, 0).isfinite().all() and "muon" in trainer.optimisers
    assert not torch.equal(method.predict(x), before)
    assert (method.gradient(x, y).shape, method.gradient(x, y).dtype) == (x.shape, x.dtype)


def test_complex_noise_has_the_stated_level():
    clean = torch.full((1, 100, 100), 3 + 4j)
    noise = with_noise(clean, 0.1, np.random.default_rng(0)) - clean
    assert float(noise.abs().square().mean().sqrt()) == pytest.approx(0.5, rel=0.03)
    assert float(noise.imag.std() / noise.real.std()) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("shape", [(40,), (1, 40), (2, 9, 9), (8, 8, 8)])
def test_scores_take_the_whole_range_of_a_signed_image(shape):
    truth = np.linspace(-3, 1, np.prod(shape)).reshape(1, *shape)
    assert psnr(truth + 0.04, truth) == pytest.approx(40)
    assert psnr(1j * truth + 0.03, 1j * truth) == pytest.approx(40)
    noisy = truth + np.random.default_rng(0).normal(size=truth.shape)
    assert ssim(truth, truth) == pytest.approx(1) and 0 < ssim(noisy, truth) < 0.9


def test_a_volume_is_shown_along_each_axis():
    volume = np.zeros((3, 4, 5))
    volume[1, 2, 3] = -7
    assert np.argwhere(flat_view(volume) == -7).tolist() == [[2, 3], [2, 7], [6, 3]]
