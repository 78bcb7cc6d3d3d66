"""Checks before any job starts that need to look into a file or at an operator."""

import math
from collections.abc import Iterator
from pathlib import Path

from opcorr.config.loading import section_for
from opcorr.config.options import ReconstructOptions
from opcorr.config.registry import FITTED, METHODS
from opcorr.config.rules import has_line
from opcorr.errors import InputError
from opcorr.plan import resources
from opcorr.plan.graph import Graph
from opcorr.plan.slices import at_key
from opcorr.runtime import device_setting


def _accurate_norm(graph: Graph) -> float:
    from opcorr.acoustics.pair import configured_acoustics, read_maps
    from opcorr.api.pairs import build_pair
    from opcorr.operators.base import operator_norm

    settings = graph.operators
    if settings["pair"] != "photoacoustic":
        return operator_norm(build_pair(settings, {}).accurate)
    return operator_norm(configured_acoustics(settings, read_maps(settings)).without_stepping())


def _unstable_steps(graph: Graph) -> Iterator[str]:
    config, norm = graph.config, None
    for dataset in config.datasets:
        for method in config.methods:
            solver = section_for(config, "solver", dataset, method)
            if solver["step_size"] is None:
                continue
            norm = norm or _accurate_norm(graph)
            weight = max(solver["lambdas"])
            if family := METHODS[method].family:
                weight = max(
                    weight, *section_for(config, "training", dataset, family)["lambda_range"]
                )
            bounds = {"huber": 8 / solver["delta"], "tikhonov": 2, "l1": 0}
            curvature = weight * bounds[solver["regulariser"]]
            limit = (4 / 3 if solver["kind"] == "accelerated" else 2) / max(norm**2, curvature)
            if solver["step_size"] >= limit:
                cause = f"|A| = {norm:.3g}" if norm**2 > curvature else f"lambda up to {weight:g}"
                yield (
                    f"solver.step_size: {solver['step_size']:g} is unstable; with {cause} it must "
                    f"be below {limit:.3g}. Set it to null for a stable one."
                )


def _unusable_methods(graph: Graph) -> Iterator[str]:
    config, geometry = graph.config, graph.config.geometry
    for method in config.methods:
        base = METHODS[method].base
        if base in FITTED and (config.operators.pair == "downsampling" or not has_line(geometry)):
            yield f"methods: {method} needs one data column for each image column"
        megabytes = math.prod(resources.sizes(config)) * 4 / 2**20
        if base == "matrix" and megabytes > config.operators.matrix_limit_mb:
            yield f"methods: {method} needs {megabytes:.0f} MB, past operators.matrix_limit_mb"


def _check_scans(graph: Graph) -> None:
    from opcorr.acoustics.files.measurements import read_recording
    from opcorr.acoustics.forward import Acoustics
    from opcorr.acoustics.scan import understand

    for scan in graph.scans.values():
        options = ReconstructOptions(**scan["options"])
        with at_key(f"scans ({scan['path']})"):
            recording = read_recording(Path(scan["path"]), options, options.config is None)
            recording.frames.select(options.frame, options.wavelength)
            if not options.model:
                understand(recording, options, Acoustics())


def check(graph: Graph) -> None:
    device_setting(graph.config.device)
    if graph.scans:
        _check_scans(graph)
    if graph.operators["pair"] == "photoacoustic" and graph.operators["hashes"]:
        from opcorr.acoustics.pair import configured_acoustics, read_maps

        with at_key("geometry"):
            configured_acoustics(graph.operators, read_maps(graph.operators))
    if problems := [*_unusable_methods(graph), *_unstable_steps(graph)]:
        raise InputError("\n".join(dict.fromkeys(problems)))
