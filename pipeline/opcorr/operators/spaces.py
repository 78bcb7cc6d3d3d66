"""What images and data live in, and arithmetic on batches of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from opcorr.config.fields import Shape


@dataclass(frozen=True)
class Space:
    """Real or complex arrays of one shape. An operator names the axes, unless they have names."""

    shape: Shape
    is_complex: bool = False
    axes: tuple[str, ...] = ()
    # The rows and columns of a plane of sensors, if the last axis runs over one, row by row.
    plane: Shape = field(default=(), compare=False)

    @property
    def unfolded(self) -> Shape:
        """The shape in which neighbours lie side by side."""
        return (*self.shape[:-1], *self.plane) if self.plane else self.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex64 if self.is_complex else torch.float32

    def __str__(self) -> str:
        return f"{'complex' if self.is_complex else 'real'} {list(self.shape)}"

    def nearest(self, values: Tensor) -> Tensor:
        """With this space's kind of number. Taking the real part is the adjoint of embedding."""
        if values.is_complex() == self.is_complex:
            return values
        return values.real if values.is_complex() else values.to(values.dtype.to_complex())


def as_space(space: Space | Shape) -> Space:
    return space if isinstance(space, Space) else Space(tuple(space))


def probe(space: Space | Shape, device: torch.device, count: int = 1, seed: int = 0) -> Tensor:
    """Seeded white noise that leaves the global generator alone."""
    space, generator = as_space(space), torch.Generator().manual_seed(seed)
    return torch.randn(count, *space.shape, generator=generator, dtype=space.dtype).to(device)


def as_real(batch: Tensor) -> Tensor:
    """A complex batch gains a last axis, of real and imaginary parts."""
    return torch.view_as_real(batch.resolve_conj()) if batch.is_complex() else batch


def from_real(values: Tensor, like: Tensor) -> Tensor:
    """The inverse of `as_real`, for values that stand for numbers like those of `like`."""
    return torch.view_as_complex(values.contiguous()) if like.is_complex() else values


def in_double(batch: Tensor) -> Tensor:
    return batch.to(torch.complex128 if batch.is_complex() else torch.float64)


def in_single(batch: Tensor) -> Tensor:
    return batch.to(torch.complex64 if batch.is_complex() else torch.float32)


def per_item(values: Tensor, batch: Tensor) -> Tensor:
    """One value an item, shaped to broadcast over the batch."""
    return values.reshape(-1, *[1] * (batch.ndim - 1))


def norms(batch: Tensor) -> Tensor:
    """The L2 norm of each item of a batch."""
    return torch.linalg.vector_norm(as_real(batch).flatten(1), dim=1)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each pair of items."""
    return (a.conj() * b).real.flatten(1).sum(1)


def peaks(batch: Tensor) -> Tensor:
    """Each item's largest magnitude, shaped to broadcast."""
    return per_item(batch.abs().flatten(1).amax(1), batch)


def with_noise(clean: Tensor, level: float, rng: np.random.Generator) -> Tensor:
    """Add Gaussian noise whose root mean square is `level` times each item's peak."""
    parts = torch.from_numpy(rng.standard_normal(tuple(as_real(clean).shape), np.float32))
    noise = from_real(parts / math.sqrt(1 + clean.is_complex()), clean)
    return clean + level * peaks(clean) * noise.to(clean.device)


def scales(batch: Tensor) -> Tensor:
    """Each item's peak, or 1 for an empty one."""
    found = peaks(batch)
    return torch.where(found > 0, found, 1)


def pulled_back(
    function: Callable[[Tensor], Tensor], x: Tensor, residual: Tensor | Callable[[Tensor], Tensor]
) -> Tensor:
    """The adjoint of a derivative at x, applied to a residual or to a function of the data."""
    may_trace = torch.is_grad_enabled()
    with torch.enable_grad():
        leaf = x if x.requires_grad else x.detach().requires_grad_()
        data = function(leaf)
    if callable(residual):
        residual = residual(data if x.requires_grad else data.detach())
    is_traced = may_trace and (x.requires_grad or residual.requires_grad)
    return torch.autograd.grad(data, leaf, residual, create_graph=is_traced)[0]
