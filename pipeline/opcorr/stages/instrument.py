"""One scanner's instrument, learned from one file for all the scans that name it."""

from pathlib import Path

from opcorr.reconstruction.choice import choose_setup, open_recording
from opcorr.stages.task import Task


def run(task: Task) -> None:
    entry = task.config.instruments[task.wildcards.instrument]
    options = entry.model_copy(update={"operator": "scanner"})
    recording = open_recording(Path(entry.path).expanduser(), options)
    setup = choose_setup(recording, options, task.open_device())
    assert setup.coarse
    with task.writing_file() as partial:
        setup.coarse.instrument.save(partial)
