"""Measuring any operator: its adjoint's error, its norm, its symmetry and its calls."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from opcorr.errors import InputError
from opcorr.operators.base import Adjoint, Operator, spaces_in_use
from opcorr.operators.spaces import in_double, inner, norms, probe


@contextmanager
def full_precision() -> Iterator[None]:
    """On a GPU, convolutions round to TF32 by default, which is as coarse as the dot test."""
    backends: tuple[Any, ...] = (torch.backends.cudnn, torch.backends.cuda.matmul)
    before = [backend.allow_tf32 for backend in backends]
    for backend in backends:
        backend.allow_tf32 = False
    try:
        yield
    finally:
        for backend, allowed in zip(backends, before, strict=True):
            backend.allow_tf32 = allowed


def dot_test(operator: Operator, seed: int = 0) -> float:
    """The worst |<Ax, y> - <x, A*y>| over a few random pairs, relative to its typical size."""
    if not isinstance(operator, Operator):
        raise InputError("dot_test takes an opcorr.Operator; a run tests your other forms itself")
    with full_precision():
        images, data = spaces_in_use(operator)
        x, y = probe(images, operator.device, 4, seed), probe(data, operator.device, 4, seed + 1)
        forward, back = in_double(operator.forward(x)), in_double(operator.adjoint(y))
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
