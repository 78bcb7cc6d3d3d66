"""Calling a user's function in whatever way it works: with NumPy or torch, of which type, where."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from opcorr.errors import InputError

Map = Callable[[Any], Any]
Way = tuple[torch.device, torch.dtype] | None  # None is NumPy
CPU = torch.device("cpu")


def as_real(value: Any) -> Tensor:
    tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    if tensor.is_complex():
        raise InputError("complex values are not supported; stack the real and imaginary parts")
    return tensor.float()


class UserFunction:
    """Finds out on its first call for each device. Tensors that the function holds decide it."""

    def __init__(self, function: Map, in_numpy: bool = True) -> None:
        self.function, self.in_numpy = function, in_numpy
        self.ways: dict[torch.device, Way] = {}

    def _candidates(self, device: torch.device) -> Iterator[Way]:
        if self.in_numpy:
            yield None
        gpus = [torch.device("cuda")] if torch.cuda.is_available() else []
        for place in dict.fromkeys([device, CPU, *gpus]):
            yield from ((place, dtype) for dtype in (torch.float32, torch.float64))

    def _call(self, way: Way, values: Tensor) -> Tensor:
        # Copies, because a function may work in place, or return its argument or a buffer.
        values = values.detach()
        argument = values.cpu().numpy().copy() if way is None else values.to(*way).clone()
        with torch.enable_grad():  # an adjoint may come from autograd
            return as_real(self.function(argument)).to(values.device).clone()

    def __call__(self, values: Tensor) -> Tensor:
        if values.device in self.ways:
            return self._call(self.ways[values.device], values)
        errors: list[Exception] = []
        for way in self._candidates(values.device):
            try:
                result = self._call(way, values)
            except (TypeError, AttributeError, RuntimeError, AssertionError) as error:
                errors.append(error)
            else:
                self.ways[values.device] = way
                return result
        # A TypeError mostly says no more than that the function is written for the other library.
        raise next((e for e in errors if not isinstance(e, TypeError | AttributeError)), errors[0])
