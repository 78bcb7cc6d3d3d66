"""How far a method's gradient is from the accurate one, at a given iterate."""

import torch
from torch import Tensor

from opcorr.corrections.base import Linear, Method
from opcorr.evaluation.metrics import TINY, cosine, relative_error
from opcorr.operators.base import inner, norms

NORM_MARGIN = 1.02  # power iteration approaches |A| from below


@torch.no_grad()
def diagnose(
    method: Method, accurate: Linear, x: Tensor, y: Tensor, penalty_gradient: Tensor | float = 0.0
) -> dict[str, Tensor]:
    """The quantities of the paper's figures, and both sides of its alignment bound (section 4.2).

    With L the accurate functional and g the method's gradient, regulariser included:

        <grad L, g> / |grad L|^2  >=  1 - (|A| |forward error| + |adjoint error|) / |grad L|
    """
    exact, predicted = accurate.predict(x), method.predict(x)
    gradient = method.pull_back(x, predicted - y)
    true_gradient = accurate.pull_back(x, exact - y)
    true_pull_back = accurate.pull_back(x, predicted - y)
    total = true_gradient + penalty_gradient
    size = norms(total).clamp(min=TINY)
    slack = NORM_MARGIN * accurate.lipschitz**0.5 * norms(predicted - exact)
    return {
        "alignment": cosine(gradient, true_gradient),
        "forward_error": relative_error(predicted, exact),
        "adjoint_error": relative_error(gradient, true_pull_back),
        "data_term": norms(exact - y),
        "variational_alignment": inner(total, gradient + penalty_gradient) / size / size,
        "alignment_bound": 1 - (slack + norms(gradient - true_pull_back)) / size,
    }
