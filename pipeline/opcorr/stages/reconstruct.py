"""One measured file: its image, and its first frame beside delay-and-sum's."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from io import StringIO
from typing import Any

from opcorr.api.reconstruction import reconstruct
from opcorr.config.options import METHOD_KEYS
from opcorr.evaluation import figures
from opcorr.io.stacks import read_stack
from opcorr.stages.task import Task

LEAVE_OUT = 4


@contextmanager
def _messages(passed_on: bool) -> Iterator[StringIO]:
    """What opcorr logs meanwhile, apart from progress."""
    log, text = logging.getLogger("opcorr"), StringIO()
    handler, before = logging.StreamHandler(text), (log.level, log.propagate)
    handler.addFilter(lambda record: record.name != "opcorr.progress")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = passed_on
    try:
        yield text
    finally:
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]


def run(task: Task) -> None:
    options = task.config.scans[0].model_dump()
    path = options.pop("path")
    device = str(task.open_device())
    first_frame = options.get("frame", "0").replace("-", ",").split(",")[0]
    trial: dict[str, Any] = options | {"frame": first_frame, "device": device}
    with task.writing_file() as folder:
        with _messages(passed_on=True) as notes:
            result = reconstruct(
                path, folder / "image.npz", device=device, keep_image=False, **options
            )
        shape = result.image.shape[1:]
        first = read_stack(folder / "image.npz", shape, "image", most=1)[0]
        panels = {result.method: (first, result.depth, result.lateral)}
        with _messages(passed_on=False):
            if not (options.get("config") or options.get("backproject")):
                plain = {key: value for key, value in trial.items() if key not in METHOD_KEYS}
                baseline = reconstruct(path, backproject=True, **plain)
                panels["delay-and-sum"] = (baseline.image, baseline.depth, baseline.lateral)
            if not (options.get("model") or options.get("leave_out")):
                result = reconstruct(path, leave_out=LEAVE_OUT, **trial)
        drawn = (
            figures.gallery([{"image": first}])
            if options.get("config")
            else figures.scan_images(panels)
        )
        figures.save(drawn, folder / "picture.png")
        findings = {
            "file": path,
            "notes": notes.getvalue(),
            "left_out_error": result.left_out_error,
            "backprojection_error": result.backprojection_error,
        }
        (folder / "findings.json").write_text(json.dumps(findings, indent=1), encoding="utf-8")
