"""What the CPU kernels share: how they are compiled, and their threads."""

from collections.abc import Callable
from typing import Any

import numba
import torch


def entry(**options: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile a kernel that Python calls."""

    def compiled(function: Callable[..., None]) -> Callable[..., None]:
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:  # no folder to cache in
            return numba.njit(function, **options)

    return compiled


def inner(**options: Any) -> Any:
    """Compile a function that only kernels call. Leaving its wrappers out saves compile time."""
    lean = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.jit(error_model="numpy", **lean, **options)  # type: ignore[call-overload]


def use_torch_threads() -> int:
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    numba.set_num_threads(threads)
    if torch.get_num_threads() != wanted:  # numba's start resets the OpenMP count that they share
        torch.set_num_threads(wanted)
    return int(threads)
