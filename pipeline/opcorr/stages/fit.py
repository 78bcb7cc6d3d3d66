"""Fit a kernel to impulse responses of the accurate operator."""

from opcorr.operators.fitted import fit_kernel
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task


def run(task: Task) -> None:
    accurate = Problem(task).accurate
    settings = task.config.fitted
    windows = settings.windows if task.wildcards.base == "local" else 1
    with task.writing_store({"kernel": ("offset", "time", "depth")}) as store:
        store.append({"kernel": fit_kernel(accurate, settings.columns, windows)})
