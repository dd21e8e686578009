"""Imports run one way, down the map in docs/code.md."""

import ast
from pathlib import Path

import jfde

ROOT = Path(jfde.__file__).parent
# Folders on one level may not import each other.
LEVELS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"public"},
    {"fitting", "stability"},
    {"analysis"},
    {"solving"},
    {"imex", "radau"},
    {"equations"},
    {"numerics"},
    {"support"},
]
DEPTH = {name: depth for depth, level in enumerate(LEVELS) for name in level}


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module == "jfde":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jfde."):
            yield node.module.split(".")[1]


def test_imports_point_down():
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        assert all(name == own or DEPTH[name] > DEPTH[own] for name in imported_folders(path)), path


def test_the_map_names_every_module():
    text = (Path(__file__).parents[1] / "docs" / "code.md").read_text()
    assert not [path for path in ROOT.rglob("[a-z]*.py") if f"`{path.stem}`" not in text]
