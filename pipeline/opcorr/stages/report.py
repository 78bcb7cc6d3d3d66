"""The report page."""

from opcorr.config.pairs import pair_kind
from opcorr.evaluation.report import Study, render
from opcorr.evaluation.summary import read_table
from opcorr.io.schemas import Calibration
from opcorr.stages.task import Task


def run(task: Task) -> None:
    study = None
    if "summary" in task.inputs:
        summary, seeds, claims = (read_table(task.path(n)) for n in ("summary", "seeds", "claims"))
        facts = task.found("operators", Calibration)
        toy = task.path("toy") if "toy" in task.inputs else None
        ranks = len(facts.data_shape), len(facts.settings.shape)
        is_flat = not facts.complex_data and 3 not in ranks
        examples = pair_kind(facts.settings.pair).examples_caption
        study = Study(summary, seeds, claims, task.inputs["figures"], toy, not is_flat, examples)
    scans, settings = task.inputs.get("scans", []), task.path("settings").read_text("utf-8")
    page = render(task.config.name, study, scans, settings)
    with task.writing_file() as path:
        path.write_text(page, encoding="utf-8")
