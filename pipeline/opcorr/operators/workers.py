"""Calling a slow operator, on several workers at once, without letting a failure end the rest."""

import multiprocessing
import random
import sys
import time
from collections.abc import Iterator
from concurrent import futures
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from opcorr.errors import InputError, Unavailable
from opcorr.numerics import survive_forks
from opcorr.operators.base import Operator

_inherited: list[Operator] = []  # by a forked worker, as a user's function may not be picklable


class Answer(NamedTuple):
    data: np.ndarray | str  # or why there are none
    seconds: float


def answer(operator: Operator, images: Tensor) -> list[Answer]:
    """For each image. If a batch fails, its images are tried one by one."""
    began = time.perf_counter()
    try:
        data = operator.forward(images).numpy(force=True)
    except Unavailable:
        raise
    except InputError as error:
        if len(images) == 1:
            return [Answer(str(error), 0.0)]
        return [given for image in images for given in answer(operator, image[None])]
    seconds = (time.perf_counter() - began) / len(images)
    problem = "the accurate operator returned NaN or infinite values"
    return [Answer(own if np.isfinite(own).all() else problem, seconds) for own in data]


def _begin_work(operator: Operator) -> None:
    """A fork would otherwise repeat its siblings' random numbers."""
    _inherited[:] = [operator]
    random.seed()
    np.random.seed()
    torch.seed()


def _answer_in_worker(images: np.ndarray) -> list[Answer]:
    return answer(_inherited[0], torch.from_numpy(images))


def _pool(operator: Operator, workers: int) -> tuple[futures.Executor, bool]:
    """Processes where forks are safe, and otherwise threads; and whether it is the former."""
    if sys.platform != "linux" or torch.cuda.is_initialized():
        return futures.ThreadPoolExecutor(workers), False
    survive_forks()
    context = multiprocessing.get_context("fork")
    return futures.ProcessPoolExecutor(workers, context, _begin_work, (operator,)), True


def answers(
    operator: Operator, images: Tensor, groups: Iterator[list[int]], workers: int
) -> Iterator[tuple[int, Answer]]:
    """The index and the answer of each image in the groups, as soon as it is there."""
    if workers == 1:
        for group in groups:
            yield from zip(group, answer(operator, images[group]), strict=True)
        return
    pool, is_forked = _pool(operator, workers)

    def submitted(group: list[int]) -> futures.Future[list[Answer]]:
        if is_forked:
            return pool.submit(_answer_in_worker, images[group].numpy())
        return pool.submit(partial(answer, operator), images[group])

    with pool:
        running: dict[futures.Future[list[Answer]], list[int]] = {}
        try:
            while running := running | {
                submitted(g): g for g in islice(groups, workers - len(running))
            }:
                for done in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    yield from zip(running.pop(done), done.result(), strict=True)
        except futures.BrokenExecutor as error:
            raise InputError("a worker died while it ran the accurate operator") from error
