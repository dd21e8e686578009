"""Imports run one way, down the map in docs/code.md, and names mean one thing."""

import ast
import collections
import re
from pathlib import Path

import jfde

ROOT = Path(jfde.__file__).parent
SOURCES = {path.relative_to(ROOT): path.read_text() for path in ROOT.rglob("*.py")}
# Folders on one level may not import each other.
LEVELS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"public"},
    {"identification"},
    {"fitting", "files", "stability"},
    {"analysis"},
    {"solving"},
    {"imex", "radau"},
    {"equations"},
    {"numerics"},
    {"linalg"},
    {"support"},
    {"tracing"},
]
DEPTH = {name: depth for depth, level in enumerate(LEVELS) for name in level}
INTERNALS = re.compile(
    r"jax\.(core|extend|interpreters|_src)\b|from jax import .*\b(core|extend|interpreters)\b"
    r"|jaxpr|\.eqns\b|\.primitive\b|\.aval\b|tracing\.(ir|internals)\b"
)


def imported_folders(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module == "jfde":
            yield from (alias.name for alias in node.names if alias.name != "__version__")
        elif isinstance(node, ast.Import):
            yield from (x.name.split(".")[1] for x in node.names if x.name.startswith("jfde."))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jfde."):
            yield node.module.split(".")[1]


def test_imports_point_down():
    for path, source in SOURCES.items():
        own = path.parts[0].removesuffix(".py")
        names = imported_folders(source)
        assert all(name == own or DEPTH[name] > DEPTH[own] for name in names), path


def test_one_folder_knows_the_internals_of_jax():
    assert {path.parts[0] for path, text in SOURCES.items() if INTERNALS.search(text)} == {
        "tracing"
    }


def test_no_class_name_means_two_things():
    names = re.findall(r"^class _?(\w+)", "\n".join(SOURCES.values()), re.MULTILINE)
    assert not [name for name, count in collections.Counter(names).items() if count > 1]


def test_only_the_command_knows_of_flags():
    assert {path.parts[0] for path, text in SOURCES.items() if "argparse" in text} == {"cli"}
