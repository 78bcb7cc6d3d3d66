import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.sparse.linalg import lsqr
from scipy.special import j0

from helpers import DATA, relative
from opcorr import Acoustics, dot_test
from opcorr.acoustics.geometry.media import tissue_maps
from opcorr.acoustics.waves.fourier_filter import FourierFilter
from opcorr.config.pairs import PairSettings
from opcorr.operators.base import Operator
from opcorr.operators.downsampling import downsampling_pair
from opcorr.operators.fitted import fit_kernel, kernel_operator
from opcorr.operators.matrix import AlongAxes, as_matrix
from opcorr.operators.measures import operator_norm
from opcorr.operators.spaces import norms, probe

CPU = torch.device("cpu")


def kwave_case(name):
    case = np.load(DATA / f"{name}.npz")
    grid = Acoustics(
        (64, 64), 256, float(case["dx"]), float(case["dt"]), case["sound_speed"], case["density"]
    )
    return grid, torch.from_numpy(case["p0"])[None], case["data"]


def rough_medium(shape, samples, courant=1.0):
    rng = np.random.default_rng(0)
    maps = rng.uniform(1400, 1700, shape), rng.uniform(900, 1200, shape)
    return Acoustics(shape, samples, 1e-4, courant * 1e-4 / 1500, *maps)


@pytest.mark.parametrize(
    ("name", "form"),
    [("homogeneous", "stepper"), ("heterogeneous", "stepper"), ("homogeneous", "accurate")],
)
def test_matches_kwave(name, form):
    grid, p0, data = kwave_case(name)
    assert relative(getattr(grid, form)()(p0)[0], data) < 1e-5


