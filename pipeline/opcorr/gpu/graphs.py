"""Replaying small steps as CUDA graphs, as launching their kernels takes longer than they run."""

import threading
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

MOST_VALUES = 2**21  # larger tensors keep a GPU busy anyway, and a graph would hold their memory
PLAIN_CALLS = 2  # these compile kernels and make plans, which a graph cannot record

Step = Callable[..., tuple[Tensor, ...]]
Work = Callable[[], tuple[Tensor, ...]]


class _Recorder:
    """All graphs of a GPU share one pool of memory, which lives as long as the latest of them."""

    def __init__(self, device: torch.device) -> None:
        self.stream, self.lock = torch.cuda.Stream(device), threading.Lock()
        self.latest: torch.cuda.CUDAGraph | None = None

    def recorded(self, work: Work) -> Work:
        """A function that does the work again, on the same tensors."""
        graph = torch.cuda.CUDAGraph()
        with self.lock, torch.cuda.stream(self.stream):
            graph.capture_begin(self.latest.pool() if self.latest else None, "thread_local")
            try:
                results = work()
            finally:
                graph.capture_end()
            self.latest = graph

        def replay() -> tuple[Tensor, ...]:
            with self.lock:  # the next graph may write over the results
                graph.replay()
                return tuple(result.clone() for result in results)

        return replay


recorder = cache(_Recorder)


def replayed(step: Step, like: Tensor) -> Step:
    """A step that is called many times, with numbers or with tensors of the same shapes.

    It is replayed if its work is on small GPU tensors `like` this. So it must not wait for the
    GPU, nor change anything but tensors.
    """
    if not like.is_cuda or like.numel() > MOST_VALUES or torch.cuda.is_current_stream_capturing():
        return step
    calls, held, replay = 0, list[Tensor](), None

    def again(*inputs: Tensor | float) -> tuple[Tensor, ...]:
        nonlocal calls, replay
        if (calls := calls + 1) <= PLAIN_CALLS:
            return step(*inputs)
        if replay is None:
            held.extend(
                v.clone() if isinstance(v, Tensor) else like.real.new_zeros(()) for v in inputs
            )
            replay = recorder(like.device).recorded(lambda: step(*held))
        for place, value in zip(held, inputs, strict=True):
            place.copy_(value) if isinstance(value, Tensor) else place.fill_(value)
        return replay()

    return again
