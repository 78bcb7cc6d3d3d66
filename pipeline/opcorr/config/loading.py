"""Merging layers of settings into one checked Config."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from opcorr.config.fields import suggestion
from opcorr.config.options import GeometryOptions, flag
from opcorr.config.pairs import image_shape, methods_used, pair_kind
from opcorr.config.registry import FAMILIES, FITTED, GENERATORS, METHODS, without_prior
from opcorr.config.settings import Config, Network, PriorFile, ScanFiles, Solver, Training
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
            problem = f"{label('.'.join(parts))}: {cause}" if parts else cause
            # A mistake that the rows of a list share is reported once.
            kind = label(".".join(part for part in parts if not part.isdecimal()))
            problems.setdefault(kind, problem)
        raise InputError("\n".join(problems.values())) from None


def checked_options(model: type[SectionType], values: Mapping[str, Any]) -> SectionType:
    """A command's options, from flags or keywords. None stands for one that was not given."""
    stated = {name: value for name, value in values.items() if value is not None}
    return validated(model, stated, lambda key: flag(key.split(".")[0]))


def _data(config: Config) -> Iterator[str]:
    named = [("datasets", name) for name in config.datasets]
    named += [("overrides", entry.dataset) for entry in config.overrides if entry.dataset]
    for transfer in config.transfer:
        named += [("transfer", transfer.dataset), ("transfer", transfer.trained_on)]
        recipe = METHODS[transfer.method]
        if not (recipe.family or recipe.aem or recipe.prior):
            yield f"transfer: {transfer.method} learns nothing from a data set"
    for key, name in named:
        if name not in config.data.sets:
            yield f"{key}: {name!r} is not in data.sets; {suggestion(name, config.data.sets)}"
    for name, dataset in config.data.sets.items():
        if (dataset.kind in GENERATORS) == (dataset.path is not None):
            need = "takes no" if dataset.path else "needs a"
            yield f"data.sets.{name}.path: a set of kind {dataset.kind} {need} path"
        if dataset.media and dataset.kind in ("measurements", "pairs"):
            yield (
                f"data.sets.{name}.media: {dataset.kind} cannot be matched with media; list "
                "measured files under scans"
            )
        if name not in config.datasets:
            continue
        shape = image_shape(config)
        if dataset.kind == "images" and len(shape) == 1:
            yield f"data.sets.{name}.kind: images are cut into 2D or 3D tiles; use arrays"
        is_square = shape[-2:] == shape[-1:] * 2
        if dataset.turn and not is_square and (dataset.kind == "arrays" or len(shape) == 1):
            yield f"data.sets.{name}.turn: images of shape {list(shape)} cannot be turned"
        for method in methods_used(config) if dataset.media else ():
            if (recipe := METHODS[method]).base in FITTED and (recipe.aem or recipe.family):
                yield f"methods: {method} would need a fit for every training medium of {name}"
            if recipe.prior:
                yield f"methods: {method} learns a prior for one medium, but {name} has many"


def _scans(config: Config) -> Iterator[str]:
    entries: dict[str, ScanFiles | PriorFile] = {f"priors.{k}": v for k, v in config.priors.items()}
    entries |= {f"scans.{index}": scan for index, scan in enumerate(config.scans)}
    for name, scan in config.instruments.items():
        entries[f"instruments.{name}"] = scan
        if scan.model or scan.backproject or scan.prior or scan.operator not in (None, "scanner"):
            yield f"instruments.{name}: an instrument is learned with the operator scanner"
    for key, entry in entries.items():
        if entry.save_instrument:
            yield f"{key}.save_instrument: list the file under instruments, which keeps it"


def conflicts(config: Config) -> Iterator[str]:
    """Each conflict, as 'key: cause'."""
    yield from pair_kind(config.operators.pair).conflicts(config)
    yield from _data(config)
    yield from _scans(config)
    if not (config.datasets or config.scans):
        yield "datasets: name at least one, or list files under scans"
    if config.seed in config.extra_seeds:
        yield f"extra_seeds: {config.seed} is already the seed"
    if config.name == "reference":
        yield "name: results/reference/ holds the published figures; choose another name"
    for index, override in enumerate(config.overrides):
        if override.method and (plain := without_prior(override.method)) != override.method:
            yield f"overrides.{index}.method: {override.method} has the settings of {plain}"
        trains = override.network or override.training
        if trains and override.method and not METHODS[override.method].family:
            yield f"overrides.{index}.method: {override.method} has no networks to train"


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


def section_for(config: Config, section: str, dataset: str, target: str) -> dict[str, Any]:
    """A section after its overrides. `target` is a method for `solver`, else a network family."""
    values = getattr(config, section).model_dump()
    for override in config.overrides:
        named = override.method
        aim = METHODS[named].family if named and section != "solver" else named
        if override.dataset in (None, dataset) and (named is None or aim == target):
            values |= getattr(override, section)
    if section != "solver" and FAMILIES[target].unaided:
        values |= UNAIDED[section]
    if section == "network" and values["architecture"] != "paper":
        values["channels"] = values["channels"] or list(FAMILIES[target].channels) or None
    return OVERRIDABLE[section].model_validate(values).model_dump(mode="json")
