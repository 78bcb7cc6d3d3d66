"""Checking that the solver can work with a user's cheap operator."""

import math

import torch

from opcorr.errors import InputError
from opcorr.operators.base import Operator
from opcorr.operators.measures import (
    DOT_TOLERANCE,
    check_adjoint,
    check_gradient,
    dot_test,
    operator_norm,
)
from opcorr.operators.spaces import probe
from opcorr.operators.torch_function import adds_up, is_linear, usable_images
from opcorr.runtime import progress_log
from opcorr.solvers.descent import Descent
from opcorr.solvers.method import Linear
from opcorr.solvers.regularisers import CONSTRAINTS, PseudoHuber

STEPS, RELATIVE_LAMBDA = 150, 1e-4
CONVERGED = 0.1  # the residual, as a share of the data


def _converges(operator: Operator) -> bool:
    """Whether the solver finds an image that explains the operator's own data."""
    space = operator.image_space
    truth = probe(space, operator.device).abs().to(space.dtype)
    method, y = Linear(operator, operator_norm(operator)), operator.forward(truth)
    constraint = CONSTRAINTS["none" if space.is_complex else "nonnegative"]
    descent = Descent(PseudoHuber(axes=len(space.shape)), constraint=constraint)
    x = descent.solve(method, y, 0 * truth, RELATIVE_LAMBDA * method.lipschitz, STEPS).x
    return bool((operator.forward(x) - y).norm() <= CONVERGED * y.norm())


@torch.no_grad()
def check_cheap(name: str, operator: Operator) -> float:
    """Refuse a cheap operator that cannot serve, and return its adjoint's mismatch.

    A back-projector need only be so near the adjoint that the solver converges. A nonlinear
    operator has no adjoint, and its gradient is tried instead.
    """
    if not is_linear(operator):
        x = usable_images(operator, probe(operator.image_space, operator.device))
        if not operator.forward(x).isfinite().all():
            raise InputError(f"{name} returns values that are not finite, within its bounds")
        check_gradient(operator, x, name)
        return 0.0
    mismatch = dot_test(operator)
    if DOT_TOLERANCE < mismatch < math.inf and adds_up(operator) and _converges(operator):
        progress_log.info(
            "note: %s and its adjoint differ by %.2g in the dot test, but the solver converges",
            name,
            mismatch,
        )
        return mismatch
    return check_adjoint(name, operator)
