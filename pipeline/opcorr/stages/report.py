"""The report page."""

from opcorr.evaluation.report import Study, render
from opcorr.evaluation.summary import read_table
from opcorr.stages.task import Task


def run(task: Task) -> None:
    study = None
    if "summary" in task.inputs:
        summary, seeds, claims = (read_table(task.path(n)) for n in ("summary", "seeds", "claims"))
        study = Study(summary, seeds, claims, task.inputs["figures"], task.path("toy"))
    scans, settings = task.inputs.get("scans", []), task.path("settings").read_text("utf-8")
    page = render(task.config.name, study, scans, task.lineage().links, settings)
    with task.writing_file() as path:
        path.write_text(page, encoding="utf-8")
