"""The report page."""

from opcorr.evaluation.report import render
from opcorr.evaluation.summary import read_table
from opcorr.stages.task import Task


def run(task: Task) -> None:
    inputs = task.inputs
    page = render(
        task.settings["name"],
        read_table(inputs["summary"]),
        read_table(inputs["seeds"]),
        {name: inputs[f"figures-{name}"] for name in task.settings["datasets"]},
        inputs["toy"],
        inputs["settings"].read_text(encoding="utf-8"),
    )
    with task.writing_file() as path:
        path.write_text(page, encoding="utf-8")
