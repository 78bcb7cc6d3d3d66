"""Reading YAML the way its author meant it."""

import math
import re
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from opcorr.config.text import read_text
from opcorr.errors import InputError

MAX_VALUES = 100_000


def _size(node: yaml.Node, known: dict[int, float]) -> float:
    """The values under a node, with each alias counted whenever it is used."""
    if id(node) not in known and not isinstance(node, yaml.ScalarNode):
        known[id(node)] = math.inf  # while it is open: one that holds itself has no end
        is_mapping = isinstance(node, yaml.MappingNode)
        children = chain.from_iterable(node.value) if is_mapping else node.value
        known[id(node)] = 1 + sum(_size(child, known) for child in children)
    return known.get(id(node), 1)


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text for the settings' types to read, and refuses a repeated key.

    YAML 1.1 would turn the name `no` into False and the seed `010` into 8.
    """

    def construct_document(self, node: yaml.Node) -> Any:
        if _size(node, {}) > MAX_VALUES:
            raise InputError(
                f"with its aliases written out, it holds more than {MAX_VALUES:,} values"
            )
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        lines: dict[str, int] = {}
        for name, line in ((str(key.value), key.start_mark.line + 1) for key, _ in node.value):
            if name in lines:
                raise InputError(f"duplicate key {name!r}, on lines {lines[name]} and {line}")
            lines[name] = line
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [entry for entry in entries if entry[0].endswith((":null", ":merge"))]
    for first, entries in yaml.SafeLoader.yaml_implicit_resolvers.items()
}


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a YAML or JSON file."""
    # PyYAML refuses a tab after a value, which YAML allows.
    text = re.sub(r"(?<=\S)[ \t]+", lambda blanks: blanks[0].replace("\t", " "), read_text(path))
    try:
        content = yaml.load(text, _Loader)
    except (yaml.YAMLError, InputError, RecursionError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
        hint = "; indent with spaces, not tabs" if "'\\t'" in cause else ""
        raise InputError(f"{path}: {cause}{hint}") from error
    if content is not None and not isinstance(content, dict):
        raise InputError(f"{path}: expected lines of the form 'key: value'")
    return content or {}
