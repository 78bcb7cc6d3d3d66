"""What an operator is, and how operators combine."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from opcorr.config.fields import DATA_AXES, IMAGE_AXES, Shape
from opcorr.errors import InputError
from opcorr.numerics import share_cores
from opcorr.operators.spaces import Space, as_space, in_double, in_single, probe

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def _named(space: Space | Shape, usual: dict[int, tuple[str, ...]]) -> Space:
    space = as_space(space)
    return replace(space, axes=space.axes or usual.get(len(space.shape), ()))


class Operator(nn.Module, ABC):
    """A linear map from images [batch, *image_shape] to data [batch, *data_shape].

    `A @ B` applies B and then A, `A + B` and `2 * A` are as usual, and `A.H` is the adjoint.
    """

    anchor: Tensor  # it follows the operator's device and number type

    def __init__(self, image_shape: Shape | Space, data_shape: Shape | Space) -> None:
        super().__init__()
        self.image_space = _named(image_shape, IMAGE_AXES)
        self.data_space = _named(data_shape, DATA_AXES)
        self.image_shape, self.data_shape = self.image_space.shape, self.data_space.shape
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

    def pull_back(self, x: Tensor, y: Tensor) -> Tensor:
        """The adjoint of the derivative at x. Only a user's simulator is not its own derivative."""
        return self.adjoint(y)

    def misfit_gradient(self, x: Tensor, y: Tensor, used: Tensor | int = 1) -> Tensor:
        """The gradient of |A x - y|^2 / 2, over the samples where `used` is 1 and not 0."""
        return self.pull_back(x, (self.forward(x) - y) * used)

    def __matmul__(self, other: "Operator") -> "Operator":
        return Product(self, other) if isinstance(other, Operator) else NotImplemented

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __rmul__(self, factor: float) -> "Operator":
        return Diagonal(self.data_space, factor) @ self

    __mul__ = __rmul__

    def __neg__(self) -> "Operator":
        return -1 * self

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other

    @property
    def H(self) -> "Operator":
        """The adjoint, as an operator."""
        return Adjoint(self)

    def matrix(self) -> Tensor:
        """The dense matrix [data, pixel], from one impulse a pixel."""
        images, data = spaces_in_use(self)
        matrix = self.anchor.new_empty(data.size, images.size, dtype=data.dtype)
        for group in torch.arange(images.size, device=self.device).split(64):
            impulses = nn.functional.one_hot(group, images.size).to(images.dtype)
            columns = in_own_precision(self.forward, impulses.view(-1, *images.shape))
            matrix[:, group] = columns.flatten(1).T
        return matrix

    def as_scipy(self) -> "LinearOperator":
        """This operator on flattened NumPy vectors."""
        from scipy.sparse.linalg import LinearOperator

        def applied(apply: Callable[[Tensor], Tensor], space: Space, vector: Any) -> Any:
            if np.iscomplexobj(vector) and not space.is_complex:
                return applied(apply, space, vector.real) + 1j * applied(apply, space, vector.imag)
            batch = torch.from_numpy(np.array(vector)).to(self.device, space.dtype)
            return in_own_precision(apply, batch.view(1, *space.shape)).numpy(force=True).ravel()

        images, data = spaces_in_use(self)
        return LinearOperator(
            (data.size, images.size),
            matvec=partial(applied, self.forward, images),
            rmatvec=partial(applied, self.adjoint, data),
            dtype=np.complex64 if data.is_complex else np.float32,
        )


Built = TypeVar("Built", bound=Operator)


def is_built_in(operator: Operator) -> bool:
    parts = (part for part in operator.modules() if isinstance(part, Operator))
    return all(type(part).__module__.startswith("opcorr.") for part in parts)


