"""One row a result."""

from opcorr.errors import InputError
from opcorr.evaluation.results import Result
from opcorr.evaluation.summary import summarise
from opcorr.stages.task import Task


def run(task: Task) -> None:
    left_out = [store.record for store in task.stores("results") if "left_out" in store.record]
    if not (results := task.finished("results")):
        raise InputError(f"every method is left out, as {left_out[0]['left_out']}; try surrogate")
    table = summarise(map(Result, results, task.finished("timings")), left_out)
    with task.writing_file() as path:
        table.to_csv(path, index=False, float_format="%.6g")
