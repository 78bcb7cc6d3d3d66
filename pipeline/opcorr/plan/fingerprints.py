"""Hashes of the code and the users' files that a job depends on."""

import ast
import hashlib
import json
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from opcorr.config.references import module_source
from opcorr.io.ownership import content_hash
from opcorr.runtime import STATE

SOURCE_ROOT = Path(__file__).parents[2]
KNOWN_HASHES = STATE / "hashes.txt"
SETTLED_NS = 5e7  # a file written more recently could change again within its time stamp

# What these hold reaches a job through its settings, so registering a method reruns nothing.
_DECLARATIONS = {
    SOURCE_ROOT / "opcorr" / name
    for name in ("__init__.py", "version.py", "config/registry.py", "config/settings.py")
}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


@cache
def _known_hashes(file: Path) -> dict[str, str]:
    """By the digest of a name and its time stamps. A line that was cut short is left out."""
    with suppress(OSError):
        return dict(re.findall(r"^(\w{20}) (\w{20})$", file.read_text("latin-1"), re.MULTILINE))
    return {}


def _remembered_hash(path: Path) -> str:
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        return digest([(str(file.relative_to(path)), _remembered_hash(file)) for file in files])
    status, known = path.stat(), _known_hashes(KNOWN_HASHES.absolute())
    key = digest([str(path.absolute()), status.st_size, status.st_mtime_ns, status.st_ctime_ns])
    if time.time_ns() < status.st_ctime_ns + SETTLED_NS:
        return content_hash(path)
    if key not in known:
        known[key] = content_hash(path)
        with suppress(OSError), KNOWN_HASHES.open("a") as file:
            print(key, known[key], file=file)
    return known[key]


def remembered_hashes(paths: Iterable[Path]) -> list[str]:
    """Of files or folders. A file is read again only if its size or time stamps have changed."""
    return list(map(_remembered_hash, paths))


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
    modules = [root.joinpath(*name) for name in _imported_names(source, root) if name]
    candidates = (file for m in modules for file in (m.with_suffix(".py"), m / "__init__.py"))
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
