"""Fast, differentiable solvers for stiff Caputo fractional differential equations."""

import importlib as _importlib
import sys as _sys
import threading as _threading
import typing as _typing

if _typing.TYPE_CHECKING:
    from jfde.public import *  # noqa: F403

__version__ = "0.2.0"  # pyproject.toml reads it from here

_loading = _threading.local()


def _load() -> dict[str, _typing.Any]:
    """Python's import lock makes other threads wait until the names are all there."""
    _loading.under_way = True
    try:
        public = _importlib.import_module("jfde.public")
    finally:
        _loading.under_way = False
    globals().update({name: getattr(public, name) for name in [*public.__all__, "__all__"]})
    return globals()


def __getattr__(name: str) -> _typing.Any:
    """The public names are loaded on first use, so that `jfde --help` need not wait for JAX."""
    if not getattr(_loading, "under_way", False) and name in _load():
        return globals()[name]
    raise AttributeError(f"module 'jfde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(_load())


if "jax" in _sys.modules:
    _load()