def test_uniform_operator_matches_the_gaussian_closed_form():
    width, depth = 2.0, 14
    rows, columns = np.indices((31, 29))
    p0 = np.exp(-((rows - depth) ** 2 + (columns - 14) ** 2) / (2 * width**2))
    data = Acoustics((31, 29), 30).accurate()(torch.tensor(p0[None], dtype=torch.float32))

    def hankel(k, time):
        return width**2 * k * np.exp(-((k * width) ** 2) / 2) * np.cos(k * time) * j0(k * depth)

    truth = [quad(hankel, 0, 4, args=(time,), limit=200)[0] for time in range(30)]
    assert relative(data[0, :, 14], truth) < 1e-4


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(4, 21), st.integers(4, 21), st.integers(2, 17), st.floats(0.3, 1.5))
def test_every_operator_passes_the_dot_test(depth, lateral, samples, courant):
    shape = (depth, lateral)
    uniform = Acoustics(shape, samples, dt=courant * 1e-4 / 1500)
    stepper = rough_medium(shape, samples, courant).stepper()
    toy = downsampling_pair(PairSettings.model_construct(depth=depth, lateral=lateral // 2 * 2))
    operators = [uniform.accurate(), uniform.approximate(), uniform.approximate(35), stepper]
    operators += [toy.accurate, toy.approximate, as_matrix(uniform.accurate())]
    operators += [
        *(kernel_operator(fit_kernel(stepper, 2, n), depth) for n in (1, 3)),
        AlongAxes((samples, lateral), np.eye(lateral)[1:-1]) @ uniform.accurate(),
    ]
    assert max(map(dot_test, operators)) < 1e-4


def test_approximation_has_the_published_norm_and_rank():
    approximate = Acoustics().approximate()
    assert operator_norm(approximate) == pytest.approx(1.0, abs=0.02)
    assert operator_norm(Acoustics().accurate()) == pytest.approx(2.0, abs=0.05)
    rank = torch.linalg.matrix_rank(approximate.real).float().mean() / 64
    assert rank == pytest.approx(0.44, abs=0.01)


def test_approximation_follows_dalembert_for_a_flat_layer():
    profile = torch.exp(-((torch.arange(64.0) - 30) ** 2) / 18)
    data = Acoustics().approximate()(profile[None, :, None].expand(1, 64, 64))
    assert relative(data[0, :, 5], profile / 2) < 1e-4


def test_a_wider_angle_sees_more():
    x = probe((32, 32), CPU)
    narrow, wide = (Acoustics((32, 32), 32).approximate(angle)(x) for angle in (30, 60))
    assert narrow.norm() < 0.8 * wide.norm()


def test_toy_pair_is_the_papers_matrices():
    pair = downsampling_pair(PairSettings.model_construct(depth=1, lateral=6))
    averaging = [[2, 1, 0, 0, 0, 0], [0, 1, 2, 1, 0, 0], [0, 0, 0, 1, 2, 1]]
    assert (4 * pair.accurate.matrix()).tolist() == averaging
    assert pair.approximate.matrix().tolist() == np.eye(6)[::2].tolist()


def test_reciprocity_gives_the_matrix_that_impulses_give():
    stepper = rough_medium((7, 9), 6).stepper()
    assert relative(stepper.matrix(), Operator.matrix(stepper)) < 1e-5


def test_a_bright_image_leaves_its_dim_partner_alone():
    stepper, x = rough_medium((8, 8), 8).stepper(), probe((8, 8), CPU, 3)
    scales = torch.tensor([1e6, 1e-6, 0.0])[:, None, None]
    together = stepper(x * scales)
    assert relative(together[1] * 1e6, stepper(x[1:2])[0]) < 1e-5
    assert not together[2].any()


def test_fit_is_exact_for_a_uniform_medium_and_close_for_flat_layers():
    x = torch.nn.functional.avg_pool2d(probe((26, 26), CPU, 4), 3, stride=1)
    layers = Acoustics((24, 24), 24, **tissue_maps((24, 24), wavy=False))
    for accurate, tolerance in (
        (Acoustics((24, 24), 24).accurate(), 1e-5),
        (layers.stepper(), 0.02),
    ):
        fitted = kernel_operator(fit_kernel(accurate, 2), 24)
        assert (norms(fitted(x) - accurate(x)) / norms(accurate(x))).max() < tolerance


def test_more_windows_fit_a_varying_medium_better_and_one_a_column_exactly():
    accurate = as_matrix(rough_medium((8, 9), 8).stepper())
    errors = [
        relative(kernel_operator(fit_kernel(accurate, 9, windows), 8).matrix(), accurate.entries)
        for windows in (1, 5, 9)
    ]
    assert errors[0] > errors[1] > 1e-5 > errors[2]


def test_scipy_solves_with_the_exported_operator():
    operator = Acoustics((4, 5), 40, dt=2e-8).accurate()
    x = np.random.default_rng(0).random(20)
    exported = operator.as_scipy()
    assert relative(exported @ x, operator.matrix().numpy() @ x) < 1e-5
    assert relative(exported @ lsqr(exported, exported @ x)[0], exported @ x) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["kernels", "torch"])
@pytest.mark.parametrize("shape", [(8, 9), (45, 50), (64, 27), (125, 12)])
@pytest.mark.parametrize(("inputs", "summed"), [(1, False), (2, False), (2, True)])
def test_the_steppers_filter_matches_numpys_fft(dtype, shape, inputs, summed):
    rng = np.random.default_rng(0)
    sizes = ((2, 3), (2, 1), (2, 1), (inputs, 3))
    state, keep, gain, fields = (rng.normal(size=(*size, *shape, 2)) for size in sizes)
    k = np.array(np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij"))
    symbols = 1j * k * np.exp(0.2j * k) * np.sinc(0.3 * np.hypot(*k) / (2 * np.pi))
    filtered = np.fft.ifft2(np.fft.fft2(fields @ [1, 1j]) * symbols[:, None])
    filtered = filtered.sum(0) if summed else filtered
    tensors = [torch.tensor(values, dtype=dtype) for values in (state, keep, gain, fields)]
    FourierFilter(shape, 0.3, 0.2).update(*tensors, summed)
    expected = keep * state + gain * np.stack([filtered.real, filtered.imag], -1)
    assert relative(tensors[0], expected) < 1e-6
