"""Users' own operators: factories, SciPy and PyLops operators, and matrices."""

import inspect
import math
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from opcorr.config.fields import DATA_AXES, Shape
from opcorr.config.pairs import PairSettings
from opcorr.config.references import is_matrix_file, module_source, split_factory
from opcorr.errors import InputError
from opcorr.io.stacks import read_matrix
from opcorr.operators.base import Diagonal, Operator, is_built_in
from opcorr.operators.calling import UserOperator, as_tensor
from opcorr.operators.matrix import MatrixOperator
from opcorr.operators.pairs import Pair
from opcorr.operators.spaces import Space, as_space, in_double, in_single, probe

# Squares of A*A x leave float32's range when the operator's gain is beyond this, or its inverse.
MAX_GAIN = 1e9
OFFERED_BY = {"medium": "a data set with media", "finer": "data.finer"}


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Report a failure in a user's code by its key and line."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}, line {frame.lineno}"
        raise InputError(f"{name}: {type(error).__name__}: {error} ({place})") from error


def _matrix_entries(matrix: Any) -> Tensor:
    if not scipy.sparse.issparse(matrix):
        return as_tensor(matrix)
    rows = scipy.sparse.csr_array(matrix)
    rows.sum_duplicates()
    with warnings.catch_warnings(action="ignore"):  # torch calls its CSR support beta
        starts, columns = (torch.from_numpy(index).long() for index in (rows.indptr, rows.indices))
        return torch.sparse_csr_tensor(starts, columns, as_tensor(rows.data), rows.shape)


def _data_shape(natural: Shape, wanted: Shape | None, as_rows: bool) -> Shape:
    if as_rows:
        natural = (math.prod(natural[:-1]), natural[-1])
    if wanted and math.prod(wanted) != math.prod(natural):
        raise InputError(
            f"it gives {math.prod(natural)} values, but operators.data_shape is {list(wanted)}"
        )
    if len(wanted or natural) not in DATA_AXES:
        raise InputError(
            f"it gives shape {natural}; set operators.data_shape, with one to three axes"
        )
    return tuple(wanted or natural)


def as_operator(
    source: Any, images: Space | Shape, data_shape: Shape | None = None, as_rows: bool = False
) -> Operator:
    """An Operator from an Operator, a (forward, adjoint) pair, a LinearOperator or a matrix.

    With `as_rows`, data of no given shape are laid out as rows of their last axis.
    """
    images, layout = as_space(images), partial(_data_shape, wanted=data_shape, as_rows=as_rows)
    if isinstance(source, Operator):
        if tuple(source.image_shape) != images.shape:
            raise InputError(f"it takes images of shape {source.image_shape}, not {images.shape}")
        fits = source.image_space.is_complex == images.is_complex
        if fits and is_built_in(source) and layout(source.data_shape) == source.data_shape:
            return source
        return UserOperator(source, images, layout)
    if isinstance(source, tuple | list) and len(source) == 2 and all(map(callable, source)):
        return UserOperator(source, images, layout)
    if len(getattr(source, "shape", ())) != 2:
        raise InputError(
            "expected a (forward, adjoint) pair, a LinearOperator, a matrix or an "
            f"opcorr.Operator, got {type(source).__name__}"
        )
    if source.shape[1] != images.size:
        raise InputError(
            f"it has {source.shape[1]} columns, but images of shape {list(images.shape)} have "
            f"{images.size} pixels; set operators.image_shape"
        )
    data_shape = layout(tuple(getattr(source, "dimsd", source.shape[:1])))
    if hasattr(source, "rmatvec"):
        maps = (lambda x: source.matvec(x.ravel()), lambda y: source.rmatvec(y.ravel()))
        return UserOperator(maps, images, lambda _: data_shape)
    entries = _matrix_entries(source)
    data = Space(data_shape, images.is_complex or entries.is_complex())
    return MatrixOperator(entries, images, data)


