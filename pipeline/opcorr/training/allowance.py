"""The work that learning may do, apart from the simulator's."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from opcorr.training.work import Tally


@dataclass
class Allowance:
    """The steps of fits and of searches are charged to it, and optional ones ask it first.

    Work is counted and not timed, so the same seed gives the same model on a slow or busy machine.
    By default it never runs out.
    """

    work: float = math.inf  # in the unit of a `Tally`
    numpy_value: float = 0.0  # as for a `Tally`
    spent: float = 0.0  # as a share of the whole

    def share_of(self, step: Callable[[], object]) -> float:
        """What a step costs. It is taken twice, as the first time may fill caches."""
        if self.work == math.inf:
            return 0.0
        step()
        with (tally := Tally(self.numpy_value)):
            step()
        return tally.work / self.work

    def charge(self, share: float) -> None:
        self.spent += share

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

    def granted(self, count: int, step: Callable[[], object], share: float) -> int:
        """How many of `count` such steps fit in this share. They are charged at once."""
        if each := self.share_of(step):
            count = min(count, math.ceil(share / each))
        self.charge(count * each)
        return count
