"""One measured file: its image, and its first frame with a signal beside delay-and-sum's."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from opcorr.api.reconstruction import reconstruct
from opcorr.config.options import METHOD_KEYS
from opcorr.evaluation import figures
from opcorr.io.containers import list_arrays
from opcorr.io.drawing import Display, draw_volumes
from opcorr.reconstruction.choice import open_recording
from opcorr.stages.task import Task

LEAVE_OUT = 4
SPEED_MAPS = ("sound_speed", "sound_speed_determined")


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


def _volumes(
    panels: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]],
    elevation: np.ndarray,
    display: Display,
) -> Figure:
    """Each on its own scale. Delay-and-sum is left out if it lies on other voxels."""
    first, depth, lateral = next(iter(panels.values()))
    shown = {Path(name).stem: v for name, (v, *_) in panels.items() if v.shape == first.shape}
    volumes = np.array([v.clip(min=0) / (np.abs(v).max() or 1.0) for v in shown.values()])
    coordinates = {"depth": depth, "elevation": elevation, "lateral": lateral}
    return draw_volumes(volumes, coordinates, list(shown), display, "of each row's peak")


def run(task: Task) -> None:
    options = task.config.scans[0].model_dump()
    path = options.pop("path")
    options |= {key: str(task.path(key)) for key in ("instrument", "prior") if task.inputs.get(key)}
    device = str(task.open_device())
    frames = open_recording(Path(path), task.config.scans[0]).frames
    shot = frames.with_signal[0]
    trial: dict[str, Any] = options | {"frame": shot.frame, "wavelength": shot.wavelength}
    with task.writing_file() as folder:
        output = folder / "image.npz"
        with _messages(passed_on=True) as notes:
            result = reconstruct(path, output, device=device, keep_image=False, **options)
        stored, display = list_arrays(output)["image"], result.settings["picture"]
        stack = stored.shape[: len(frames.stack_axes)]
        place = [slice(n, n + 1) for n in np.unravel_index(frames.shots.index(shot), stack)]
        rest = [slice(None)] * (len(stored.shape) - len(stack))
        first = replace(stored, may_be_complex=True).load((*place, *rest))[(0,) * len(stack)]
        panels = {result.method: (first, result.depth, result.lateral)}
        maps = {name: v for name in SPEED_MAPS if (v := getattr(result, name)) is not None}
        with _messages(passed_on=False):
            if not (options.get("config") or options.get("backproject")):
                plain = {key: value for key, value in trial.items() if key not in METHOD_KEYS}
                if maps:
                    plain |= {"sound_speed": output, "water_speed": None}
                baseline = reconstruct(path, device=device, backproject=True, **plain)
                panels["delay-and-sum"] = (baseline.image, baseline.depth, baseline.lateral)
            if not (options.get("model") or options.get("leave_out")):
                result = reconstruct(path, device=device, leave_out=LEAVE_OUT, **trial)
        if options.get("config"):
            drawn = figures.gallery([{"image": first}])
        elif result.elevation is not None:
            drawn = _volumes(panels, result.elevation, Display(**display))
        else:
            drawn = figures.scan_images(panels, Display(**display), maps)
        figures.save(drawn, folder / "picture.png")
        findings = {
            "file": path,
            "notes": notes.getvalue(),
            "left_out_error": result.left_out_error,
            "backprojection_error": result.backprojection_error,
        }
        (folder / "findings.json").write_text(json.dumps(findings, indent=1), encoding="utf-8")