def _factory(reference: str) -> Callable[..., Any]:
    module, name = split_factory(reference)
    source, root = module_source(module)
    if str(root) not in sys.path:
        sys.path.insert(0, str(root))
    factory = getattr(import_module(source.stem if module.endswith(".py") else module), name, None)
    if not callable(factory):
        raise InputError(f"{source} has no function {name!r}")
    return factory


def _call_factory(
    reference: str, settings: PairSettings, offers: Mapping[str, Any], needed: Iterable[str]
) -> Any:
    """With the options, and with those of `offers` that it has parameters for."""
    factory = _factory(reference)
    parameters = inspect.signature(factory).parameters
    for name in set(needed) - set(parameters):
        raise InputError(f"it has no parameter `{name}`, which {OFFERED_BY[name]} needs")
    shape = {"shape": settings.shape} if "shape" in parameters else {}
    taken = {name: value for name, value in offers.items() if name in parameters}
    return factory(**shape | settings.options | taken)


def data_unit(approximate: Operator) -> float:
    """1, or the power of two that brings an operator of extreme scale to a norm near 1."""
    x = probe(approximate.image_space, approximate.device)
    y = in_double(approximate.forward(x))
    gain = float(in_double(approximate.adjoint(in_single(y / y.norm()))).norm())
    if not 0 < gain < math.inf or 1 / MAX_GAIN < gain < MAX_GAIN:
        return 1.0
    return float(2.0 ** round(math.log2(gain)))


def in_unit(operator: Operator, unit: float) -> Operator:
    if unit == 1:
        return operator
    return unit**-0.5 * operator @ Diagonal(operator.image_space, unit**-0.5)


def _operator(
    key: str, settings: PairSettings, matrices: Mapping[str, Any], offers: Mapping[str, Any]
) -> Operator:
    """The accurate operator has to take all `offers`; a cheap one may ignore them."""
    reference, needed = getattr(settings, key), list(offers) if key == "accurate" else []
    with blaming(f"operators.{key} ({reference})"):
        if not is_matrix_file(reference):
            source = _call_factory(reference, settings, offers, needed)
        elif needed:
            raise InputError(f"{OFFERED_BY[needed[0]]} needs a factory, not a matrix")
        else:
            source = matrices[key]
        images = Space(settings.shape, settings.complex_images)
        operator = as_operator(source, images, settings.data_shape, not settings.image_shape)
        operator.adjoint(operator.forward(probe(images, operator.device)))
    return operator


def _pair(
    settings: PairSettings,
    matrices: Mapping[str, Any],
    medium: Mapping[str, Any],
    like: Pair | None,
) -> Pair:
    accurate, approximate = (
        _operator(key, settings, matrices, medium) for key in ("accurate", "approximate")
    )
    if (shape := tuple(approximate.data_shape)) != tuple(accurate.data_shape):
        raise InputError(
            f"operators.approximate gives data of shape {shape}, but operators.accurate "
            f"gives {tuple(accurate.data_shape)}; if only the layout differs, set "
            "operators.data_shape"
        )
    if accurate.data_space.is_complex != approximate.data_space.is_complex:
        raise InputError(
            "one of operators.accurate and operators.approximate gives complex data, and the "
            "other real data; return the real part from both, or from neither"
        )
    unit = like.data_unit if like else data_unit(approximate)

    def finer(factor: int) -> Operator:
        return in_unit(_operator("accurate", settings, matrices, {**medium, "finer": factor}), unit)

    pair = Pair(in_unit(accurate, unit), in_unit(approximate, unit), data_unit=unit, finer=finer)
    pair.in_medium = lambda other: _pair(settings, matrices, other, pair)
    return pair


def custom_pair(settings: PairSettings, _maps: object = None) -> Pair:
    files = {key: getattr(settings, key) for key in ("accurate", "approximate")}
    matrices = {
        key: read_matrix(Path(name).expanduser())
        for key, name in files.items()
        if is_matrix_file(name)
    }
    return _pair(settings, matrices, {}, None)
