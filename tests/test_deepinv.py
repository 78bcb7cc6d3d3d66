import numpy as np
import pytest
import torch

from helpers import DATA, relative
from opcorr import load_model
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
