"""What the CPU kernels share: how they are compiled, and their threads."""

import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import torch

from opcorr.numerics import after_fork

Kernel = Callable[..., None]
_HERE = Path(__file__).parent
_SOURCES = [_HERE / "compiling.py", _HERE / "lanes.py", *sorted(_HERE.glob("*_kernels.py"))]
# numba's cache notices an edit only in a kernel's own file, so this goes into each name.
_DIGEST = hashlib.sha256(b"".join(file.read_bytes() for file in _SOURCES)).hexdigest()[:12]


class _Threads:
    """numba's threads do not survive a fork, and some builds abort if two callers share them."""

    lock, are_lost = threading.Lock(), False

    @classmethod
    def after_fork(cls) -> None:
        cls.lock = threading.Lock()
        with suppress(ValueError):  # they have not been started
            cls.are_lost = bool(numba.threading_layer())


after_fork(_Threads.after_fork)


def _compiled(function: Any, variant: str, **options: Any) -> Kernel:
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{variant}_{_DIGEST}"
    try:
        return numba.njit(named, cache=True, **options)
    except RuntimeError:  # no folder to cache in
        return numba.njit(named, **options)


def entry(parallel: bool = False, **options: Any) -> Callable[[Kernel], Kernel]:
    """Compile a kernel that Python calls. A parallel one takes as many threads as torch does."""

    def compiled(function: Kernel) -> Kernel:
        serial = _compiled(function, "serial", **options)
        if not parallel:
            return serial
        threaded = _compiled(function, "threaded", parallel=True, **options)

        def run(*arguments: Any) -> None:
            if _Threads.are_lost:
                return serial(*arguments)
            with _Threads.lock:
                wanted = torch.get_num_threads()
                numba.set_num_threads(thread_count())
                if torch.get_num_threads() != wanted:  # numba's start resets the count they share
                    torch.set_num_threads(wanted)
                return threaded(*arguments)

        return run

    return compiled


def inner(**options: Any) -> Any:
    """Compile a function that only kernels call. Leaving its wrappers out saves compile time."""
    lean = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.jit(error_model="numpy", **lean, **options)  # type: ignore[call-overload]


def thread_count() -> int:
    return int(min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
