"""Calling users' operators in whatever way works: with NumPy or torch, of which type, where."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opcorr.config.fields import Shape
from opcorr.operators.base import Operator, built_in
from opcorr.operators.spaces import Space, in_single

Map = Callable[[Any], Any]
Way = tuple[torch.device, torch.dtype] | None  # None is NumPy
CPU = torch.device("cpu")
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def as_tensor(value: Any) -> Tensor:
    tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    return in_single(tensor).resolve_conj()


class UserFunction:
    """Finds out on its first call for each device. Tensors that the function holds decide it."""

    def __init__(self, function: Map, in_numpy: bool = True) -> None:
        self.function, self.in_numpy = function, in_numpy
        self.ways: dict[torch.device, Way] = {}

    def _candidates(self, values: Tensor) -> Iterator[Way]:
        if self.in_numpy:
            yield None
        gpus = [torch.device("cuda")] if torch.cuda.is_available() else []
        for place in dict.fromkeys([values.device, CPU, *gpus]):
            yield from (
                (place, dtype) for dtype in DTYPES if dtype.is_complex >= values.is_complex()
            )

    def _call(self, way: Way, values: Tensor) -> Tensor:
        # Copies, because a function may work in place, or return its argument or a buffer.
        values = values.detach().resolve_conj()
        argument = values.cpu().numpy().copy() if way is None else values.to(*way).clone()
        with torch.enable_grad():  # an adjoint may come from autograd
            return as_tensor(self.function(argument)).to(values.device).clone()

    def __call__(self, values: Tensor) -> Tensor:
        if values.device in self.ways:
            return self._call(self.ways[values.device], values)
        errors: list[Exception] = []
        for way in self._candidates(values):
            try:
                result = self._call(way, values)
            except (TypeError, AttributeError, RuntimeError, AssertionError) as error:
                errors.append(error)
            else:
                self.ways[values.device] = way
                return result
        # A TypeError mostly says no more than that the function is written for the other library.
        raise next((e for e in errors if not isinstance(e, TypeError | AttributeError)), errors[0])


class UserOperator(Operator):
    """Two functions of one image, or a user's subclass, whose functions take batches."""

    def __init__(
        self, source: Operator | Sequence[Map], images: Space, layout: Callable[[Shape], Shape]
    ) -> None:
        subclass = source if isinstance(source, Operator) else None
        functions = (source.forward, source.adjoint) if isinstance(source, Operator) else source
        maps = [UserFunction(function, in_numpy=subclass is None) for function in functions]
        ones = torch.ones(1, *images.shape, dtype=images.dtype)
        data = maps[0](ones)[0] if subclass else maps[0](ones[0])
        super().__init__(images, Space(layout(tuple(data.shape)), data.is_complex()))
        self.subclass, self.maps, self.natural = subclass, maps, data.shape

    def _applied(self, function: UserFunction, batch: Tensor, space: Space) -> Tensor:
        result = function(batch) if self.subclass else torch.stack(list(map(function, batch)))
        return space.nearest(result).reshape(len(batch), *space.shape)

    @built_in
    def forward(self, x: Tensor) -> Tensor:
        return self._applied(self.maps[0], x, self.data_space)

    @built_in
    def adjoint(self, y: Tensor) -> Tensor:
        return self._applied(self.maps[1], y.reshape(-1, *self.natural), self.image_space)
