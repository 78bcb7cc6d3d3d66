"""The package's rooms, as docs/development.md lists them."""

import ast
import re

from helpers import REPOSITORY

PACKAGE = REPOSITORY / "pipeline" / "opcorr"
PAGE = (REPOSITORY / "docs" / "development.md").read_text()
ROWS = [
    re.findall(r"`([\w/]+)/`", row) for row in re.findall(r"^\| (`\w[\w/]*/`.*?) \|", PAGE, re.M)
]
LEVELS = {room: level for level, rooms in enumerate(ROWS) for room in rooms}


def level_of(parts):
    return LEVELS.get("/".join(parts[:2]), LEVELS.get(parts[0], -1))


def test_each_room_imports_only_from_those_above_it():
    for source in PACKAGE.glob("*/**/*.py"):
        own = level_of(parts := source.relative_to(PACKAGE).parts)
        assert own >= 0 or parts == ("acoustics", "__init__.py"), parts
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("opcorr."):
                assert level_of(node.module.split(".")[1:]) <= own, (parts, node.module)
