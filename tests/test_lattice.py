"""The correction that sees the medium, and the finer grid, against independent truth."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from helpers import DATA, relative
from opcorr import Acoustics, dot_test
from opcorr.acoustics.geometry.media import layered_medium
from opcorr.acoustics.waves.medium_correction import MediumCorrection
from opcorr.config.settings import Network
from opcorr.operators.spaces import probe

pytestmark = pytest.mark.xdist_group("lattice")  # its kernels compile once

CPU = torch.device("cpu")


def correction(grid, seed=None):
    """Untrained, or with random weights."""
    torch.manual_seed(seed or 0)
    method = MediumCorrection(grid.travel_time(), Network(), 2.0)
    for weights in method.parameters() if seed is not None else ():
        weights.data.normal_(0, 0.1)
    return method


def layers(shape, samples, seed=0, **grid):
    return Acoustics(shape, samples, **layered_medium(shape, np.random.default_rng(seed)), **grid)


def k_wave(name):
    case = np.load(DATA / f"{name}.npz")
    medium = [case[key][()] for key in ("sound_speed", "density")]
    grid = Acoustics((64, 64), 256, float(case["dx"]), float(case["dt"]), *medium)
    return grid, torch.from_numpy(case["p0"])[None], case["data"]


@pytest.mark.parametrize("name", ["homogeneous", "heterogeneous"])
def test_the_lattice_matches_k_wave(name):
    grid, x, truth = k_wave(name)
    assert relative(correction(grid).ready().predict(x)[0], truth) < 0.02


def test_the_lattice_has_the_echo_that_travel_times_lack():
    density = np.where(np.arange(40)[:, None] < 16, 1000.0, 2000.0) + np.zeros(48)
    image = np.zeros((40, 48), np.float32)
    image[8] = 1
    grid, x = Acoustics((40, 48), 30, density=density), gaussian_filter(image, (1.5, 0))
    x = torch.from_numpy(x)[None]
    trace = correction(grid).ready().predict(x)[0, :, 24]
    # A plane wave returns with (Z2 - Z1) / (Z2 + Z1) of its height.
    assert float(trace[18:].max() / trace[:18].max()) == pytest.approx(1 / 3, abs=0.03)
    assert grid.travel_time()(x)[0, 18:, 24].max() < 0.05 * trace.max()


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    depth=st.integers(2, 30),
    lateral=st.integers(2, 30),
    samples=st.integers(2, 50),
    courant=st.floats(0.2, 1.5),
    seed=st.integers(0, 99),
)
def test_the_adjoint_is_exact_for_any_weights(depth, lateral, samples, courant, seed):
    grid = layers((depth, lateral), samples, seed, dt=courant * 1e-4 / 1540)
    operator = correction(grid, seed).ready().operator
    assert dot_test(operator) < 1e-3
    x = probe(grid.shape, CPU)
    assert operator(x).norm() < 4 / courant**0.5 * x.norm()


def test_the_weights_gradients_match_finite_differences():
    grid = layers((14, 12), 16)
    method, x, y = correction(grid, 1), probe(grid.shape, CPU, 2), probe((16, 12), CPU, 2, 1)

    def loss():
        return sum(part.double().square().sum() for part in method.estimates(x, y))

    loss().backward()
    for weights in method.parameters():
        way, values = 0.01 * weights.grad / weights.grad.norm(), []
        for move in (1, -2, 1):
            weights.data += move * way
            values.append(loss().item())
        assert (values[0] - values[1]) / 2 == pytest.approx(float((way * weights.grad).sum()), 0.03)


@pytest.mark.parametrize("name", ["homogeneous", "heterogeneous"])
def test_a_finer_grid_is_near_k_wave_but_not_on_it(name):
    grid, x, truth = k_wave(name)
    assert 1e-3 < relative(grid.finer(2)(x)[0], truth) < 0.06


@pytest.mark.parametrize("detectors", [None, 1e-4 * np.array([(-2.5, 3.2), (4.1, 12.7)])])
def test_a_finer_grid_has_an_exact_adjoint(detectors):
    assert dot_test(layers((9, 8), 8, detectors=detectors).finer(3)) < 1e-4
