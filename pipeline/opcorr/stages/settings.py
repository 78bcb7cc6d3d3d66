"""The settings of a run, as a config that repeats it."""

from opcorr.config.settings import Config
from opcorr.config.template import commented_yaml
from opcorr.stages.task import Task


def run(task: Task) -> None:
    with task.writing_file() as path:
        path.write_text(commented_yaml(Config(**vars(task.config))), encoding="utf-8")
