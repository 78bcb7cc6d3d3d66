"""A numba type for eight complex numbers in SIMD registers, as LLVM vectorises no FFT by itself.

Lanes add, subtract and multiply, also by one real or complex number. Nothing checks an index.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

WIDTH = 8
intrinsic: Any = extending.intrinsic  # its hints keep the first parameter, which callers leave out
_FLOATS = ir.VectorType(ir.FloatType(), 2 * WIDTH)  # real and imaginary parts in turn
_PAIRS = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSED = ("contract",)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(array.data, [values[1]]), _FLOATS.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """From a contiguous complex64 array, at a flat index."""
    return _LANES(array, types.intp), lambda *call: call[1].load(_address(*call), align=4)


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, types.intp, lanes), emit


def _spaced(context: Any, builder: Any, signature: Any, values: Any) -> Iterator[tuple[Any, Any]]:
    """Each lane's number and address. A complex64 moves as one double."""
    start = _address(context, builder, signature, values)
    first = builder.bitcast(start, _PAIRS.element.as_pointer())
    for lane in map(values[2].type, range(WIDTH)):
        yield lane, builder.gep(first, [builder.mul(values[2], lane)])


@intrinsic
def gather(_: Any, array: Any, index: Any, step: Any) -> Any:
    """`load`, of entries that lie `step` apart."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = _PAIRS(None)
        for lane, address in _spaced(context, builder, signature, values):
            pairs = builder.insert_element(pairs, builder.load(address, align=4), lane)
        return builder.bitcast(pairs, _FLOATS)

    return _LANES(array, types.intp, types.intp), emit


@intrinsic
def scatter(_: Any, array: Any, index: Any, step: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pairs = builder.bitcast(values[3], _PAIRS)
        for lane, address in _spaced(context, builder, signature, values):
            builder.store(builder.extract_element(pairs, lane), address, align=4)

    return types.void(array, types.intp, types.intp, lanes), emit


def _shuffled(builder: Any, lanes: Any, source: Callable[[int], int]) -> Any:
    order = ir.VectorType(ir.IntType(32), 2 * WIDTH)(list(map(source, range(2 * WIDTH))))
    return builder.shuffle_vector(lanes, lanes, order)


def _everywhere(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return _shuffled(builder, first, lambda _: 0)


def _product(builder: Any, kind: Any, lanes: Any, factor: Any) -> Any:
    if kind == types.float32:
        return builder.fmul(lanes, _everywhere(builder, factor), flags=_FUSED)
    if kind == _LANES:
        real, imaginary = (_shuffled(builder, factor, at) for at in ((~1).__and__, (1).__or__))
    else:
        real, imaginary = (_everywhere(builder, builder.extract_value(factor, n)) for n in (0, 1))
    signed = builder.fmul(imaginary, _FLOATS([-1.0, 1.0] * WIDTH))
    crossed = builder.fmul(_shuffled(builder, lanes, lambda at: at ^ 1), signed, flags=_FUSED)
    return builder.fadd(builder.fmul(lanes, real, flags=_FUSED), crossed, flags=_FUSED)


@intrinsic
def turned(_: Any, lanes: Any) -> Any:
    """Times -i."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        swapped = _shuffled(builder, values[0], lambda at: at ^ 1)
        return builder.fmul(swapped, _FLOATS([1.0, -1.0] * WIDTH), flags=_FUSED)

    return lanes(lanes), emit


@intrinsic
def scaled(_: Any, lanes: Any, factors: Any) -> Any:
    """The real parts times the real parts, and the imaginary times the imaginary."""
    return lanes(lanes, factors), lambda *call: call[1].fmul(*call[3], flags=_FUSED)


def _define(symbol: Any, emit: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = types.float32 if isinstance(b, types.Float) else b
        return a(a, kind), lambda context, builder, signature, values: emit(builder, kind, *values)

    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == _LANES else None)


_define(operator.add, lambda builder, _, a, b: builder.fadd(a, b, flags=_FUSED))
_define(operator.sub, lambda builder, _, a, b: builder.fsub(a, b, flags=_FUSED))
_define(operator.mul, _product)
