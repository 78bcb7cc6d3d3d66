"""Sharing a machine's GPUs among jobs, by their memory."""

import logging
import math
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

log = logging.getLogger(__name__)

SHARES = 8  # of a card. Its jobs take turns on it, so more would only wait there
CONTEXT_MB = 1000  # that CUDA and its libraries take in each process
WAIT_SECONDS = 0.2
_held: list[BaseFileLock] = []


def _free_shares(name: str, folder: Path) -> list[BaseFileLock]:
    """Locked, until they are released."""
    locks = list[BaseFileLock]()
    for share in range(SHARES):
        with suppress(Timeout):
            lock = FileLock(folder / f"{socket.gethostname()}-{name}-{share}.lock")
            locks.append(lock.acquire(blocking=False).lock)
    return locks


def claim(cards: Mapping[str, float], megabytes: float, folder: Path) -> int:
    """The index of the least busy card that has room, given the cards' memory in MB by name.

    A job that needs more than a card has takes all of one. The system frees its shares when this
    process ends.
    """
    shares = ((megabytes + CONTEXT_MB) / memory * SHARES for memory in cards.values())
    wanted, has_waited = [math.ceil(min(count, SHARES)) for count in shares], False
    while True:
        with FileLock(folder / f"{socket.gethostname()}-gpus.lock"):
            free = [_free_shares(name, folder) for name in cards]
            best = max(range(len(free)), key=lambda n: (len(free[n]) >= wanted[n], len(free[n])))
            if has_room := len(free[best]) >= wanted[best]:
                _held.extend(free[best].pop() for _ in range(wanted[best]))
            for lock in (lock for locks in free for lock in locks):
                lock.release()
        if has_room:
            return best
        if not has_waited:
            log.info("waiting for room on a GPU")
            has_waited = True
        time.sleep(WAIT_SECONDS)


@cache
def own_gpu(megabytes: float, folder: Path) -> int:
    """Cards go by their UUID: under a scheduler, each job calls its own GPU number 0."""
    import torch

    gpus = map(torch.cuda.get_device_properties, range(torch.cuda.device_count()))
    index = claim({str(gpu.uuid): gpu.total_memory / 2**20 for gpu in gpus}, megabytes, folder)
    torch.cuda.set_device(index)  # for users' operators that just say "cuda"
    return index
