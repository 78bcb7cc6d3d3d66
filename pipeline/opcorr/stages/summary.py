"""One row a result."""

from opcorr.evaluation.results import Result
from opcorr.evaluation.summary import summarise
from opcorr.stages.task import Task


def run(task: Task) -> None:
    table = summarise(map(Result, task.stores("results"), task.stores("timings")))
    with task.writing_file() as path:
        table.to_csv(path, index=False, float_format="%.6g")
