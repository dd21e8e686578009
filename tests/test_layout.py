"""Imports run one way, down the map in docs/code.md."""

import ast
from pathlib import Path

import jfde

LAYERS = [
    *("__main__", "cli", "__init__", "fitting", "convergence", "stability", "sweep", "special"),
    *("solve", "tolerance", "compiled", "request", "solution", "engines", "scheme", "equations"),
    *("result", "drawing", "progress", "blocks", "inversion", "inputs", "precision"),
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module == "jfde":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jfde."):
            yield node.module.split(".")[1]


def test_imports_point_down():
    root = Path(jfde.__file__).parent
    for path in root.rglob("*.py"):
        own = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        assert all(LAYERS.index(layer) >= own for layer in imported_layers(path)), path
