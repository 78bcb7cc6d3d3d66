"""Users' own operators: factories, SciPy and PyLops operators, and matrices."""

import inspect
import math
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from opcorr.config.pair import PairSettings
from opcorr.config.references import is_matrix_file, module_source, split_factory
from opcorr.errors import InputError
from opcorr.operators.base import Operator, Pair, Shape, any_number_type, probe
from opcorr.operators.calling import Map, UserFunction, as_real
from opcorr.operators.matrix import MatrixOperator
from opcorr.operators.weighted import Weighted

# Squares of A*A x leave float32's range when the operator's gain is beyond this, or its inverse.
MAX_GAIN = 1e9
OFFERED_BY = {"medium": "a data set with media", "finer": "data.finer"}


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Report a failure in a user's code by its key and line."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}, line {frame.lineno}"
        raise InputError(f"{name}: {type(error).__name__}: {error} ({place})") from error


def _data_shape(natural: tuple[int, ...], wanted: Shape | None) -> Shape:
    size = math.prod(natural)
    if wanted is None:
        return (size // natural[-1], natural[-1])
    if math.prod(wanted) != size:
        raise InputError(f"it gives {size} values, but operators.data_shape is {list(wanted)}")
    return (wanted[0], wanted[1])


class CallableOperator(Operator):
    """Two functions of one image."""

    def __init__(self, maps: tuple[Map, Map], shape: Shape, data_shape: Shape | None) -> None:
        apply, transposed = map(UserFunction, maps)
        natural = tuple(apply(torch.ones(shape, dtype=torch.float32)).shape)
        super().__init__(shape, _data_shape(natural, data_shape))
        self.apply_one, self.transposed, self.natural = apply, transposed, natural

    @any_number_type
    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([self.apply_one(item).reshape(self.data_shape) for item in x])

    @any_number_type
    def adjoint(self, y: Tensor) -> Tensor:
        items = y.reshape(-1, *self.natural)
        return torch.stack([self.transposed(item).reshape(self.image_shape) for item in items])


class UserOperator(Operator):
    """A user's own subclass, called as it needs to be."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.image_shape, operator.data_shape)
        self.operator = operator
        self.maps = [UserFunction(f, in_numpy=False) for f in (operator.forward, operator.adjoint)]

    @any_number_type
    def forward(self, x: Tensor) -> Tensor:
        return self.maps[0](x)

    @any_number_type
    def adjoint(self, y: Tensor) -> Tensor:
        return self.maps[1](y)


def _matrix_entries(matrix: Any) -> Tensor:
    if not scipy.sparse.issparse(matrix):
        return as_real(matrix)
    rows = scipy.sparse.csr_array(matrix)
    rows.sum_duplicates()
    with warnings.catch_warnings(action="ignore"):  # torch calls its CSR support beta
        starts, columns = (torch.from_numpy(index).long() for index in (rows.indptr, rows.indices))
        return torch.sparse_csr_tensor(starts, columns, as_real(rows.data), rows.shape)


def as_operator(source: Any, shape: Shape, data_shape: Shape | None = None) -> Operator:
    """An Operator from an Operator, a (forward, adjoint) pair, a LinearOperator or a matrix."""
    if isinstance(source, Operator):
        if tuple(source.image_shape) != shape:
            raise InputError(f"it takes images of shape {source.image_shape}, not {shape}")
        return source if type(source).__module__.startswith("opcorr.") else UserOperator(source)
    if isinstance(source, tuple | list) and len(source) == 2 and all(map(callable, source)):
        return CallableOperator((source[0], source[1]), shape, data_shape)
    if len(getattr(source, "shape", ())) != 2:
        raise InputError(
            "expected a (forward, adjoint) pair, a LinearOperator, a matrix or an "
            f"opcorr.Operator, got {type(source).__name__}"
        )
    if source.shape[1] != math.prod(shape):
        raise InputError(
            f"it has {source.shape[1]} columns, but geometry.depth x geometry.lateral is "
            f"{shape[0]} x {shape[1]} = {math.prod(shape)}"
        )
    data_shape = _data_shape(tuple(getattr(source, "dimsd", source.shape[:1])), data_shape)
    if hasattr(source, "rmatvec"):
        maps = (lambda x: source.matvec(x.ravel()), lambda y: source.rmatvec(y.ravel()))
        return CallableOperator(maps, shape, data_shape)
    return MatrixOperator(_matrix_entries(source), shape, data_shape)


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
    x = probe(approximate.image_shape, approximate.device)
    y = approximate.forward(x).double()
    gain = float(approximate.adjoint((y / y.norm()).float()).double().norm())
    if not 0 < gain < math.inf or 1 / MAX_GAIN < gain < MAX_GAIN:
        return 1.0
    return float(2.0 ** round(math.log2(gain)))


def in_unit(operator: Operator, unit: float) -> Operator:
    return operator if unit == 1 else Weighted(operator, unit**-0.5, unit**-0.5)


def _operator(
    key: str, settings: PairSettings, matrices: Mapping[str, Any], offers: Mapping[str, Any]
) -> Operator:
    """The accurate operator has to take all `offers`; a cheap one may ignore them."""
    reference, needed = getattr(settings, key), list(offers) * (key == "accurate")
    with _blaming(f"operators.{key} ({reference})"):
        if not is_matrix_file(reference):
            source = _call_factory(reference, settings, offers, needed)
        elif needed:
            raise InputError(f"{OFFERED_BY[needed[0]]} needs a factory, not a matrix")
        else:
            source = matrices[key]
        operator = as_operator(source, settings.shape, settings.data_shape)
        operator.adjoint(operator.forward(operator.anchor.new_ones(1, *settings.shape)))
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
    unit = like.data_unit if like else data_unit(approximate)

    def finer(factor: int) -> Operator:
        return in_unit(_operator("accurate", settings, matrices, {**medium, "finer": factor}), unit)

    pair = Pair(in_unit(accurate, unit), in_unit(approximate, unit), data_unit=unit, finer=finer)
    pair.in_medium = lambda other: _pair(settings, matrices, other, pair)
    return pair


def custom_pair(settings: PairSettings, matrices: Mapping[str, Any]) -> Pair:
    """`matrices` holds the content of any settings that name a file."""
    return _pair(settings, matrices, {}, None)
