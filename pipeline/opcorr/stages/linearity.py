"""Find out whether the accurate operator is linear, and how noisy."""

import logging
from functools import partial

from opcorr.errors import Unavailable
from opcorr.io.schemas import Behaviour
from opcorr.operators.bounds import Bounds
from opcorr.operators.calling import has_adjoint
from opcorr.stages.calls import images_to_call
from opcorr.stages.problem import Problem
from opcorr.stages.sources import BLOCK
from opcorr.stages.task import Task
from opcorr.training.calls import behaviour_of

log = logging.getLogger(__name__)


def run(task: Task) -> None:
    if task.dataset.media:
        raise Unavailable("a surrogate stands in for one operator, and this set has many media")
    problem, behaviour = Problem(task), Behaviour(is_linear=True)
    if task.dataset.kind == "pairs":
        behaviour = Behaviour(is_linear=None)
    elif not has_adjoint(problem.accurate):
        x = images_to_call(problem, BLOCK)
        bounds = Bounds(*problem.facts.settings.bounds or Bounds.of(x))
        behaviour = behaviour_of(partial(problem.call, may_fail=True), bounds.clamped(x), bounds)
        log.info("note: %s", behaviour.description)
    with task.writing_store({}, behaviour):
        pass
