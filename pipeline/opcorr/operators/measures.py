"""Measuring any operator: its adjoint's error, its norm, its symmetry and its calls."""

import logging
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from opcorr.errors import InputError
from opcorr.numerics import own_numerics
from opcorr.operators.base import Adjoint, Operator, in_own_precision, spaces_in_use
from opcorr.operators.spaces import Space, as_real, in_double, inner, norms, per_item, probe
from opcorr.operators.torch_function import usable_images

log = logging.getLogger(__name__)

DOT_TOLERANCE = 1e-3
SLOPE_STEPS, SLOPE_MARGIN = 8, 1.15
ROUGH_STEPS, ROUGH_MARGIN = 6, 1.05


def dot_test(operator: Operator, seed: int = 0) -> float:
    """The worst |<Ax, y> - <x, A*y>| over a few random pairs, relative to its typical size."""
    if not isinstance(operator, Operator):
        raise InputError("dot_test takes an opcorr.Operator; a run tests your other forms itself")
    with own_numerics():
        images, data = spaces_in_use(operator)
        x, y = probe(images, operator.device, 4, seed), probe(data, operator.device, 4, seed + 1)
        forward = in_double(in_own_precision(operator.forward, x))
        back = in_double(in_own_precision(operator.adjoint, y))
    # For white y, <Ax, y> has standard deviation |Ax|; the product itself can be near zero.
    mismatch = (inner(forward, in_double(y)) - inner(in_double(x), back)).abs()
    return float((mismatch / torch.maximum(norms(forward), norms(back))).max())


def _length(x: Tensor) -> float:
    """The norm of a tensor whose squares float32 may not hold."""
    length = float(x.norm())
    return length if 1e-15 < length < 1e15 else float(in_double(x).norm())


def largest_eigenvalue(
    normal: Callable[[Tensor], Tensor], operator: Operator, steps: int = 24
) -> float:
    """Of a positive semi-definite map on an operator's images, by power iteration."""
    x = probe(operator.image_space, operator.device)
    for _ in range(steps):
        x = normal(x / _length(x))
    return _length(x)


def operator_norm(operator: Operator, steps: int = 24) -> float:
    """The largest singular value, approached from below."""
    return math.sqrt(largest_eigenvalue((Adjoint(operator) @ operator).forward, operator, steps))


def rough_norm(operator: Operator, steps: int) -> float:
    """`operator_norm` of a real operator, by Lanczos's method, which takes half the steps."""
    x, basis, images = probe(operator.image_space, operator.device), list[Tensor](), []
    for _ in range(steps):
        before = _length(x)
        for earlier in basis:
            x = x - (x * earlier).sum() * earlier
        if basis and _length(x) < 1e-4 * before:  # only rounding errors are left
            break
        basis.append(x / (_length(x) or 1.0))
        images.append(x := operator.adjoint(operator.forward(basis[-1])))
    products = torch.cat(basis).flatten(1).double() @ torch.cat(images).flatten(1).double().T
    return math.sqrt(max(float(torch.linalg.eigvalsh(products)[-1]), 0.0))


def solver_norm(operator: Operator, steps: int = 24) -> float:
    """Of a real operator, for a step size. A volume is costly, and gets a rough one."""
    if len(operator.image_shape) < 3:
        return operator_norm(operator, steps)
    return ROUGH_MARGIN * rough_norm(operator, ROUGH_STEPS)


def is_mirror_symmetric(operator: Operator) -> bool:
    """Whether flipping the image's last axis flips the data's, so flips can augment training."""
    x = probe(operator.image_space, operator.device)
    plain, flipped = operator.forward(torch.cat([x, x.flip(-1)]))
    return bool((plain - flipped.flip(-1)).norm() <= 1e-4 * plain.norm())


class Counted(Operator):
    """Counts the images that pass through an operator, in either direction, and in any `total`."""

    def __init__(self, operator: Operator, total: "Counted | None" = None) -> None:
        super().__init__(operator.image_space, operator.data_space)
        self.operator, self.calls = operator, 0
        self._totals = [total] if total else []  # in a list, or torch would make it a submodule
        self.to(operator.device)

    def _counted(self, batch: Tensor) -> Tensor:
        for counter in (self, *self._totals):
            counter.calls += len(batch)
        return batch

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.forward(self._counted(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(self._counted(y))

    def pull_back(self, x: Tensor, y: Tensor) -> Tensor:
        return self.operator.pull_back(x, self._counted(y))


def slope_norm(
    predict: Callable[[Tensor], Tensor], pull_back: Callable[[Tensor, Tensor], Tensor], x: Tensor
) -> float:
    """The largest norm of a nonlinear map's derivative at some images, with a margin."""
    # A step is small beside the images' contrast, which may itself be small beside their values.
    contrast = x if x.is_complex() or x.max() == x.min() else x - x.min().clamp(min=0)
    here, size = predict(x), 0.01 * norms(contrast).max()
    direction = probe(Space(x.shape[1:], x.is_complex()), x.device, len(x)).abs().to(x)
    for _ in range(SLOPE_STEPS):
        step = size * direction / per_item(norms(direction), x).clamp(min=1e-30)
        direction = pull_back(x, (predict(x + step) - here) / size)
    return SLOPE_MARGIN * math.sqrt(norms(direction).max())


def signature(operator: Operator) -> list[float]:
    """A few numbers that tell operators apart: random projections of A x and of A* y."""
    rng, found = np.random.default_rng(0), list[float]()
    for apply, space in (
        (operator.forward, operator.image_space),
        (operator.adjoint, operator.data_space),
    ):
        noise = torch.from_numpy(rng.standard_normal((1, *space.shape), np.float32))
        given = space.nearest(noise).to(operator.device)
        given = usable_images(operator, given) if apply == operator.forward else given
        answer = as_real(apply(given)).numpy(force=True).ravel()
        found += [float(rng.standard_normal(answer.size) @ answer) for _ in range(4)]
    return found


def check_adjoint(name: str, operator: Operator) -> float:
    mismatch = dot_test(operator)
    if math.isnan(mismatch):
        raise InputError(f"{name} returns only zeros, or values that are not finite")
    if mismatch > DOT_TOLERANCE:
        raise InputError(
            f"{name} fails the dot test: <Ax, y> and <x, A*y> differ by {mismatch:.2g} "
            f"(limit {DOT_TOLERANCE:g}). Its adjoint is wrong, or it is not linear. "
            "Give a nonlinear or noisy operator as a bare function, or with a vjp(x, r)."
        )
    return mismatch


def check_gradient(operator: Operator, x: Tensor, name: str = "the accurate operator") -> None:
    """Warn if a nonlinear operator's gradient at x disagrees with a finite difference."""
    # The step vanishes at the ends of the image's range, and so stays within it.
    room = x if x.is_complex() else torch.minimum(x - x.min(), x.max() - x)
    step = 0.05 * (room if room.any() else x) * probe(x.shape[1:], x.device).tanh()
    y = probe(operator.data_space, x.device)
    operator.pull_back(x, y)  # an operator without one is spared the calls below
    change = operator.forward(x + step) - operator.forward(x - step)
    ratio = float(inner(operator.pull_back(x, change), 2 * step) / inner(change, change))
    if not 0.9 < ratio < 1.1:
        log.warning(
            f"warning: the gradient of {name} is {ratio:.2f} times a finite difference. "
            "It is wrong, or the operator is noisy."
        )
