"""The one cache of compiled programs. It is bounded, as each holds memory and memory maps."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import find_top_trace

from jfde.support.precision import standard_arithmetic

_Function = TypeVar("_Function", bound=Callable[..., Any])

CAPACITY = 24
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def compiled(function: _Function) -> _Function:
    """`function` under `jax.jit`. Leaves of its arguments that are not arrays are static.

    A user's function must arrive as a `Traced`, or its program would go stale.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if _is_array(leaf)]
        static = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in arrays)
        outermost = is_eager()
        key = (function, structure, static, shapes, outermost)
        return _cached(key, lambda: _jit(function, structure, static, outermost))(*arrays)

    return cast(_Function, call)


def is_eager() -> bool:
    """Whether no JAX transformation is under way."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _cached(key: Hashable, make: Callable[[], Any]) -> Any:
    with _lock:
        program = _programs[key] = _programs.pop(key, None) or make()
        while len(_programs) > CAPACITY:
            _programs.popitem(last=False)[1].clear_cache()
    return program


def _jit(function: Any, structure: Any, static: tuple[Any, ...], outermost: bool) -> Any:
    def program(*arrays: Any) -> Any:
        given = iter(arrays)
        with standard_arithmetic():
            return function(*structure.unflatten(next(given) if x is None else x for x in static))

    program.__name__ = function.__name__
    return jax.jit(program, compiler_options=_compiler_options() if outermost else None)


def _compiler_options() -> dict[str, Any]:
    """XLA's older CPU emitters compile in half the time. Only an outermost jit can ask for them."""
    has_them = jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11)
    return {"xla_cpu_use_fusion_emitters": False} if has_them else {}
