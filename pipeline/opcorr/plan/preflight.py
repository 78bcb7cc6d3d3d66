"""Checks before any job starts that need to look into a file or at an operator."""

from collections.abc import Iterator

from opcorr.config.loading import section_for
from opcorr.config.registry import FITTED, METHODS
from opcorr.errors import InputError
from opcorr.plan.graph import Graph
from opcorr.plan.slices import at_key


def _accurate_norm(graph: Graph) -> float:
    from opcorr.operators.base import operator_norm
    from opcorr.stages.problem import build_pair, read_maps

    settings = graph.operators
    if settings["pair"] != "photoacoustic":
        return operator_norm(build_pair(settings, {}).accurate)
    from opcorr.operators.photoacoustic import configured_acoustics
    from opcorr.operators.uniform import exact_operator

    # A uniform medium's norm is close to any soft tissue's, and takes no time stepping.
    acoustics = configured_acoustics(settings, read_maps(settings))
    return operator_norm(exact_operator(acoustics.shape, acoustics.samples, acoustics.courant))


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
            curvature = weight * (8 / solver["delta"] if solver["regulariser"] == "huber" else 2)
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
        if base in FITTED and config.operators.pair == "downsampling":
            yield f"methods: {method} needs one data column for each image column"
        megabytes = geometry.depth * geometry.lateral**2 * geometry.samples * 4 / 2**20
        if base == "matrix" and megabytes > config.operators.matrix_limit_mb:
            yield f"methods: {method} needs {megabytes:.0f} MB, past operators.matrix_limit_mb"


def check(graph: Graph) -> None:
    if graph.operators["pair"] == "photoacoustic" and graph.operators["hashes"]:
        from opcorr.operators.photoacoustic import configured_acoustics
        from opcorr.stages.problem import read_maps

        with at_key("geometry"):
            configured_acoustics(graph.operators, read_maps(graph.operators))
    if problems := [*_unusable_methods(graph), *_unstable_steps(graph)]:
        raise InputError("\n".join(dict.fromkeys(problems)))
