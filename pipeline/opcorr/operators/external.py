"""An operator from what users bring: functions, SciPy and PyLops operators, and matrices."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from opcorr.config.fields import DATA_AXES, Shape
from opcorr.errors import InputError
from opcorr.operators.base import Diagonal, Operator, is_built_in
from opcorr.operators.bounds import Bounds
from opcorr.operators.calling import (
    SAME_DATA,
    Expected,
    Simulator,
    UserOperator,
    as_tensor,
    blaming,
    has_adjoint,
    simulator_functions,
)
from opcorr.operators.matrix import MatrixOperator
from opcorr.operators.spaces import Space, as_space, in_double, in_single, probe
from opcorr.operators.torch_function import TorchFunction, is_linear, usable_images

# Squares of A*A x leave float32's range when the operator's gain is beyond this, or its inverse.
MAX_GAIN = 1e9
USUAL_BOUNDS = (0.0, 1.0)


def _matrix_entries(matrix: Any) -> Tensor:
    if not scipy.sparse.issparse(matrix):
        return as_tensor(matrix)
    rows = scipy.sparse.csr_array(matrix)
    rows.sum_duplicates()
    with warnings.catch_warnings(action="ignore"):  # torch calls its CSR support beta
        starts, columns = (torch.from_numpy(index).long() for index in (rows.indptr, rows.indices))
        return torch.sparse_csr_tensor(starts, columns, as_tensor(rows.data), rows.shape)


def _data_shape(natural: Shape, wanted: Shape | None) -> Shape:
    if wanted and math.prod(wanted) != math.prod(natural):
        raise InputError(
            f"it gives {math.prod(natural)} values, but operators.data_shape is {list(wanted)}"
        )
    if not wanted and len(natural) not in DATA_AXES:
        raise InputError(
            f"it gives shape {natural}; set operators.data_shape, with one to three axes"
        )
    return tuple(wanted or natural)


def layout_of(wanted: Shape | None) -> Callable[[Shape], Shape]:
    """From the shape that data come in to the one that they get."""
    return partial(_data_shape, wanted=wanted)


def _as_expected(source: Any, expected: Expected) -> Operator:
    images, layout = expected.images, expected.layout
    if functions := simulator_functions(source):
        if expected.data:
            return Simulator(*functions, expected)
        return TorchFunction.of(source, expected)
    if isinstance(source, Operator):
        if tuple(source.image_shape) != images.shape:
            raise InputError(f"it takes images of shape {source.image_shape}, not {images.shape}")
        fits = source.image_space.is_complex == images.is_complex
        if fits and is_built_in(source) and layout(source.data_shape) == source.data_shape:
            return source
        return UserOperator(source, expected)
    if isinstance(source, tuple | list) and len(source) == 2 and all(map(callable, source)):
        return UserOperator(source, expected)
    if len(getattr(source, "shape", ())) != 2:
        raise InputError(
            "expected a function, a (forward, adjoint) pair, a LinearOperator, a matrix or an "
            f"opcorr.Operator, got {type(source).__name__}"
        )
    if source.shape[1] != images.size:
        raise InputError(
            f"it has {source.shape[1]} columns, but images of shape {list(images.shape)} have "
            f"{images.size} pixels; check image_shape"
        )
    data_shape = layout(tuple(getattr(source, "dimsd", source.shape[:1])))
    if hasattr(source, "rmatvec"):
        maps = (lambda x: source.matvec(x.ravel()), lambda y: source.rmatvec(y.ravel()))
        return UserOperator(maps, replace(expected, layout=lambda _: data_shape))
    entries = _matrix_entries(source)
    data = Space(data_shape, images.is_complex or entries.is_complex())
    return MatrixOperator(entries, images, data)


def as_operator(
    source: Any,
    images: Space | Shape,
    data_shape: Shape | None = None,
    *,
    name: str = "the operator",
    like: Operator | None = None,
    bounds: tuple[float, float] | None = USUAL_BOUNDS,
    is_double: bool = False,
) -> Operator:
    """An Operator from anything that a factory may return.

    The accurate operator is `like` the cheap one, and is not called here. `bounds` and `is_double`
    are as in `Expected`.
    """
    data, limits = like.data_space if like else None, Bounds(*bounds) if bounds else None
    expected = Expected(name, as_space(images), layout_of(data_shape), data, limits, is_double)
    return expected_operator(source, expected)


def expected_operator(source: Any, expected: Expected) -> Operator:
    with blaming(expected.name):
        operator = _as_expected(source, expected)
        if expected.data and str(operator.data_space) != str(expected.data):
            raise InputError(
                f"it gives {operator.data_space} data, where {expected.data} are expected. "
                f"{SAME_DATA}"
            )
    if not expected.data:
        x = usable_images(operator, probe(operator.image_space, operator.device))
        operator.adjoint(operator.forward(x))
    return operator


def data_unit(approximate: Operator) -> float:
    """1, or the power of two that brings an operator of extreme scale to a norm near 1."""
    x = usable_images(approximate, probe(approximate.image_space, approximate.device))
    y = in_double(approximate.forward(x))
    gain = float(in_double(approximate.adjoint(in_single(y / y.norm()))).norm())
    if not 0 < gain < math.inf or 1 / MAX_GAIN < gain < MAX_GAIN:
        return 1.0
    return float(2.0 ** round(math.log2(gain)))


def in_unit(operator: Operator, unit: float) -> Operator:
    if unit == 1 or not (has_adjoint(operator) and is_linear(operator)):
        return operator if unit == 1 else 1 / unit * operator
    return unit**-0.5 * operator @ Diagonal(operator.image_space, unit**-0.5)
