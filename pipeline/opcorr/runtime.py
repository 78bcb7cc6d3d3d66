"""Process-wide matters: allocator, signals, device and progress."""

import ctypes
import gc
import logging
import os
import re
import signal
import stat
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TypeVar

from opcorr.errors import InputError

if TYPE_CHECKING:
    import torch

log = logging.getLogger(__name__)
progress_log = logging.getLogger("opcorr.progress")

STATE = Path(".snakemake", "opcorr")  # logs, locks and caches that are safe to delete
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """By default glibc hands each freed activation back to the kernel, and faults it in again."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 512 << 20)


def exit_with(main: Callable[[], int]) -> NoReturn:
    """Searching torch's half a million objects for cycles would add a second to a process."""
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def describe_device(device: "torch.device") -> str:
    import torch

    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else "cpu"


def device_setting(setting: str) -> str:
    """`auto`, `cpu`, `cuda` or `cuda:N`. OPCORR_DEVICE overrides all but the last."""
    name, source = str(setting), "device"
    if ":" not in name and os.environ.get("OPCORR_DEVICE", "").strip():
        name, source = os.environ["OPCORR_DEVICE"], "OPCORR_DEVICE"
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name.strip().lower()):
        raise InputError(f"{source} is {name!r}; choose auto, cpu or cuda")
    return name.strip().lower()


def on_hang_up(act: Callable[[], object]) -> None:
    """When the terminal closes, act once. It can no longer be written to."""

    def hung_up(*_: object) -> None:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        for stream in (1, 2):
            if stat.S_ISCHR(os.fstat(stream).st_mode):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        act()

    # Windows has no such signal, and nohup has it ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        with suppress(ValueError):  # only the main thread may
            signal.signal(signal.SIGHUP, hung_up)


def interrupt() -> NoReturn:
    raise KeyboardInterrupt


def choose_device(setting: str, claim: Callable[[], int] | None = None) -> "torch.device":
    """`claim` picks the GPU, before anything is put on one."""
    import torch

    setting = device_setting(setting)
    if setting == "cpu" or (setting == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise InputError(f"device: {setting} is set, but torch finds no GPU here")
    device = (
        torch.device("cuda", claim()) if claim else torch.device(setting.replace("auto", "cuda"))
    )
    try:  # a build of torch can see a GPU that it has no kernels for
        with warnings.catch_warnings(action="ignore"):
            (torch.ones(2, device=device) * 2).sum().item()
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0]
        problem = f"this build of torch cannot compute on the GPU ({cause})"
        if setting != "auto":
            raise InputError(f"device: {setting} is set, but {problem}") from error
        log.warning("%s, so the CPU is used", problem)
        return torch.device("cpu")
    return device


Item = TypeVar("Item")


class Progress:
    """Logs whole lines: jobs share a terminal, so a redrawn bar would garble it."""

    def __init__(self, total: int, what: str, every_seconds: float = 15) -> None:
        self.total, self.what, self.every_seconds, self.done = total, what, every_seconds, 0
        self.first_done = self.reported = time.perf_counter()

    def advance(self) -> None:
        self.done += 1
        now = time.perf_counter()
        if self.done == 1:  # the first item often holds the set-up, so it says nothing of the pace
            self.first_done = now
        elif now - self.reported >= self.every_seconds and self.done < self.total:
            left = (now - self.first_done) / (self.done - 1) * (self.total - self.done)
            progress_log.info(
                "%s %d%%, about %.0f s left", self.what, 100 * self.done // self.total, left
            )
            self.reported = now


@contextmanager
def showing_progress() -> Iterator[None]:
    """On standard error, unless the program has set up logging of its own."""
    if progress_log.hasHandlers() or logging.getLogger("opcorr").level > logging.INFO:
        yield
        return
    handler, level = logging.StreamHandler(), progress_log.level
    progress_log.addHandler(handler)
    progress_log.setLevel(logging.INFO)
    try:
        yield
    finally:
        progress_log.removeHandler(handler)
        progress_log.setLevel(level)


def progress(items: Sequence[Item], what: str) -> Iterator[Item]:
    counter = Progress(len(items), what)
    for item in items:
        yield item
        counter.advance()


@contextmanager
def quietly() -> Iterator[None]:
    """For trials, whose notes and warnings are not the user's."""
    package = logging.getLogger("opcorr")
    level = package.level
    package.setLevel(logging.ERROR)
    try:
        yield
    finally:
        package.setLevel(level)
