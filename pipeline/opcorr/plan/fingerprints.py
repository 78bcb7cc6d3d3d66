"""Hashes of the code and the users' files that a job depends on."""

import ast
import hashlib
import json
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from opcorr.config.references import module_source

SOURCE_ROOT = Path(__file__).parents[2]

# What these hold reaches a job through its settings, so registering a method reruns nothing.
_DECLARATIONS = {
    SOURCE_ROOT / "opcorr" / name
    for name in ("__init__.py", "version.py", "config/registry.py", "config/settings.py")
}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def content_hash(path: Path) -> str:
    """Of a file, or of every file in a folder."""
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        return digest([(str(file.relative_to(path)), content_hash(file)) for file in files])
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def _imported_names(source: Path, root: Path) -> Iterator[list[str]]:
    try:
        tree = ast.parse(source.read_bytes())
    except SyntaxError:  # the job that imports it reports this, with its line
        return
    package = list(source.relative_to(root).parent.parts)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = package[: len(package) + 1 - node.level] if node.level else []
            module = parent + (node.module.split(".") if node.module else [])
            yield module
            yield from ([*module, alias.name] for alias in node.names)


@cache
def _imports(source: Path, root: Path) -> tuple[Path, ...]:
    candidates = (
        file
        for name in _imported_names(source, root)
        if name
        for file in (root.joinpath(*name).with_suffix(".py"), root.joinpath(*name, "__init__.py"))
    )
    return tuple(file for file in candidates if file.is_file() and file not in _DECLARATIONS)


def _closure_hash(sources: Iterable[Path], root: Path, within: Path) -> str:
    seen: set[Path] = set()
    pending = list(sources)
    while pending:
        source = pending.pop()
        if source not in seen and source.is_relative_to(within):
            seen.add(source)
            pending += _imports(source, root) if source.suffix == ".py" else ()
    return digest({source.relative_to(root).as_posix(): content_hash(source) for source in seen})


@cache
def code_hash(modules: tuple[str, ...]) -> str:
    """Of some of opcorr's modules and all of its modules that they import."""
    sources = [SOURCE_ROOT.joinpath(*module.split(".")).with_suffix(".py") for module in modules]
    return _closure_hash(sources, SOURCE_ROOT, SOURCE_ROOT)


def user_code_hash(module: str) -> str:
    """Of a user's module and what it imports from its own folder, or its own installed package."""
    source, root = module_source(module)
    installed = root.name in ("site-packages", "dist-packages")
    return _closure_hash(
        [source], root, root / source.relative_to(root).parts[0] if installed else root
    )
