"""Which of the paper's claims hold in this run."""

from opcorr.evaluation.claims import claims_table
from opcorr.evaluation.results import Result
from opcorr.stages.task import Task


def run(task: Task) -> None:
    table = claims_table(map(Result, task.finished("results")))
    with task.writing_file() as path:
        table.to_csv(path, index=False, float_format="%.6g")
