"""Fast, differentiable solvers for stiff Caputo fractional differential equations."""

import importlib as _importlib
import sys as _sys
import typing as _typing

if _typing.TYPE_CHECKING:
    from jfde.public import *  # noqa: F403


def _load() -> dict[str, _typing.Any]:
    public = _importlib.import_module("jfde.public")
    globals().update({name: getattr(public, name) for name in [*public.__all__, "__all__"]})
    return globals()


def __getattr__(name: str) -> _typing.Any:
    """The public names are loaded on first use, so that `jfde --help` need not wait for JAX."""
    if "jfde.public" not in _sys.modules and name in _load():
        return globals()[name]
    raise AttributeError(f"module 'jfde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(_load())


if "jax" in _sys.modules:
    _load()
