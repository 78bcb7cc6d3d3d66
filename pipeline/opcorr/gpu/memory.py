"""What happens when a GPU's memory runs out."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import torch

from opcorr.errors import InputError

log = logging.getLogger(__name__)

Result = TypeVar("Result")


def in_parts(work: Callable[[slice], Result], count: int, first: int = 0) -> list[Result]:
    """The work on some frames at once, or on halves of them if the GPU has no room for that."""
    if count == 1:
        return [work(slice(first, first + 1))]
    with suppress(torch.OutOfMemoryError):  # its traceback holds the memory until it is left
        return [work(slice(first, first + count))]
    log.info("note: the GPU has no room for %d frames at once, so it takes fewer", count)
    half = count // 2
    return in_parts(work, half, first) + in_parts(work, count - half, first + half)


@contextmanager
def explaining_a_full_gpu() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        free, total = (size / 1e9 for size in torch.cuda.mem_get_info())
        own = torch.cuda.memory_reserved() / 1e9
        raise InputError(
            f"the GPU ran out of memory: of its {total:.1f} GB, opcorr holds {own:.1f} and "
            f"{free:.1f} are free. Use a smaller image or batch, a larger GPU, or the device cpu"
        ) from error
