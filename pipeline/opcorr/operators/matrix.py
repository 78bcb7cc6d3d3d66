"""Operators held as a dense or sparse matrix."""

import math

import torch
from torch import Tensor

from opcorr.operators.base import Operator, Shape, any_number_type


class MatrixOperator(Operator):
    """y = M x, with x and y flattened row by row."""

    entries: Tensor
    transposed: Tensor | None

    def __init__(self, entries: Tensor, image_shape: Shape, data_shape: Shape) -> None:
        super().__init__(image_shape, data_shape)
        self.register_buffer("entries", entries, persistent=False)
        # Multiplying by a transposed view of a sparse matrix would convert it on every call.
        sparse = entries.layout != torch.strided
        self.register_buffer("transposed", entries.t().to_sparse_csr() if sparse else None, False)

    @any_number_type
    def forward(self, x: Tensor) -> Tensor:
        return (self.entries @ x.flatten(1).T).T.reshape(-1, *self.data_shape)

    @any_number_type
    def adjoint(self, y: Tensor) -> Tensor:
        if self.transposed is None:
            return (y.flatten(1) @ self.entries).view(-1, *self.image_shape)
        return (self.transposed @ y.flatten(1).T).T.reshape(-1, *self.image_shape)


def matrix_megabytes(operator: Operator) -> float:
    """The size of an operator's dense float32 matrix."""
    return math.prod(operator.image_shape) * math.prod(operator.data_shape) * 4 / 2**20


def as_matrix(operator: Operator) -> MatrixOperator:
    """The same operator as a dense matrix."""
    return MatrixOperator(operator.matrix(), operator.image_shape, operator.data_shape)


class MatrixOnceRepaid(Operator):
    """Turns into its matrix after as many calls as that takes to build: at most half is waste."""

    def __init__(self, operator: Operator, price: int) -> None:
        super().__init__(operator.image_shape, operator.data_shape)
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
