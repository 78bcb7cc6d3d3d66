"""Merging layers of settings into one checked Config."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from opcorr.config.options import GeometryOptions, flag
from opcorr.config.registry import FAMILIES, METHODS
from opcorr.config.rules import conflicts
from opcorr.config.settings import Config, Network, Override, Solver, Training
from opcorr.config.values import suggestion
from opcorr.errors import InputError

SectionType = TypeVar("SectionType", bound=BaseModel)
OVERRIDABLE: dict[str, type[BaseModel]] = {
    "network": Network,
    "training": Training,
    "solver": Solver,
}
UNAIDED: dict[str, dict[str, Any]] = {
    "network": {"band_limit": False},
    "training": {"accurate_trajectories": 0, "max_drift": None, "relative_loss": False},
}


def merge(base: Mapping[str, Any], layer: Mapping[str, Any]) -> dict[str, Any]:
    """Mappings merge key by key and anything else is replaced, as in Snakemake."""
    merged = dict(base)
    for key, value in layer.items():
        below = merged.get(str(key))
        if isinstance(value, Mapping):
            merged[str(key)] = merge(below if isinstance(below, Mapping) else {}, value)
        elif value is not None or not isinstance(below, Mapping):  # a heading with nothing under it
            merged[str(key)] = value
    return merged


def _with_nulls(value: Any) -> Any:
    """Nested `--config` values arrive as text."""
    if isinstance(value, Mapping):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_nulls(item) for item in value]
    return None if value in ("null", "None", "~") else value


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def all_keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        yield prefix + name
        if isinstance(field.default, BaseModel):
            yield from all_keys(type(field.default), f"{prefix}{name}.")


def _unknown_key(model: type[BaseModel], location: tuple[int | str, ...]) -> str:
    for part in location[:-1]:
        if part in model.model_fields:
            model = next(_models_in(model.model_fields[str(part)].annotation), model)
    key = str(location[-1])
    elsewhere = [name for name in all_keys(Config) if name.endswith(f".{key}") or name == key]
    if elsewhere and not issubclass(model, GeometryOptions):
        return f"unknown key; did you mean {elsewhere[0]!r}, nested under its own heading?"
    return f"unknown key; {suggestion(key, model.model_fields)}"


def validated(
    model: type[SectionType], values: Mapping[str, Any], label: Callable[[str], str] = str
) -> SectionType:
    """The values as a model. Each problem is reported under the `label` of its key."""
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        problems: dict[str, str] = {}
        for error in failure.errors():
            parts = [str(part) for part in error["loc"] if "[" not in str(part) and part != "bool"]
            if error["type"] == "extra_forbidden":
                cause = _unknown_key(model, error["loc"])
            elif error["type"] == "value_error":
                cause = str(error["ctx"]["error"])
            else:
                cause = f"{error['msg'][0].lower()}{error['msg'][1:]}; got {error['input']!r:.60}"
            problems.setdefault(f"{label('.'.join(parts))}: " if parts else "", cause)
        raise InputError("\n".join(key + why for key, why in problems.items())) from None


def checked_options(model: type[SectionType], values: Mapping[str, Any]) -> SectionType:
    """A command's options, from flags or keywords. None stands for one that was not given."""
    stated = {name: value for name, value in values.items() if value is not None}
    return validated(model, stated, lambda key: flag(key.split(".")[0]))


def load_config(*layers: Mapping[str, Any]) -> Config:
    """The defaults, changed by each layer in turn."""
    values = Config().model_dump()
    for layer in layers:
        values = merge(values, _with_nulls(layer))
    config = validated(Config, values)
    for index, override in enumerate(config.overrides):
        for name, model in OVERRIDABLE.items():
            validated(model, getattr(override, name), f"overrides.{index}.{name}.{{}}".format)
    if problems := list(conflicts(config)):
        raise InputError("\n".join(problems))
    return config


def _applies(override: Override, section: str, dataset: str, target: str) -> bool:
    if override.dataset not in (None, dataset):
        return False
    if override.method is None:
        return True
    if section == "solver":
        return override.method == target
    return METHODS[override.method].family == target


def section_for(config: Config, section: str, dataset: str, target: str) -> dict[str, Any]:
    """A section after its overrides. `target` is a method for `solver`, else a network family."""
    values = getattr(config, section).model_dump()
    for override in config.overrides:
        if _applies(override, section, dataset, target):
            values |= getattr(override, section)
    if section != "solver" and FAMILIES[target].unaided:
        values |= UNAIDED[section]
    if section == "network" and values["architecture"] != "paper":
        values["channels"] = values["channels"] or list(FAMILIES[target].channels) or None
    return OVERRIDABLE[section].model_validate(values).model_dump(mode="json")
