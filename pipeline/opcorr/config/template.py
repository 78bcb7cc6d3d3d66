"""A commented config file, written from the settings' own descriptions."""

from collections.abc import Iterator
from typing import Any

import yaml
from pydantic import BaseModel

from opcorr.config.settings import Config, DataSet

HEADER = """\
# opcorr settings. Delete a key to get its default. Lengths are in m, times in s.
# After an edit, the next run repeats only the jobs that the edit affects.
"""


def _inline(value: Any) -> str:
    text = yaml.safe_dump([value], default_flow_style=True, width=10**6, sort_keys=False)
    return text.strip()[1:-1]


def _data_sets(sets: dict[str, DataSet], indent: str) -> Iterator[str]:
    for name, dataset in sets.items():
        shown = {"kind", "train", "validation", "test", *dataset.model_dump(exclude_defaults=True)}
        yield f"{indent}{_inline(name)}: {_inline(dataset.model_dump(mode='json', include=shown))}"
    yield f"{indent}# Keys of a set, with their defaults:"
    for name, field in DataSet.model_fields.items():
        yield f"{indent}#   {name} ({_inline(field.default)}). {field.description}"


def _lines(section: BaseModel, indent: str = "") -> Iterator[str]:
    plain = section.model_dump(mode="json")
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        comment, key = f"{indent}# {field.description}", f"{indent}{name}:"
        if isinstance(value, BaseModel):
            yield from ("", comment, key, *_lines(value, indent + "  "))
        elif name == "sets":
            yield from (comment, key, *_data_sets(value, indent + "  "))
        else:
            yield from (comment, f"{key} {_inline(plain[name])}")


def commented_yaml(config: Config) -> str:
    return HEADER + "\n" + "\n".join(_lines(config)) + "\n"
