"""Counting a computation's work from its operations and their sizes, with no clock.

The unit is about a second of one processor core. The count is the same under any load.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# For starting an operation; for each byte that it reads or writes; for each product in a matrix's.
OPERATION, BYTE, PRODUCT = 6e-6, 8e-11, 2.5e-11
FOURIER, ELIMINATION = 5, 20  # times the work of moving the same bytes
MATRIX_PRODUCTS = {"mm", "bmm", "mv", "addmm", "addmv", "baddbmm"}
FACTORISATIONS = ("solve_ex", "inv_ex", "lu_factor_ex", "cholesky_ex")


def _tensors(values: Any) -> list[Tensor]:
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in _tensors(value)]
    return [values] if isinstance(values, Tensor) else []


def _stored(tensor: Tensor) -> int:
    """The number of its values. A sparse one may have far fewer than its shape."""
    return tensor.numel() if tensor.layout == torch.strided else tensor._nnz()


def _products(name: str, inputs: list[Tensor], outputs: list[Tensor]) -> float:
    if name in MATRIX_PRODUCTS:
        left, right = inputs[-2:]
        return _stored(left) * (right.shape[-1] if right.ndim > 1 else 1)
    if name == "convolution":
        return outputs[0].numel() * math.prod(inputs[1].shape[1:])
    if name == "convolution_backward":
        return inputs[0].numel() * math.prod(inputs[2].shape[1:]) * len(outputs)
    if name.endswith(FACTORISATIONS):
        return inputs[0].numel() * inputs[0].shape[-1]
    return 0.0


class Tally(TorchDispatchMode):
    """Adds up the work of all that torch does within a `with` block.

    What NumPy does cannot be seen, so each value that comes from it counts as `numpy_value`.
    """

    def __init__(self, numpy_value: float) -> None:
        super().__init__()
        self.work, self.numpy_value = 0.0, numpy_value

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        name, inputs, outputs = func.overloadpacket.__name__, _tensors(args), _tensors(result)
        self.work += OPERATION
        if name == "lift_fresh":
            self.work += self.numpy_value * result.numel()
        elif not func.is_view:
            moved = sum(_stored(own) * own.element_size() for own in inputs + outputs)
            passes = ELIMINATION if name.endswith(FACTORISATIONS) else 1
            self.work += BYTE * moved * (FOURIER if "fft" in name else passes)
            if products := _products(name, inputs, outputs):
                self.work += PRODUCT * products * inputs[0].element_size() / 4
        return result
