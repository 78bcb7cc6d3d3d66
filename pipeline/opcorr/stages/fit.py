"""Fit a kernel to impulse responses of the accurate operator."""

from opcorr.errors import InputError
from opcorr.operators.fitted import fit_kernel
from opcorr.stages.problem import Problem
from opcorr.stages.task import Task


def run(task: Task) -> None:
    accurate = Problem(task).accurate
    if accurate.image_shape[1] != accurate.data_shape[1]:
        raise InputError(
            "methods: the fitted methods need one data column for each image column, but images "
            f"are {accurate.image_shape} and data are {accurate.data_shape}"
        )
    settings = task.config.fitted
    windows = settings.windows if task.wildcards.base == "local" else 1
    with task.writing_store({"kernel": ("offset", "time", "depth")}) as store:
        store.append({"kernel": fit_kernel(accurate, settings.columns, windows)})
