"""The summary, averaged over seeds."""

from opcorr.evaluation.summary import over_seeds, read_table
from opcorr.stages.task import Task


def run(task: Task) -> None:
    with task.writing_file() as path:
        over_seeds(read_table(task.path("summary"))).to_csv(path, index=False, float_format="%.6g")
