"""Checks that span several settings."""

from collections.abc import Iterator

from opcorr.config.registry import FITTED, GENERATORS, METHODS
from opcorr.config.settings import Config, Geometry
from opcorr.config.values import suggestion, unit_problem

MAX_BLOCK_ENTRIES = 2**28  # 1 GB of float32
MAX_COURANT = 8.0


def courant_problem(courant: float) -> str | None:
    if 0.005 <= courant <= MAX_COURANT:
        return None
    return (
        f"sound travels {courant:.3g} pixels between samples, outside 0.005 to "
        f"{MAX_COURANT:g}; check the units of dx, dt and the sound speed"
    )


def grid_problem(depth: int, lateral: int, samples: int, courant: float) -> str | None:
    """Why no block operator can be built for a grid, if none can."""
    if problem := courant_problem(courant):
        return problem
    entries = (lateral + samples * courant) / 2 * samples * depth
    if entries > MAX_BLOCK_ENTRIES:
        return (
            f"{depth} x {lateral} pixels and {samples} samples need a {entries * 4e-9:.1f} GB "
            f"operator, past the limit of {MAX_BLOCK_ENTRIES * 4e-9:.1f} GB"
        )
    return None


def is_uniform(geometry: Geometry) -> bool:
    values = (geometry.sound_speed, geometry.density)
    return geometry.medium == "given" and not any(isinstance(value, str) for value in values)


def has_line(geometry: Geometry) -> bool:
    """Whether the detectors are the pixels of row 0."""
    return geometry.arc is None and geometry.detectors is None


def _geometry(geometry: Geometry) -> Iterator[str]:
    for quantity in ("dx", "dt", "sound_speed", "density"):
        value = getattr(geometry, quantity)
        if isinstance(value, float) and (problem := unit_problem(quantity, value)):
            yield f"geometry.{quantity}: {problem}"
            return
        if isinstance(value, str) and geometry.medium != "given":
            yield f"geometry.{quantity}: a map needs geometry.medium: given"
    speed = geometry.sound_speed if isinstance(geometry.sound_speed, float) else 1500.0
    courant = speed * geometry.dt / geometry.dx if geometry.dt else 1.0
    if geometry.arc and geometry.detectors:
        yield "geometry.arc: give this or geometry.detectors, not both"
    if has_line(geometry) and any(geometry.centre):
        yield "geometry.centre: this needs geometry.arc or geometry.detectors"
    problem = courant_problem(courant)
    if has_line(geometry):
        problem = grid_problem(geometry.depth, geometry.lateral, geometry.samples, courant)
    if problem:
        yield f"geometry.{'dt' if geometry.dt else 'samples'}: {problem}"


def _operators(config: Config) -> Iterator[str]:
    operators = config.operators
    if operators.pair == "custom":
        for key in ("accurate", "approximate"):
            if getattr(operators, key) in (None, "auto"):
                yield f"operators.{key}: a custom pair needs module:factory or a matrix file here"
        return
    for key in ("approximate", "data_shape", "options"):
        value = getattr(operators, key)
        if value and (operators.pair, value) != ("photoacoustic", "travel_time"):
            yield f"operators.{key}: this needs operators.pair: custom"
    if operators.accurate not in ("auto", "block", "stepper"):
        yield "operators.accurate: choose auto, block or stepper, or set operators.pair: custom"
    if operators.pair == "downsampling" and config.geometry.lateral % 2:
        yield "geometry.lateral: the downsampling pair needs an even number of columns"
    if operators.pair == "photoacoustic":
        yield from _geometry(config.geometry)
        if operators.accurate == "block" and not is_uniform(config.geometry):
            yield "operators.accurate: block is exact only in a uniform medium; use stepper"
        if operators.accurate == "block" and not has_line(config.geometry):
            yield "operators.accurate: block needs a line of detectors on row 0; use stepper"


def _data(config: Config) -> Iterator[str]:
    named = [("datasets", name) for name in config.datasets]
    named += [("overrides", entry.dataset) for entry in config.overrides if entry.dataset]
    for transfer in config.transfer:
        named += [("transfer", transfer.dataset), ("transfer", transfer.trained_on)]
        recipe = METHODS[transfer.method]
        if not (recipe.family or recipe.aem):
            yield f"transfer: {transfer.method} learns nothing from a data set"
    for key, name in named:
        if name not in config.data.sets:
            yield f"{key}: {name!r} is not in data.sets; {suggestion(name, config.data.sets)}"
    for name, dataset in config.data.sets.items():
        if (dataset.kind in GENERATORS) == (dataset.path is not None):
            need = "takes no" if dataset.path else "needs a"
            yield f"data.sets.{name}.path: a set of kind {dataset.kind} {need} path"


def _media(config: Config) -> Iterator[str]:
    pair, methods = config.operators.pair, {*config.methods, *(t.method for t in config.transfer)}
    if pair == "downsampling" and config.data.finer > 1:
        yield "data.finer: the downsampling pair has no finer grid"
    for name in sorted(methods):
        if METHODS[name].base == "travel_time" and pair != "photoacoustic":
            yield f"methods: {name} needs operators.pair: photoacoustic"
        if METHODS[name].family == "medium" and not has_line(config.geometry):
            yield f"methods: {name} needs a line of detectors on row 0"
    for name, dataset in config.data.sets.items():
        key = f"data.sets.{name}.media"
        if dataset.media is None:
            continue
        if dataset.kind == "measurements":
            yield f"{key}: measurements cannot be matched with media; list them under scans"
        if pair == "downsampling" or (pair == "custom" and dataset.media.path is None):
            yield f"{key}: this needs the photoacoustic pair, or a custom one and a path"
        if config.operators.accurate == "block":
            yield f"{key}: operators.accurate: block is exact only in a uniform medium; use auto"
        for method in sorted(methods) if name in config.datasets else ():
            if (recipe := METHODS[method]).base in FITTED and (recipe.aem or recipe.family):
                yield f"methods: {method} would need a fit for every training medium of {name}"


def conflicts(config: Config) -> Iterator[str]:
    """Each conflict, as 'key: cause'."""
    yield from _operators(config)
    yield from _data(config)
    yield from _media(config)
    if not (config.datasets or config.scans):
        yield "datasets: name at least one, or list files under scans"
    if config.seed in config.extra_seeds:
        yield f"extra_seeds: {config.seed} is already the seed"
    if config.name == "reference":
        yield "name: results/reference/ holds the published figures; choose another name"
    for index, override in enumerate(config.overrides):
        trains = override.network or override.training
        if trains and override.method and not METHODS[override.method].family:
            yield f"overrides.{index}.method: {override.method} has no networks to train"
