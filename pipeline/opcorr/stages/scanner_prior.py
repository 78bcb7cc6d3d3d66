"""A prior for one file's scanner, learned for all the scans that name it."""

from pathlib import Path

from opcorr.io.tensor_files import save_tensors
from opcorr.reconstruction.choice import open_recording
from opcorr.scanner_priors.learning import learned_prior
from opcorr.stages.task import Task


def run(task: Task) -> None:
    entry = task.config.priors[task.wildcards.prior]
    if "instrument" in task.inputs:
        entry = entry.model_copy(update={"instrument": str(task.path("instrument"))})
    recording = open_recording(Path(entry.path).expanduser(), entry.for_the_scan)
    saved = learned_prior(recording, entry, task.open_device())[0]
    save_tensors(task.output, saved.tensors, task.record(saved.record))
