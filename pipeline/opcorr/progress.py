"""Saying now and then how far a long task has got."""

import logging
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

log = logging.getLogger(__name__)

Item = TypeVar("Item")


class Progress:
    """Logs whole lines: jobs share a terminal, so a redrawn bar would garble it."""

    def __init__(self, total: int, what: str, every_seconds: float = 15) -> None:
        self.total, self.what, self.every_seconds, self.done = total, what, every_seconds, 0
        self.began = self.reported = time.perf_counter()

    def advance(self) -> None:
        self.done += 1
        now = time.perf_counter()
        if now - self.reported >= self.every_seconds and self.done < self.total:
            left = (now - self.began) / self.done * (self.total - self.done)
            log.info("%s %d%%, about %.0f s left", self.what, 100 * self.done // self.total, left)
            self.reported = now


def progress(items: Sequence[Item], what: str) -> Iterator[Item]:
    counter = Progress(len(items), what)
    for item in items:
        yield item
        counter.advance()
