"""What training stores about an iterate, and the choice of iterates to store."""

import numpy as np
import torch
from torch import Tensor

from opcorr.operators.base import Operator
from opcorr.operators.spaces import as_real, from_real, norms
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Method

RUNAWAY = 3  # an iterate this many times larger than its start teaches nothing useful
MANTISSA_BITS = 7  # of what training stores, as in bfloat16: it takes a third of the disk


def dimensions(operator: Operator) -> dict[str, tuple[str, ...]]:
    """The axes of the arrays in a store of data or of iterates."""
    image, data = operator.image_space.axes, operator.data_space.axes
    after_batch = {"image": image, "usable": ("sample",), "medium": ()}
    after_batch |= dict.fromkeys(("data", "clean", "approximate"), data)
    after_batch |= dict.fromkeys(("iterate", "iterate_gradient"), ("sample", *image))
    after_batch["iterate_data"] = ("sample", *data)
    return {name: ("batch", *axes) for name, axes in after_batch.items()}


def rounded(values: Tensor) -> Tensor:
    dropped = 23 - MANTISSA_BITS
    bits = as_real(values).contiguous().view(torch.int32)
    return from_real(((bits + (1 << dropped - 1)) & -(1 << dropped)).view(torch.float32), values)


def labelled(
    accurate: Operator, y: Tensor, iterates: Tensor, usable: Tensor, with_gradient: bool
) -> dict[str, np.ndarray]:
    """Iterates [batch, sample, *image_shape] with their Ax and, if wanted, A*(Ax - y)."""
    y, iterates = rounded(y), rounded(iterates)
    exact = accurate.forward(iterates.flatten(0, 1)).unflatten(0, usable.shape)
    arrays = {"data": y, "iterate": iterates, "iterate_data": rounded(exact), "usable": usable}
    if with_gradient:
        gradient = accurate.adjoint((exact - y[:, None]).flatten(0, 1))
        arrays["iterate_gradient"] = rounded(gradient).view_as(iterates)
    return {name: values.cpu().numpy() for name, values in arrays.items()}


def sample_iterates(
    descent: Descent, method: Method, y: Tensor, start: Tensor, weights: Tensor, steps: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The points where each run takes its gradient after `steps[run]`, and which are usable."""
    iterates = start.new_zeros(*steps.shape, *start.shape[1:])
    usable = torch.zeros(steps.shape, dtype=torch.bool, device=start.device)
    limit = RUNAWAY * (norms(start) + norms(y) / method.lipschitz**0.5)
    for state in descent.iterate(method, y, start, weights, int(steps.max())):
        runs, slots = map(torch.from_numpy, np.nonzero(steps == state.step))
        healthy = ~state.diverged & (norms(state.x) <= limit)
        iterates[runs, slots], usable[runs, slots] = state.query[runs], healthy[runs]
    return iterates, usable


def on_course(arrays: dict[str, np.ndarray], max_drift: float) -> np.ndarray:
    """Which of each run's iterates, in order of step, still have a true residual near its best.

    A drifted iterate is mostly in the null space of Ã, and teaches F to expect what it cannot see.
    """
    errors = arrays["iterate_data"] - arrays["data"][:, None]
    residuals = np.linalg.norm(errors.reshape(*errors.shape[:2], -1), axis=2)
    return np.asarray(residuals <= max_drift * np.minimum.accumulate(residuals, axis=1))