def in_own_precision(apply: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
    """Apply a method of a user's subclass, whose tensors may be in double precision."""
    try:
        return apply(batch)
    except RuntimeError:
        return in_single(apply(in_double(batch)))


def spaces_in_use(operator: Operator) -> tuple[Space, Space]:
    """Of its images and its data. A user's subclass states only shapes, so it is tried."""
    if is_built_in(operator):
        return operator.image_space, operator.data_space
    images = Space(tuple(operator.image_shape))
    try:
        y = in_own_precision(operator.forward, probe(images, operator.device))
    except RuntimeError:  # a complex matrix takes no real tensor
        x = probe(replace(images, is_complex=True), operator.device)
        y = in_own_precision(operator.forward, x)
    images = replace(images, is_complex=in_own_precision(operator.adjoint, y).is_complex())
    return images, Space(tuple(operator.data_shape), y.is_complex())


class _ThroughAdjoint(torch.autograd.Function):
    """A linear map whose backward pass is its adjoint, so it may be written in any library."""

    @staticmethod
    def forward(ctx: Any, batch: Tensor, apply: Any, transposed: Any) -> Tensor:
        ctx.transposed = transposed
        return apply(batch.detach()).clone()

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, None, None]:
        return ctx.transposed(slopes[0]), None, None


def built_in(apply: Callable[[Built, Tensor], Tensor]) -> Callable[[Built, Tensor], Tensor]:
    """For `forward` or `adjoint`: take any number type, and let autograd use the other one."""
    is_forward = apply.__name__ == "forward"

    @wraps(apply)
    def adapted(operator: Built, batch: Tensor) -> Tensor:
        share_cores()
        space = operator.image_space if is_forward else operator.data_space
        if not isinstance(batch, Tensor) or batch.shape[1:] != space.shape:
            raise InputError(
                f"expected a torch batch of shape {space.shape} an item, got "
                f"{type(batch).__name__} {tuple(np.shape(batch))}"
            )
        if batch.is_complex() and not space.is_complex:
            return adapted(operator, batch.real) + 1j * adapted(operator, batch.imag)
        dtype = operator.anchor.dtype.to_complex() if space.is_complex else operator.anchor.dtype
        if batch.dtype != dtype:
            result = adapted(operator, batch.to(dtype))
            if not (batch.is_floating_point() or batch.is_complex()):
                return result
            return result.to(batch.dtype.to_complex() if result.is_complex() else batch.real.dtype)
        is_traced = batch.requires_grad and torch.is_grad_enabled()
        if is_traced and not any(values.requires_grad for values in operator.buffers()):
            other = operator.adjoint if is_forward else operator.forward
            return _ThroughAdjoint.apply(batch, partial(apply, operator), other)
        return apply(operator, batch)

    return adapted


class Product(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        if tuple(outer.image_shape) != tuple(inner.data_shape):
            raise InputError(
                f"A @ B: B gives shape {inner.data_shape}, but A takes {outer.image_shape}"
            )
        super().__init__(inner.image_space, outer.data_space)
        self.outer, self.inner = outer, inner
        self.to(outer.device if inner.device.type == "cpu" else inner.device)

    def forward(self, x: Tensor) -> Tensor:
        return self.outer.forward(self.inner.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def pull_back(self, x: Tensor, y: Tensor) -> Tensor:
        return self.inner.pull_back(x, self.outer.adjoint(y))

    def misfit_gradient(self, x: Tensor, y: Tensor, used: Tensor | int = 1) -> Tensor:
        """A multiple of an operator keeps that operator's own way to the gradient."""
        factor = self.outer.weights if isinstance(self.outer, Diagonal) else None
        # An extreme factor is there to keep the inner gradient within float32.
        if factor is None or factor.ndim or factor.is_complex() or not 1e-6 < abs(factor) < 1e6:
            return super().misfit_gradient(x, y, used)
        return factor**2 * self.inner.misfit_gradient(x, y / factor, used)


class Sum(Operator):
    def __init__(self, first: Operator, second: Operator) -> None:
        shapes = [(tuple(part.image_shape), tuple(part.data_shape)) for part in (first, second)]
        if shapes[0] != shapes[1]:
            raise InputError(f"A + B: their shapes differ, {shapes[0]} and {shapes[1]}")
        super().__init__(first.image_space, first.data_space)
        self.first, self.second = first, second
        self.to(first.device)

    def forward(self, x: Tensor) -> Tensor:
        return self.first.forward(x) + self.second.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)


class Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.data_space, operator.image_space)
        self.operator = operator
        self.to(operator.device)

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.forward(y)


class Diagonal(Operator):
    """Multiplies by weights that broadcast. Zeros make it a mask."""

    weights: Tensor

    def __init__(self, space: Space, weights: Tensor | np.ndarray | complex) -> None:
        super().__init__(space, space)
        self.register_buffer("weights", in_single(torch.as_tensor(weights)), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.weights * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.weights.conj() * y
