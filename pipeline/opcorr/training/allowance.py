"""The processor time that learning may spend, apart from the simulator's."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Allowance:
    """It counts only the calling thread's own work, so a busy machine does not use it up.

    Steps that are optional ask it before they start. By default it never runs out.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds, self.began = seconds, time.thread_time()

    @property
    def spent(self) -> float:
        """As a share of the whole."""
        return (time.thread_time() - self.began) / self.seconds

    def used_up(self, share: float) -> Callable[[], bool]:
        """A test for whether one more task would pass this share, if it is like the last one."""
        looks = [self.spent]

        def is_over() -> bool:
            looks.append(self.spent)
            return looks[-1] + (looks[-1] - looks[-2]) / 2 > share

        return is_over

    def another(self, share: float) -> Callable[[], bool]:
        """The same, for a share that begins now."""
        return self.used_up(self.spent + share)

    def steps(self, count: int, share: float) -> Iterator[int]:
        """`range(count)`, with gaps if all of it would take more than this share."""
        first, step = self.spent, 0
        while step < count:
            yield step
            step = max(step + 1, int(count * (self.spent - first) / share))

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = time.thread_time()
        try:
            yield
        finally:
            self.began += time.thread_time() - began
