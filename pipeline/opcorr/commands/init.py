"""`opcorr init`."""

import re
from argparse import Namespace
from typing import Any

import numpy as np

from opcorr.config.loading import load_config
from opcorr.config.template import commented_yaml
from opcorr.errors import InputError
from opcorr.io.atomic import replacing

METHOD = "conditioned_recursive"


def _like(arguments: Namespace) -> dict[str, Any]:
    """Settings that train a correction on vessel phantoms in a file's geometry."""
    from opcorr.commands.flags import map_files, overrides
    from opcorr.io.geometry import grid_for, understand
    from opcorr.io.measurements import MEDIUM_KEYS, read_recording
    from opcorr.operators.photoacoustic import Acoustics

    recording = read_recording(arguments.like, arguments.variable, arguments.axes)
    scan = understand(recording, overrides(arguments), Acoustics())
    print(scan.describe())
    grid = grid_for(scan, finest_courant=1.0)
    geometry: dict[str, Any] = {
        "depth": grid.shape[0],
        "lateral": grid.shape[1],
        "samples": grid.samples,
    }
    geometry |= {"dx": float(f"{grid.dx:.10g}"), "dt": float(f"{grid.interval:.10g}")}
    for name in MEDIUM_KEYS:
        value = getattr(grid, name)
        source = map_files(arguments).get(name, arguments.like)
        geometry[name] = str(source.resolve()) if np.ndim(value) else float(value)
    return {
        "name": re.sub(r"[^A-Za-z0-9]+", "_", f"like_{arguments.like.stem}")[:64],
        "datasets": ["vessels"],
        "methods": ["accurate", "uncorrected", METHOD],
        "geometry": geometry,
        "data": {"sets": {"vessels": {"train": 512, "validation": 16, "test": 16}}},
        "network": {"channels": [32]},
        "training": {
            "initial_steps": 300,
            "steps": 250,
            "trajectories": 64,
            "accurate_trajectories": 0,
            "max_drift": None,
            "iterates": 12,
            "lambda_range": [2e-4, 2e-3],
        },
    }


def run(arguments: Namespace) -> None:
    if arguments.output.exists():
        raise InputError(f"{arguments.output} exists; move it, or choose another name with -o")
    config = load_config(_like(arguments) if arguments.like else {})
    with replacing(arguments.output) as partial:
        partial.write_text(commented_yaml(config), encoding="utf-8")
    elsewhere = f" --configfile {arguments.output}" * (str(arguments.output) != "config.yaml")
    print(f"wrote {arguments.output}; run it with: opcorr run --cores all{elsewhere}")
    if arguments.like:
        print(f"then use: --model results/{config.name}/models/vessels/{METHOD}.safetensors")
