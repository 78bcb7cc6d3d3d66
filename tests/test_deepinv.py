import numpy as np
import pytest
import torch

from helpers import DATA, relative
from opcorr import learn, load_model
from opcorr.solvers.descent import Descent
from opcorr.solvers.regularisers import Tikhonov

deepinv = pytest.importorskip("deepinv", reason="an optional extra: make test-deepinv")


class PositiveL2(deepinv.optim.optim_iterators.GDIteration):
    """deepinv's own gradient step, followed by our projection."""

    def forward(self, *args, **kwargs):
        state = super().forward(*args, **kwargs)
        return {**state, "est": (state["est"][0].clamp(min=0),)}


@pytest.mark.parametrize("steps", [1, 5, 25])
def test_deepinv_gradient_descent_follows_our_iterates(steps):
    model = load_model("vessels")
    model.method.with_precision("float32")
    y = torch.from_numpy(np.load(DATA / "homogeneous.npz")["data"][None, ::4].copy())
    start = model.start(y)
    ours = Descent(Tikhonov(), accelerated=False, step_size=0.3).solve(
        model.method, y, start, 0.005, steps
    )
    theirs = deepinv.optim.optim_builder(
        iteration=PositiveL2(),
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.Tikhonov(),  # |x|^2 / 2, half of ours
        params_algo={"stepsize": 0.3, "lambda": 0.01},
        max_iter=steps,
        custom_init=lambda *_: {"est": (start[:, None],)},
    )(y[:, None], model.as_deepinv())
    assert relative(ours.x, start) > 0.02
    assert relative(theirs[:, 0].detach(), ours.x) < 1e-4


def test_deepinv_starts_by_itself_with_a_learned_surrogate():
    images = np.random.default_rng(0).random((16, 6, 6))
    gain = np.linspace(0.7, 1.2, 6)
    model = learn(lambda x: gain * x, (lambda x: x, lambda y: y), images, calls=32)
    solver = deepinv.optim.optim_builder(
        iteration="GD", data_fidelity=deepinv.optim.L2(), params_algo={"stepsize": 0.8}, max_iter=40
    )
    y = torch.from_numpy(gain * images).float()[:, None]
    assert relative(solver(y, model.as_deepinv())[:, 0].detach(), images) < 0.02
