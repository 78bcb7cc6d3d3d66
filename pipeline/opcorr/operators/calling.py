"""Calling users' operators in whatever way works: with NumPy or torch, of which type, where."""

import inspect
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opcorr.config.fields import Shape
from opcorr.errors import InputError, Unavailable
from opcorr.operators.base import Operator, built_in
from opcorr.operators.bounds import Bounds
from opcorr.operators.spaces import Space, in_double, in_single, probe

Map = Callable[..., Any]
Way = tuple[torch.device | None, torch.dtype]  # with no device, it is NumPy
CPU = torch.device("cpu")
SAME_DATA = (
    "Both operators must give the same kind of data; if only the layout differs, set "
    "operators.data_shape, or in Python data_shape"
)
NUMBER_TYPE = re.compile("dtype|double|float(32|64)")
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Report a failure in a user's code by its key and line."""
    try:
        yield
    except Unavailable:
        raise
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from error
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}, line {frame.lineno}"
        raise InputError(f"{name}: {type(error).__name__}: {error} ({place})") from error


def as_tensor(value: Any) -> Tensor:
    if value is None:
        raise InputError("it returns None")
    tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    return in_single(tensor).resolve_conj()


class UserFunction:
    """Finds out on its first call for each device. Tensors that the function holds decide it."""

    def __init__(self, function: Map, in_numpy: bool = True, double_first: bool = False) -> None:
        self.function, self.in_numpy, self.double_first = function, in_numpy, double_first
        self.ways: dict[torch.device, Way] = {}

    def _candidates(self, values: Tensor) -> Iterator[Way]:
        if self.in_numpy:
            precisions = DTYPES[1::-1] if self.double_first else DTYPES[:2]
            yield from ((None, dtype) for dtype in precisions)
        gpus = [torch.device("cuda")] if torch.cuda.is_available() else []
        for place in dict.fromkeys([values.device, CPU, *gpus]):
            yield from (
                (place, dtype) for dtype in DTYPES if dtype.is_complex >= values.is_complex()
            )

    def _call(self, way: Way, *arguments: Tensor) -> Tensor:
        def copied(values: Tensor) -> Any:
            """A function may work in place, or return its argument or a buffer."""
            values = values.detach().resolve_conj()
            if way[0] is None:
                exact = in_double(values) if way[1] == torch.float64 else values
                return exact.cpu().numpy().copy()
            return values.to(way[0], way[1].to_complex() if values.is_complex() else way[1]).clone()

        with torch.enable_grad():  # an adjoint may come from autograd
            result = self.function(*map(copied, arguments))
        return as_tensor(result).to(arguments[0].device).clone()

    def __call__(self, values: Tensor, *more: Tensor) -> Tensor:
        if values.device in self.ways:
            return self._call(self.ways[values.device], values, *more)
        errors: list[Exception] = []
        for way in self._candidates(values):
            try:
                result = self._call(way, values, *more)
            except (TypeError, AttributeError, RuntimeError, AssertionError, ValueError) as error:
                # Compiled code refuses an array of another type with a ValueError too.
                if isinstance(error, ValueError) and not NUMBER_TYPE.search(str(error)):
                    raise
                errors.append(error)
            else:
                self.ways[values.device] = way
                return result
        # A TypeError mostly says no more than that the function is written for the other library.
        raise next((e for e in errors if not isinstance(e, TypeError | AttributeError)), errors[0])


@dataclass(frozen=True)
class Expected:
    """What is known of a user's operator before it is called."""

    name: str  # for messages
    images: Space
    layout: Callable[[Shape], Shape]  # of the data, from the shape that they come in
    data: Space | None = None  # the other operator's; with it, no call is spent on finding out
    bounds: Bounds | None = None  # of images that a nonlinear cheap operator is sure to take
    is_double: bool = False  # whether a NumPy function is first offered float64


