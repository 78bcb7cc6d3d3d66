"""The custom pair: the factories and the matrix files that a config names."""

import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch

from opcorr.config.pairs import PairSettings
from opcorr.config.references import is_matrix_file, module_source, split_factory
from opcorr.errors import InputError, naming
from opcorr.io.containers import choose_array, list_arrays
from opcorr.io.stacks import read_matrix
from opcorr.operators.base import Operator
from opcorr.operators.calling import blaming
from opcorr.operators.external import USUAL_BOUNDS, as_operator, data_unit, in_unit, layout_of
from opcorr.operators.factories import Factory
from opcorr.operators.pairs import Pair
from opcorr.operators.spaces import Space

OFFERED_BY = {"medium": "a data set with media", "finer": "data.finer"}


def _factory(reference: str) -> Callable[..., Any]:
    module, name = split_factory(reference)
    source, root = module_source(module)
    if str(root) not in sys.path:
        sys.path.insert(0, str(root))
    factory = getattr(import_module(source.stem if module.endswith(".py") else module), name, None)
    if not callable(factory):
        raise InputError(f"{source} has no function {name!r}")
    return factory


def _with_options(
    reference: str, settings: PairSettings, offers: Mapping[str, Any], needed: Iterable[str] = ()
) -> Callable[..., Any]:
    """The factory with the options, and with those of `offers` that it has parameters for."""
    factory = _factory(reference)
    parameters = inspect.signature(factory).parameters
    for name in set(needed) - set(parameters):
        raise InputError(f"it has no parameter `{name}`, which {OFFERED_BY[name]} needs")
    shape = {"shape": settings.shape} if "shape" in parameters else {}
    taken = {name: value for name, value in offers.items() if name in parameters}
    return partial(factory, **shape | settings.options | taken)


@lru_cache(maxsize=2)
def _matrix_file(path: Path, _stamp: int) -> Any:
    """Each medium builds the pair again."""
    return read_matrix(path)


def _operator(
    key: str, settings: PairSettings, offers: Mapping[str, Any], like: Operator | None = None
) -> Operator:
    """The accurate operator has to take all `offers`; a cheap one may ignore them."""
    reference, needed = getattr(settings, key), list(offers) if like else []
    with blaming(name := f"operators.{key} ({reference})"):
        if reference == "auto":  # the sets hold their data
            source = None
        elif not is_matrix_file(reference):
            if (source := _with_options(reference, settings, offers, needed)()) is None:
                raise InputError("it returns None")
        elif needed:
            raise InputError(f"{OFFERED_BY[needed[0]]} needs a factory, not a matrix")
        else:
            path = Path(reference).expanduser()
            source = _matrix_file(path, path.stat().st_mtime_ns)
    images = Space(settings.shape, settings.complex_images)
    bounds = settings.bounds or USUAL_BOUNDS
    return as_operator(source, images, settings.data_shape, name=name, like=like, bounds=bounds)


def numbers_of(settings: PairSettings, name: str, part: str) -> np.ndarray:
    """The `value` or the `spread` of an unknown, from the config or from the file that it names."""
    given = getattr(settings.unknowns[name], part)
    if not isinstance(given, str):
        return np.array(given, float)
    with naming(f"operators.unknowns.{name}.{part}"):
        path = Path(given).expanduser()
        entry = choose_array(path, list_arrays(path, row_labels=False), None, axes=0)
        return np.squeeze(entry.load()).astype(float)


def _with_unknowns(settings: PairSettings) -> Factory:
    stated = {n: torch.from_numpy(numbers_of(settings, n, "value")) for n in settings.unknowns}
    with blaming(name := f"operators.approximate ({settings.approximate})"):
        function = _with_options(str(settings.approximate), settings, {})
    images = Space(settings.shape, settings.complex_images)
    return Factory(function, stated, images, name, layout_of(settings.data_shape))


def custom_pair(
    settings: PairSettings, medium: Mapping[str, Any], unit: float | None = None
) -> Pair:
    factory = _with_unknowns(settings) if settings.unknowns else None
    approximate = factory.operator if factory else _operator("approximate", settings, medium)
    scale = unit or data_unit(approximate)

    def accurate(**offers: Any) -> Operator:
        return in_unit(_operator("accurate", settings, {**medium, **offers}, approximate), scale)

    return Pair(
        accurate(),
        in_unit(approximate, scale),
        data_unit=scale,
        finer=lambda factor: accurate(finer=factor),
        in_medium=lambda other: custom_pair(settings, other, scale),
        factory=factory,
    )
