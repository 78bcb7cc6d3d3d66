"""The slice of the config that one job gets."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from types import SimpleNamespace
from typing import Any, cast

from pydantic import BaseModel, ConfigDict
from pydantic_core import to_jsonable_python

from opcorr.config.loading import OVERRIDABLE, section_for
from opcorr.config.registry import METHODS
from opcorr.config.settings import Config, PriorFile, ScanFiles
from opcorr.errors import InputError


class Wildcards(BaseModel):
    """The blanks in a job's output pattern. Those that it lacks keep their defaults."""

    model_config = ConfigDict(extra="allow", frozen=True)

    seed: int = 0
    dataset: str = ""
    split: str = ""
    base: str = ""
    family: str = ""
    round: int = 0
    method: str = ""
    trained_on: str = ""
    tuned_on: str = ""
    scan: str = ""
    instrument: str = ""
    prior: str = ""
    shard: int = 0
    shards: int = 1

    @property
    def networks(self) -> str | None:
        """The family of networks that the job works with."""
        return METHODS[self.method].family if self.method else self.family or None


@dataclass(frozen=True)
class Contents:
    """Of the users' files that a job reads."""

    hash: str
    # Of an earlier file; they could feed two splits.
    copies: list[int] = field(default_factory=list)


def seen_by(config: Config, job: Wildcards, scans: Mapping[str, ScanFiles] | None = None) -> Config:
    """The config after the overrides for a job, with the horizons up to its round and its scan."""
    if job.scan and scans:
        return config.model_copy(update={"scans": [scans[job.scan]]})
    if job.instrument:
        entry = config.instruments[job.instrument]
        return config.model_copy(update={"instruments": {job.instrument: entry}})
    if job.prior:
        return config.model_copy(update={"priors": {job.prior: config.priors[job.prior]}})
    if not (job.method or job.family):
        solver = OVERRIDABLE["solver"](**section_for(config, "solver", job.dataset, ""))
        return config.model_copy(update={"solver": solver}) if job.dataset else config
    recursive = (
        n for n, recipe in METHODS.items() if recipe.family == job.family and recipe.recursive
    )
    method, tuned_on = job.method or next(recursive), job.tuned_on or job.dataset
    sections = {"solver": section_for(config, "solver", tuned_on, method)}
    for name in ("network", "training") if job.networks else ():
        sections[name] = section_for(config, name, job.trained_on or job.dataset, str(job.networks))
    if job.family:
        if job.round > len(horizons := sections["training"]["horizons"]):
            raise InputError(f"training.horizons has no entry for round {job.round}")
        sections["training"]["horizons"] = horizons[: job.round]
    return config.model_copy(update={k: OVERRIDABLE[k](**v) for k, v in sections.items()})


def _parts(key: str, job: Wildcards) -> list[str]:
    """Split first: the name of a data set may hold a dot."""
    return [part.format(**dict(job)) for part in key.split(".")]


def picked(config: Config, job: Wildcards, keys: Iterable[str]) -> dict[str, Any]:
    """Plain values by their dotted keys, in a fixed order. A key may hold wildcards."""
    values = {}
    for key in keys:
        value: Any = config
        for part in _parts(key, job):
            value = value[part] if isinstance(value, dict) else getattr(value, part)
        values[key] = to_jsonable_python(value, by_alias=False)
    return dict(json.loads(json.dumps(values, sort_keys=True)))


def by_last_name(values: Mapping[str, Any], job: Wildcards) -> dict[str, Any]:
    """What `picked` gave, as records hold it."""
    return job.model_dump(exclude_unset=True) | {_parts(k, job)[-1]: v for k, v in values.items()}


def partial_config(values: Mapping[str, Any], job: Wildcards) -> Config:
    """What `picked` gave, with its types. It reads like a config that has no other keys."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        *sections, name = _parts(key, job)
        reduce(lambda level, section: level.setdefault(section, {}), sections, nested)[name] = value

    def named_part(section: Any, given: Any) -> Any:
        if isinstance(section, dict):
            return {name: named_part(section[name], part) for name, part in given.items()}
        is_whole = isinstance(section, ScanFiles | PriorFile) or not isinstance(section, BaseModel)
        if is_whole or set(given) == set(type(section).model_fields):
            return section
        return SimpleNamespace(**named_part(vars(section), given))

    return cast(Config, named_part(Config.model_validate(nested), nested))