class UserOperator(Operator):
    """Functions of one image, or a user's subclass, whose functions take batches."""

    def __init__(self, source: Operator | Sequence[Map], expected: Expected) -> None:
        subclass, data = source if isinstance(source, Operator) else None, expected.data
        functions = (source.forward, source.adjoint) if isinstance(source, Operator) else source
        maps = [UserFunction(each, subclass is None, expected.is_double) for each in functions]
        if data is None:
            ones = torch.ones(1, *expected.images.shape, dtype=expected.images.dtype)
            with blaming(expected.name):
                first = maps[0](ones)[0] if subclass else maps[0](ones[0])
                data = Space(expected.layout(tuple(first.shape)), first.is_complex())
        super().__init__(expected.images, data)
        self.subclass, self.maps, self.expected = subclass, maps, expected
        self.natural = None if expected.data else first.shape  # as the user's functions have them

    def _applied(self, function: UserFunction, *batches: Tensor) -> Tensor:
        return function(*batches) if self.subclass else torch.stack(list(map(function, *batches)))

    def _data(self, x: Tensor) -> Tensor:
        with blaming(self.expected.name):
            data, space = self._applied(self.maps[0], x), self.data_space
            own = Space(self.expected.layout(tuple(data.shape[1:])), data.is_complex())
            if own.shape != space.shape or own.is_complex > space.is_complex:
                raise InputError(f"it gives {own} data, where {space} are expected. {SAME_DATA}")
        self.natural = data.shape[1:]
        return space.nearest(data).reshape(-1, *space.shape)

    def _images(self, function: UserFunction, y: Tensor, *x: Tensor) -> Tensor:
        if self.natural is None:
            self._data(x[0][:1] if x else probe(self.image_space, y.device))
        with blaming(self.expected.name):
            images = self._applied(function, *x, y.reshape(len(y), *self.natural or ()))
            return self.image_space.nearest(images).reshape(len(y), *self.image_shape)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        return self._data(x)

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        return self._images(self.maps[1], y)


class Simulator(UserOperator):
    """An accurate operator with no adjoint. It may be nonlinear or noisy, or absent."""

    def __init__(self, function: Map | None, vjp: Map | None, expected: Expected) -> None:
        super().__init__([function] if function else [], expected)
        self.has_vjp, self.slope = bool(vjp), UserFunction(vjp or self._by_autograd, bool(vjp))

    def _by_autograd(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.autograd.grad(self.maps[0].function(x.requires_grad_()), x, y)[0]

    def forward(self, x: Tensor) -> Tensor:
        if not self.maps:
            raise Unavailable("there is no accurate operator")
        return self._data(self.image_space.nearest(in_single(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        raise Unavailable("A has no adjoint" if self.maps else "there is no accurate operator")

    def pull_back(self, x: Tensor, y: Tensor) -> Tensor:
        if not self.maps:
            return self.adjoint(y)
        if self.has_vjp or self.slope.ways:
            return self._images(self.slope, y, x)
        try:  # this finds out whether the function is written in torch, and costs no call if not
            with torch.enable_grad():
                traced = x[0].clone().requires_grad_()
                self.natural = self.natural or self.maps[0].function(traced).shape
            return self._images(self.slope, y, x)
        except Exception as error:
            raise Unavailable("A has no gradient") from error


def simulator_functions(source: Any) -> tuple[Map | None, Map | None] | None:
    """The function and any vjp, if this is no linear operator with an adjoint."""
    if isinstance(source, tuple | list) and len(source) == 2 and callable(source[0]):
        if source[1] is None or _takes_two(source[1]):
            return source[0], source[1]
    elif hasattr(source, "vjp"):
        return getattr(source, "forward", source), source.vjp
    elif source is None or (
        callable(source) and not isinstance(source, Operator) and not hasattr(source, "shape")
    ):
        return source, None
    return None


def _takes_two(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return callable(function)
    except ValueError:  # a compiled function may have no signature
        pass
    return False


def has_adjoint(operator: Operator) -> bool:
    return not any(isinstance(part, Simulator) for part in operator.modules())
