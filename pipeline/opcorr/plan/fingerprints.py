"""Hashes of the code and the users' files that a job depends on."""

import ast
import hashlib
import json
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from opcorr.config.references import module_source
from opcorr.io.atomic import replacing
from opcorr.runtime import STATE

SOURCE_ROOT = Path(__file__).parents[2]
KNOWN_HASHES = STATE / "hashes.json"
SETTLED_NS = 5e7  # a file written more recently could change again within its time stamp

# What these hold reaches a job through its settings, so registering a method reruns nothing.
_DECLARATIONS = {
    SOURCE_ROOT / "opcorr" / name
    for name in ("__init__.py", "version.py", "config/registry.py", "config/settings.py")
}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def remembered_hashes(paths: Iterable[Path]) -> list[str]:
    """Of files or folders. A file is read again only if its size or time stamps have changed."""
    known, fresh = {}, {}
    with suppress(OSError, ValueError):
        known = json.loads(KNOWN_HASHES.read_bytes())

    def hash_of(path: Path) -> str:
        if path.is_dir():
            files = sorted(file for file in path.rglob("*") if file.is_file())
            return digest([(str(file.relative_to(path)), hash_of(file)) for file in files])
        status, name = path.stat(), str(path.absolute())
        stamps = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        if (entry := known.get(name, [None]))[0] != stamps:
            settled, entry = time.time_ns() > stamps[2] + SETTLED_NS, [stamps, content_hash(path)]
            fresh.update({name: entry} if settled else {})
        return str(entry[1])

    hashes = list(map(hash_of, paths))
    if fresh:
        with suppress(OSError), replacing(KNOWN_HASHES) as partial:
            partial.write_text(json.dumps(known | fresh))
    return hashes


def _imported_names(source: Path, root: Path) -> Iterator[list[str]]:
    try:
        tree = ast.parse(source.read_bytes())
    except SyntaxError:  # the job that imports it reports this, with its line
        return
    package = list(source.relative_to(root).parent.parts)
    pending: list[ast.AST] = [tree]
    for node in pending:  # statements only: ast.walk would visit every expression too
        pending += [n for n in ast.iter_child_nodes(node) if not isinstance(n, ast.expr)]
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
def code_of(*references: str | None) -> str:
    """A hash of some of opcorr's modules, or registry entries, and all of its that they import."""
    modules = [reference.partition(":")[0].split(".") for reference in references if reference]
    sources = [SOURCE_ROOT.joinpath(*module).with_suffix(".py") for module in modules]
    return digest([references, _closure_hash(sources, SOURCE_ROOT, SOURCE_ROOT)])


def user_code_hash(module: str) -> str:
    """Of a user's module and what it imports from its own folder, or its own installed package."""
    source, root = module_source(module)
    installed = root.name in ("site-packages", "dist-packages")
    return _closure_hash(
        [source], root, root / source.relative_to(root).parts[0] if installed else root
    )
