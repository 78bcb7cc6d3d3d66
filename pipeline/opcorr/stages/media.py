"""One split of a data set's media."""

from collections.abc import Iterator

import numpy as np

from opcorr.acoustics.files.media import read_medium, read_parameter
from opcorr.acoustics.media import layered_medium, ranges_of
from opcorr.acoustics.medium import Medium
from opcorr.config.findings import MediaFacts
from opcorr.config.references import set_files
from opcorr.errors import InputError
from opcorr.phantoms.tiles import split_sources
from opcorr.stages.task import Task


def _media(task: Task) -> Iterator[dict[str, np.ndarray]]:
    settings, job, geometry = task.dataset.media, task.wildcards, task.config.geometry
    assert settings is not None
    count, shape = getattr(settings, job.split), (geometry.depth, geometry.lateral)
    if settings.path is None:
        yield from (layered_medium(shape, task.rng("media", job.split, n)) for n in range(count))
        return
    copies = task.orders.files.copies if task.orders.files else []
    files = [file for n, file in enumerate(set_files(settings.path, False)) if n not in copies]
    first = None
    for file in split_sources(files, job.split, job.seed)[:count]:
        if task.config.operators.pair != "custom":
            yield read_medium(file, shape)
            continue
        medium = read_parameter(file)
        if (first := first or (file, medium["medium"].shape))[1] != medium["medium"].shape:
            raise InputError(
                f"{file} has shape {medium['medium'].shape}, but {first[0]} {first[1]}"
            )
        yield medium


def run(task: Task) -> None:
    operators, facts = task.config.operators, MediaFacts()
    if operators.pair != "custom":
        ranges = ranges_of(Medium(**maps) for maps in _media(task))
        facts = MediaFacts(matrix_limit_mb=operators.matrix_limit_mb, ranges=ranges)
    dimensions = dict.fromkeys(("sound_speed", "density"), ("medium", "depth", "lateral"))
    if operators.pair == "custom":
        axes = next(_media(task))["medium"].ndim
        dimensions = {"medium": ("medium", *(f"axis_{axis}" for axis in range(axes)))}  # type: ignore[dict-item]
    with task.writing_store(dimensions, facts) as store:
        store.extend({name: v[None] for name, v in medium.items()} for medium in _media(task))
