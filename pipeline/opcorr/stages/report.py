"""The report page."""

from opcorr.evaluation.report import render, study
from opcorr.evaluation.summary import read_table
from opcorr.stages.task import Task


def run(task: Task) -> None:
    inputs = task.inputs
    parts = {}
    if datasets := task.settings["datasets"]:
        tables = read_table(inputs["summary"]), read_table(inputs["seeds"])
        parts = study(
            *tables, {name: inputs[f"figures-{name}"] for name in datasets}, inputs["toy"]
        )
    scans = [inputs[name] for name in task.named("scan-")]
    page = render(
        task.settings["name"], parts, scans, inputs["settings"].read_text(encoding="utf-8")
    )
    with task.writing_file() as path:
        path.write_text(page, encoding="utf-8")
