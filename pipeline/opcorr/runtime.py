"""Process-wide set-up for opcorr's own commands: allocator, threads and device."""

import ctypes
import fcntl
import os
import sys
import time
from functools import cache
from pathlib import Path
from typing import IO, TYPE_CHECKING

from opcorr.errors import InputError

if TYPE_CHECKING:
    import torch

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_held_locks: list[IO[str]] = []


def keep_freed_memory() -> None:
    """By default glibc hands each freed activation back to the kernel, and faults it in again."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 512 << 20)


def claim_gpu(count: int, folder: Path) -> int:
    """The index of a GPU that no other job holds. The kernel frees it when this process ends."""
    if count == 1:  # a scheduler has already narrowed the choice
        return 0
    folder.mkdir(parents=True, exist_ok=True)
    while True:
        for index in range(count):
            lock = (folder / f"{os.uname().nodename}-{index}.lock").open("w")
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                lock.close()
            else:
                _held_locks.append(lock)
                return index
        time.sleep(1)


@cache
def _own_gpu(count: int) -> int:
    return claim_gpu(count, Path(".snakemake/opcorr"))


def choose_device(setting: str) -> "torch.device":
    """The device for `auto`, `cpu` or `cuda`. OPCORR_DEVICE overrides the setting."""
    import torch

    torch.set_flush_denormal(True)  # decaying values would slow a CPU severalfold
    setting = os.environ.get("OPCORR_DEVICE", setting)
    if setting == "cpu" or (setting == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise InputError(f"device: {setting} is set, but torch finds no GPU here")
    torch.backends.cudnn.deterministic = True
    return torch.device("cuda", _own_gpu(torch.cuda.device_count()))
