"""Refining a cheap image with a stated number of accurate calls."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from helpers import relative
from opcorr.operators.matrix import MatrixOperator
from opcorr.operators.measures import Counted, operator_norm
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear
from opcorr.solvers.refinement import calls_used, refine
from opcorr.solvers.regularisers import Tikhonov

SHAPES = ((4, 5), (6, 5))


def problem(seed, error):
    """An accurate matrix, a cheap operator that is `error` off, data and starts."""
    rng = np.random.default_rng(seed)
    exact, off, y, x = (
        torch.tensor(rng.normal(size=size), dtype=torch.float32)
        for size in ((30, 20), (30, 20), (3, *SHAPES[1]), (3, *SHAPES[0]))
    )
    cheap = MatrixOperator(exact + error * off, *SHAPES)
    return MatrixOperator(exact, *SHAPES), Linear(cheap, operator_norm(cheap)), y, x.abs()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 999),
    error=st.sampled_from([0.0, 0.3, 10.0]),
    weight=st.sampled_from([0.0, 0.1, 10.0]),
    calls=st.integers(3, 10),
)
def test_the_true_objective_never_rises_and_the_calls_are_as_stated(seed, error, weight, calls):
    exact, cheap, y, start = problem(seed, error)

    def objective(x):
        x, data = x.double().numpy(), (exact(x) - y).double().square().sum((1, 2)).numpy() / 2
        down, right = (np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in (1, 2))
        return data + weight * np.sqrt(down**2 + right**2 + 0.01**2).sum((1, 2))

    accurate = Counted(exact)
    x = refine(Descent(), accurate, cheap, y, start, weight, calls)
    assert calls - 1 <= accurate.calls / len(y) == calls_used(calls) <= calls
    sooner = refine(Descent(), exact, cheap, y, start, weight, calls - 2)
    assert x.min() >= 0
    assert (objective(x) <= objective(sooner) * (1 + 1e-5)).all()
    assert (objective(sooner) <= objective(start) * (1 + 1e-5)).all()


@pytest.mark.parametrize("error", [0.0, 0.2])
def test_it_reaches_the_accurate_solution(error):
    exact, cheap, y, start = problem(0, error)
    x = refine(Descent(Tikhonov()), exact, cheap, y, start, 0.5, 60)
    stacked = np.vstack([exact.entries, np.eye(20)])
    truth = [nnls(stacked, np.append(data, np.zeros(20)))[0] for data in y]
    assert relative(x.flatten(1), truth) < 0.01
