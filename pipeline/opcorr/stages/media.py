"""One split of a data set's media."""

from collections.abc import Iterator

from opcorr.config.pairs import image_shape, pair_kind
from opcorr.config.registry import resolve
from opcorr.errors import InputError
from opcorr.io.schemas import MediaFacts
from opcorr.phantoms.media import Maps, MediaSource
from opcorr.phantoms.tiles import split_sources
from opcorr.stages.sources import distinct_files
from opcorr.stages.task import Task


def _media(task: Task, source: MediaSource) -> Iterator[Maps]:
    settings, job, shape = task.dataset.media, task.wildcards, image_shape(task.config)
    assert settings is not None
    count = getattr(settings, job.split)
    if source.draw and settings.path is None:
        yield from (source.draw(shape, task.rng("media", job.split, n)) for n in range(count))
        return
    first = None
    files = split_sources(distinct_files(task, str(settings.path)), job.split, job.seed)
    for file in files[:count]:
        medium = source.read(file, shape)
        own = next(iter(medium.values())).shape
        if (first := first or (file, own))[1] != own:
            raise InputError(f"{file} has shape {own}, but {first[0]} {first[1]}")
        yield medium


def run(task: Task) -> None:
    operators = task.config.operators
    source: MediaSource = resolve(str(pair_kind(operators.pair).media))
    limit = operators.matrix_limit_mb if source.has_quick_matrix else 0
    facts = MediaFacts(matrix_limit_mb=limit, ranges=source.ranges(_media(task, source)))
    first = next(_media(task, source))
    axes = {name: ("medium", *source.axes(values.ndim)) for name, values in first.items()}
    with task.writing_store(axes, facts) as store:
        store.extend({name: v[None] for name, v in maps.items()} for maps in _media(task, source))
