"""What an operator is, and the checks that apply to any of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Shape = tuple[int, int]


class Operator(nn.Module, ABC):
    """A linear map from images [batch, *image_shape] to data [batch, *data_shape]."""

    def __init__(self, image_shape: Shape, data_shape: Shape) -> None:
        super().__init__()
        self.image_shape = image_shape
        self.data_shape = data_shape
        self.anchor: Tensor
        self.register_buffer("anchor", torch.zeros(0, dtype=torch.float32), persistent=False)

    @property
    def device(self) -> torch.device:
        return self.anchor.device

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Return A x."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Return A* y."""

    def matrix(self) -> Tensor:
        """The dense matrix [data, pixel], from one impulse a pixel."""
        pixels = math.prod(self.image_shape)
        matrix = self.anchor.new_empty(math.prod(self.data_shape), pixels)
        for group in torch.arange(pixels, device=self.device).split(64):
            impulses = nn.functional.one_hot(group, pixels).float().view(-1, *self.image_shape)
            matrix[:, group] = self.forward(impulses).flatten(1).T
        return matrix

    def as_scipy(self) -> "LinearOperator":
        """This operator on flattened NumPy vectors."""
        from scipy.sparse.linalg import LinearOperator

        def applied(
            apply: Callable[[Tensor], Tensor], shape: Shape, vector: np.ndarray
        ) -> np.ndarray:
            if np.iscomplexobj(vector):
                return np.asarray(
                    applied(apply, shape, vector.real) + 1j * applied(apply, shape, vector.imag)
                )
            batch = torch.from_numpy(np.array(vector, np.float32)).view(1, *shape).to(self.device)
            return apply(batch).cpu().numpy().ravel()

        return LinearOperator(
            (math.prod(self.data_shape), math.prod(self.image_shape)),
            matvec=partial(applied, self.forward, self.image_shape),
            rmatvec=partial(applied, self.adjoint, self.data_shape),
            dtype=np.float32,
        )


Built = TypeVar("Built", bound=Operator)


def any_number_type(apply: Callable[[Built, Tensor], Tensor]) -> Callable[[Built, Tensor], Tensor]:
    """Let `forward` or `adjoint` compute in the operator's type, and answer in the batch's."""

    @wraps(apply)
    def converting(operator: Built, batch: Tensor) -> Tensor:
        if batch.dtype == operator.anchor.dtype:
            return apply(operator, batch)
        if batch.is_complex():
            return torch.complex(converting(operator, batch.real), converting(operator, batch.imag))
        result = apply(operator, batch.to(operator.anchor.dtype))
        return result.to(batch.dtype) if batch.is_floating_point() else result

    return converting


class Counted(Operator):
    """Counts the images that pass through an operator, in either direction, and in any `total`."""

    def __init__(self, operator: Operator, total: "Counted | None" = None) -> None:
        super().__init__(operator.image_shape, operator.data_shape)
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


class Sum(Operator):
    """Two operators of the same shapes, added."""

    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__(first.image_shape, first.data_shape)
        self.first, self.second = first, second
        self.to(first.device)

    def forward(self, x: Tensor) -> Tensor:
        return self.first.forward(x) + self.second.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)


@dataclass
class Pair:
    """An accurate operator and its cheap approximation."""

    accurate: Operator
    approximate: Operator
    start_scale: float | None = None  # the s of x0 = max(0, s Ã*y); None fits it to each y
    data_unit: float = 1.0  # what both operators were divided by, to suit float32
    # What only some pairs can make, when asked.
    travel_time: Callable[[], Operator] | None = None
    finer: Callable[[int], Operator] | None = None  # `accurate`, on a grid so many times as fine
    in_medium: Callable[[Mapping[str, np.ndarray]], "Pair"] | None = None

    def cheap(self, base: str) -> Operator:
        """The operator that methods on this base start from."""
        return (
            self.travel_time() if base == "travel_time" and self.travel_time else self.approximate
        )


def norms(batch: Tensor) -> Tensor:
    """The L2 norm of each item of a batch."""
    return torch.linalg.vector_norm(batch.flatten(1), dim=1)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of each pair of items."""
    return (a * b).flatten(1).sum(1)


def probe(shape: Shape, device: torch.device, count: int = 1, seed: int = 0) -> Tensor:
    """Seeded white noise that leaves the global generator alone."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(count, *shape, generator=generator, dtype=torch.float32).to(device)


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
    x = probe(operator.image_shape, operator.device, 4, seed)
    y = probe(operator.data_shape, operator.device, 4, seed + 1)
    with full_precision():
        forward, back = operator.forward(x).double(), operator.adjoint(y).double()
    # For white y, <Ax, y> has standard deviation |Ax|; the product itself can be near zero.
    mismatch = (inner(forward, y.double()) - inner(x.double(), back)).abs()
    return float((mismatch / torch.maximum(norms(forward), norms(back))).max())


def _length(x: Tensor) -> float:
    """The norm of a tensor whose squares float32 may not hold."""
    length = float(x.norm())
    return length if 1e-15 < length < 1e15 else float(x.double().norm())


def largest_eigenvalue(
    normal: Callable[[Tensor], Tensor], operator: Operator, steps: int = 24
) -> float:
    """Of a positive semi-definite map on an operator's images, by power iteration."""
    x = probe(operator.image_shape, operator.device)
    for _ in range(steps):
        x = normal(x / _length(x))
    return _length(x)


def operator_norm(operator: Operator, steps: int = 24) -> float:
    """The largest singular value, approached from below."""

    def normal(x: Tensor) -> Tensor:
        return operator.adjoint(operator.forward(x))

    return math.sqrt(largest_eigenvalue(normal, operator, steps))


def is_mirror_symmetric(operator: Operator) -> bool:
    """Whether flipping the image laterally flips the data, so that flips can augment training."""
    x = probe(operator.image_shape, operator.device)
    plain, flipped = operator.forward(torch.cat([x, x.flip(-1)]))
    return bool((plain - flipped.flip(-1)).norm() <= 1e-4 * plain.norm())


def with_noise(clean: Tensor, level: float, rng: np.random.Generator) -> Tensor:
    """Add Gaussian noise whose sigma is `level` times each item's largest magnitude."""
    noise = torch.from_numpy(rng.standard_normal(tuple(clean.shape), np.float32)).to(clean.device)
    return clean + level * clean.abs().amax((1, 2), keepdim=True) * noise
