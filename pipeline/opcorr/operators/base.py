"""What an operator is, and the checks that apply to any of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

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
        self.register_buffer("anchor", torch.zeros(0), persistent=False)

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
        matrix = torch.empty(math.prod(self.data_shape), pixels, device=self.device)
        for group in torch.arange(pixels, device=self.device).split(64):
            impulses = nn.functional.one_hot(group, pixels).float().view(-1, *self.image_shape)
            matrix[:, group] = self.forward(impulses).flatten(1).T
        return matrix

    def as_scipy(self) -> "LinearOperator":
        """This operator on flattened NumPy vectors."""
        from scipy.sparse.linalg import LinearOperator

        def batch(vector: np.ndarray, shape: Shape) -> Tensor:
            return torch.from_numpy(np.array(vector, np.float32)).view(1, *shape).to(self.device)

        return LinearOperator(
            (math.prod(self.data_shape), math.prod(self.image_shape)),
            matvec=lambda x: self.forward(batch(x, self.image_shape)).cpu().numpy().ravel(),
            rmatvec=lambda y: self.adjoint(batch(y, self.data_shape)).cpu().numpy().ravel(),
            dtype=np.float32,
        )


class Counted(Operator):
    """Counts the images that pass through an operator, in either direction."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.image_shape, operator.data_shape)
        self.operator = operator
        self.calls = 0
        self.to(operator.device)

    def forward(self, x: Tensor) -> Tensor:
        self.calls += len(x)
        return self.operator.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.calls += len(y)
        return self.operator.adjoint(y)


@dataclass
class Pair:
    """An accurate operator and its cheap approximation."""

    accurate: Operator
    approximate: Operator
    start_scale: float | None = None  # the s of x0 = max(0, s Ã*y); None fits it to each y


def norms(batch: Tensor) -> Tensor:
    """The L2 norm of each item of a batch."""
    return torch.linalg.vector_norm(batch.flatten(1), dim=1)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of each pair of items."""
    return (a * b).flatten(1).sum(1)


def probe(shape: Shape, device: torch.device, count: int = 1, seed: int = 0) -> Tensor:
    """Seeded white noise that leaves the global generator alone."""
    return torch.randn(count, *shape, generator=torch.Generator().manual_seed(seed)).to(device)


def dot_test(operator: Operator, seed: int = 0) -> float:
    """The worst |<Ax, y> - <x, A*y>| over a few random pairs, relative to its typical size."""
    x = probe(operator.image_shape, operator.device, 4, seed)
    y = probe(operator.data_shape, operator.device, 4, seed + 1)
    forward, back = operator.forward(x).double(), operator.adjoint(y).double()
    # For white y, <Ax, y> has standard deviation |Ax|; the product itself can be near zero.
    mismatch = (inner(forward, y.double()) - inner(x.double(), back)).abs()
    return float((mismatch / torch.maximum(norms(forward), norms(back))).max())


def largest_eigenvalue(
    normal: Callable[[Tensor], Tensor], operator: Operator, steps: int = 24
) -> float:
    """Of a positive semi-definite map on an operator's images, by power iteration."""
    x = probe(operator.image_shape, operator.device)
    for _ in range(steps):
        x = normal(x / x.norm())
    return float(x.norm())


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
