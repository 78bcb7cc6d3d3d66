"""The travel-time operator and the stepper's off-grid detectors, against independent truth."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad_vec
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.special import j0

import delay_reference
from helpers import DATA, relative
from opcorr import Acoustics, dot_test
from opcorr.acoustics.geometry.detectors import Detectors
from opcorr.acoustics.geometry.grid import Grid
from opcorr.acoustics.geometry.media import tissue_maps
from opcorr.acoustics.geometry.medium import Medium
from opcorr.acoustics.waves import rays
from opcorr.acoustics.waves.delays import Delays
from opcorr.operators.base import Operator
from opcorr.operators.spaces import probe
from opcorr.phantoms.vessels import vessel_image

CPU = torch.device("cpu")
# Off the grid: outside the image on three sides, and inside it.
PLACES = 1e-4 * np.array([(-7.3, 4.6), (33.5, 30.25), (11.8, -12.4), (20.4, 21.7)])


def gaussian(width, centre=(13.0, 15.0)):
    rows, columns = np.indices((31, 29))
    image = np.exp(-((columns - centre[0]) ** 2 + (rows - centre[1]) ** 2) / (2 * width**2))
    return torch.tensor(image[None], dtype=torch.float32)


@pytest.mark.parametrize(("form", "tolerance"), [("stepper", 2e-3), ("travel_time", 0.025)])
def test_detectors_anywhere_match_the_gaussian_closed_form(form, tolerance):
    width, times = 2.0, 0.7 * np.arange(64)[:, None]
    distances = np.linalg.norm(PLACES / 1e-4 - (13, 15), axis=1)

    def hankel(k):
        return (
            width**2 * k * np.exp(-((k * width) ** 2) / 2) * np.cos(k * times) * j0(k * distances)
        )

    grid = Acoustics((31, 29), 64, dt=0.7e-4 / 1500, detectors=PLACES)
    assert (
        relative(getattr(grid, form)()(gaussian(width))[0], quad_vec(hankel, 0, 4)[0]) < tolerance
    )


def test_the_3d_form_matches_a_gaussian_sphere():
    width, positions = 2.5, Detectors.arc(5, 0.03, 10, 200).positions
    grid = Acoustics((31, 29), 680, dt=0.5e-4 / 1500, detectors=positions, origin=(-13e-4, -15e-4))
    ahead = 300 - 0.5 * np.arange(680)[:, None] + np.zeros(5)
    truth = ahead / (2 * 300) * np.exp(-(ahead**2) / (2 * width**2))
    sheet = gaussian(width) * width * np.sqrt(2 * np.pi)  # the sphere, summed across the plane
    assert relative(grid.travel_time(dimensions=3)(sheet)[0], truth) < 0.03


def test_it_is_within_five_percent_of_the_block_form_on_smooth_vessels():
    rng = np.random.default_rng(0)
    images = np.array([gaussian_filter(vessel_image((64, 64), rng), 1) for _ in range(16)], "f4")
    x = torch.from_numpy(images)
    assert relative(Acoustics().travel_time()(x), Acoustics().accurate()(x)) < 0.05


def test_it_follows_kwave_through_a_lens_far_better_than_a_uniform_model():
    case = np.load(DATA / "heterogeneous.npz")
    timing, p0 = ((64, 64), 256, float(case["dx"]), float(case["dt"])), torch.tensor(case["p0"])
    mapped = Acoustics(*timing, case["sound_speed"], case["density"]).travel_time()
    uniform = Acoustics(*timing, float(case["sound_speed"].mean())).accurate()
    errors = [relative(operator(p0[None])[0], case["data"]) for operator in (mapped, uniform)]
    assert errors[0] < 0.7 * errors[1]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.tuples(st.integers(2, 40), st.integers(2, 40)),
    st.integers(1, 11),
    st.integers(0, 15),
    st.sampled_from([None, 2**23, 300]),
    st.integers(0, 2**16),
)
def test_the_kernels_match_torch_and_are_adjoint(shape, count, directivity, entries, seed):
    rng = np.random.default_rng(seed)
    medium = Medium(*(rng.uniform(*span, shape) for span in ((1400, 1700), (900, 1200))))
    detectors = Detectors(rng.uniform(-3e-3, 6e-3, (count, 2)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rays, "MAX_ENTRIES", entries or 1)
        delays = Delays(
            Grid(shape, 1e-4), detectors, medium if entries else Medium(), 3, directivity
        )
    x, y = probe(shape, CPU, 3), probe(delays.data_shape, CPU, 3)
    # A travel time within rounding of a slot's edge may fall either way.
    assert relative(delays.forward(x), delay_reference.spread(delays, x)) < 0.01
    assert relative(delays.adjoint(y), delay_reference.gather(delays, y)) < 0.01
    assert dot_test(delays) < 1e-4


def test_autograd_gives_the_adjoint():
    operator = Acoustics((9, 8), 60, detectors=PLACES).travel_time()
    x, y = probe((9, 8), CPU).requires_grad_(), probe(operator.data_shape, CPU)
    assert relative(torch.autograd.grad(operator(x), x, y)[0], operator.adjoint(y)) < 0.01


@pytest.mark.parametrize("entries", [2**23, 2000])
def test_mean_slowness_is_the_line_integral(monkeypatch, entries):
    monkeypatch.setattr(rays, "MAX_ENTRIES", entries)
    slowness = 1500 / tissue_maps((40, 36), wavy=True)["sound_speed"]
    places = PLACES[:, ::-1] / 1e-4
    table, stride = rays.mean_slowness(*(torch.tensor(v).float() for v in (slowness, places)))
    for detector, row, column in np.random.default_rng(0).integers(table.shape, size=(30, 3)):
        line = np.linspace(places[detector], (stride * row, stride * column), 2000).T
        truth = map_coordinates(slowness, line, order=1, mode="nearest").mean()
        assert table[detector, row, column] == pytest.approx(truth, abs=4e-3)


def test_a_stepper_with_detectors_has_its_adjoint_and_its_matrix():
    stepper = Acoustics((6, 5), 9, detectors=PLACES / 5, **tissue_maps((6, 5), True)).stepper()
    assert dot_test(stepper) < 1e-4
    assert relative(stepper.matrix(), Operator.matrix(stepper)) < 1e-5


def test_a_one_thread_job_stays_on_one_thread():
    code = "import opcorr, torch; opcorr.dot_test(opcorr.Acoustics((4, 4)).travel_time())\n"
    command = [sys.executable, "-c", code + "print(torch.get_num_threads())"]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    assert subprocess.check_output(command, env=environment, text=True).strip() == "1"
