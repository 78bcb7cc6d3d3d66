"""Operators held as a dense or sparse matrix."""

import numpy as np
import torch
from torch import Tensor, nn

from opcorr.config.fields import Shape
from opcorr.operators.base import Operator, built_in
from opcorr.operators.spaces import Space

MAX_QUICK_PIXELS, MAX_QUICK_ENTRIES = 2**12, 2**22


class MatrixOperator(Operator):
    """y = M x, with x and y flattened row by row."""

    def __init__(self, entries: Tensor, images: Space | Shape, data: Space | Shape) -> None:
        super().__init__(images, data)
        if self.image_space.is_complex or self.data_space.is_complex:
            entries = entries.to(torch.complex64)
        self.entries = nn.Buffer(entries, persistent=False)
        # Multiplying by a transposed view of a sparse matrix would convert it on every call.
        flipped = None if entries.layout == torch.strided else entries.t().to_sparse_csr()
        self.transposed = None if flipped is None else nn.Buffer(flipped, persistent=False)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        data = self.entries @ x.flatten(1).T.to(self.entries.dtype)
        return self.data_space.nearest(data.T.reshape(-1, *self.data_shape))

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        rows = y.flatten(1).to(self.entries.dtype).conj().resolve_conj()
        back = rows @ self.entries if self.transposed is None else (self.transposed @ rows.T).T
        return self.image_space.nearest(back.conj().resolve_conj().reshape(-1, *self.image_shape))


def matrix_megabytes(operator: Operator) -> float:
    """The size of an operator's dense matrix."""
    data = operator.data_space
    return operator.image_space.size * data.size * data.dtype.itemsize / 2**20


def as_matrix(operator: Operator) -> MatrixOperator:
    """The same operator as a dense matrix."""
    return MatrixOperator(operator.matrix(), operator.image_space, operator.data_space)


def is_small(operator: Operator, entries: int = MAX_QUICK_ENTRIES) -> bool:
    """Whether its matrix is quick to build and to apply."""
    pixels = operator.image_space.size
    return pixels <= MAX_QUICK_PIXELS and pixels * operator.data_space.size <= entries


class MatrixOnceRepaid(Operator):
    """Turns into its matrix after as many calls as that takes to build: at most half is waste."""

    def __init__(self, operator: Operator, price: int) -> None:
        super().__init__(operator.image_space, operator.data_space)
        self.operator, self.unpaid = operator, price
        self.to(operator.device)

    def _for(self, batch: Tensor) -> Operator:
        self.unpaid -= len(batch)
        if self.unpaid < 0 and not isinstance(self.operator, MatrixOperator):
            self.operator = as_matrix(self.operator)
        return self.operator

    def forward(self, x: Tensor) -> Tensor:
        return self._for(x).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._for(y).adjoint(y)


def along_axes(values: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each of the last axes by its matrix."""
    for axis, matrix in enumerate(matrices, -len(matrices)):
        values = (values.movedim(axis, -1) @ matrix.to(values).T).movedim(-1, axis)
    return values


class AlongAxes(Operator):
    """A real matrix for each of the images' last axes, such as an interpolation or a crop."""

    def __init__(self, shape: Shape, *matrices: np.ndarray) -> None:
        super().__init__(shape, (*shape[: -len(matrices)], *map(len, matrices)))
        for axis, matrix in enumerate(matrices):
            self.register_buffer(f"along_{axis}", torch.tensor(matrix).float(), persistent=False)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        return along_axes(x, [matrix for matrix in self.buffers() if matrix.ndim == 2])

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        return along_axes(y, [matrix.T for matrix in self.buffers() if matrix.ndim == 2])


class Selection(Operator):
    """Keeps some indices along the last axis."""

    def __init__(self, shape: Shape, kept: np.ndarray) -> None:
        super().__init__(shape, (*shape[:-1], len(kept)))
        self.kept = nn.Buffer(torch.from_numpy(kept), persistent=False)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        return x.index_select(-1, self.kept)

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        return y.new_zeros(len(y), *self.image_shape).index_add_(-1, self.kept, y)
