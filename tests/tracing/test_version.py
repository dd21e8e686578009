"""The package has one version number, and importing it needs no JAX."""

import re
import tomllib
from pathlib import Path

from problems import run_python


def test_the_version_is_there_without_jax():
    printed = run_python("import sys, jfde; print(jfde.__version__, 'jax' in sys.modules)").stdout
    assert re.fullmatch(r"\d+\.\d+\.\d+ False\n", printed)


def test_the_build_takes_its_version_from_the_package():
    settings = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    assert "version" not in settings["project"]
    assert settings["tool"]["setuptools"]["dynamic"]["version"] == {"attr": "jfde.__version__"}
