"""The settings that opcorr borrows from its host while it computes: precision and threads."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, ClassVar

import psutil
import torch
from threadpoolctl import ThreadpoolController

from opcorr.gpu.memory import explaining_a_full_gpu

LOOK_SECONDS = 0.25  # between looks at the load, which the system counts in hundredths of a second
SLIGHT_LOAD = 0.25  # of a core; other programs may use this much before it counts as taken


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off TF32 and bfloat16 products, which put an adjoint off by 1e-3 or more."""
    backends: Any = torch.backends
    used = [backends.mkldnn.conv, backends.mkldnn.matmul]
    used += [backends.cudnn.conv, backends.cuda.matmul] if torch.cuda.is_available() else []
    with ExitStack() as undo:
        undo.callback(setattr, backends.cudnn, "deterministic", backends.cudnn.deterministic)
        backends.cudnn.deterministic = True
        # An unset level shows its parent's value. Parents go first, so that it stays unset.
        for level in (backends, backends.cudnn, *used):
            is_coarse = any(part.fp32_precision in ("tf32", "bf16") for part in used)
            if is_coarse and level.fp32_precision != "ieee":
                undo.callback(setattr, level, "fp32_precision", level.fp32_precision)
                level.fp32_precision = "ieee"
        yield


@contextmanager
def computing() -> Iterator[None]:
    """For a whole job, whose threads are set from outside."""
    with full_precision(), explaining_a_full_gpu():
        yield


def _cores_and_load() -> tuple[int, float]:
    """The cores that this process may use, and the seconds that others have computed on them."""
    times = psutil.cpu_times(percpu=True)
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(len(times))
    cores = [core for index, core in enumerate(times) if index in allowed]
    busy = sum(core.user + core.system + getattr(core, "nice", 0) for core in cores)
    return len(cores), busy - time.process_time()


class _Host:
    """The settings are the whole process's: the first caller saves them, and the last restores."""

    lock, precision, blas = threading.Lock(), ExitStack(), ExitStack()
    callers: ClassVar[list[int]] = []  # the thread of each call that is under way
    threads = 1  # torch's, as the host has set them
    limits: ClassVar[list[int]] = []  # on those, while small work is under way
    looked, (cores, load) = time.monotonic(), _cores_and_load()
    free_cores = blas_limit = cores


def share_cores() -> None:
    """Within `own_numerics`, keep no more threads than there are cores that others leave free.

    Threads spin while they wait for each other, so one that has no core holds up all the rest.
    """
    survive_forks()
    if threading.get_ident() not in _Host.callers:
        return
    with _Host.lock:
        if (seconds := time.monotonic() - _Host.looked) >= LOOK_SECONDS:
            cores, load = _cores_and_load()
            _Host.free_cores = max(1, int(cores - (load - _Host.load) / seconds + SLIGHT_LOAD))
            _Host.looked, _Host.load = _Host.looked + seconds, load
        # BLAS heeds only one thread at a time, so the earliest caller sets and lifts its limit.
        if _Host.blas_limit != _Host.free_cores and threading.get_ident() == _Host.callers[0]:
            _Host.blas.close()
            _Host.blas_limit = _Host.free_cores
            blas = ThreadpoolController().select(user_api="blas")
            if any(pool["num_threads"] > _Host.blas_limit for pool in blas.info()):
                _Host.blas.enter_context(blas.limit(limits=_Host.blas_limit))
        _set_threads(min(_Host.threads, _Host.free_cores, *_Host.limits))


def _set_threads(count: int) -> None:
    if count != torch.get_num_threads():  # setting them empties torch's cache of convolutions
        torch.set_num_threads(count)


@contextmanager
def own_numerics() -> Iterator[None]:
    """Compute in full precision, on the cores that are free. The host's settings return after."""
    with _Host.lock:
        if not _Host.callers:
            _Host.precision.enter_context(full_precision())
            _Host.threads = torch.get_num_threads()
        _Host.callers.append(threading.get_ident())
    try:
        share_cores()
        with explaining_a_full_gpu():
            yield
    finally:
        with _Host.lock:
            if threading.get_ident() == _Host.callers[0]:
                _Host.blas.close()
                _Host.blas_limit = _Host.cores
            _Host.callers.remove(threading.get_ident())
            _set_threads(_Host.threads)
            if not _Host.callers:
                _Host.precision.close()


@contextmanager
def at_most_threads(count: int | None) -> Iterator[None]:
    """Within `own_numerics`, for work so small that further threads would only wait."""
    _Host.limits.append(limit := count or _Host.threads)
    try:
        share_cores()
        yield
    finally:
        _Host.limits.remove(limit)
        share_cores()


def after_fork(act: Callable[[], object]) -> None:
    """Act in each forked child. Windows has no forks."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=act)


@cache
def survive_forks() -> None:
    """torch's threads are gone in a forked child, which would wait for them for ever."""

    def keep_to_one_thread() -> None:
        _Host.lock, _Host.threads = threading.Lock(), 1
        torch.set_num_threads(1)

    after_fork(keep_to_one_thread)
