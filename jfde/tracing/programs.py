"""The one cache of compiled programs. It is bounded, as each holds memory and memory maps."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jfde.tracing import compiler
from jfde.tracing.context import is_outermost, standard_arithmetic
from jfde.tracing.kernel import with_kernels
from jfde.tracing.sharding import on_automatic_axes

_Function = TypeVar("_Function", bound=Callable[..., Any])

CAPACITY = 24
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def compiled(function: _Function, hoisted: bool = False) -> _Function:
    """`function` under `jax.jit`. Leaves of its arguments that are not arrays are static.

    A user's function must arrive as a `Traced`, or its program would go stale. `hoisted` says that
    the loops compute nothing constant, which spares XLA a long search.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if _is_array(leaf)]
        static = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in arrays)
        outermost = is_outermost()

        def make() -> Any:
            largest = max((leaf.size for leaf in arrays), default=0)
            options = compiler.quick_options(largest, hoisted) if outermost else None
            return jax.jit(_of_arrays(function, structure, static), compiler_options=options)

        program = _cached((function, structure, static, shapes, outermost), make)
        # Results are padded with NaN and infinity on purpose, and a failure has its own status.
        with jax.debug_nans(False), jax.debug_infs(False):
            return program(*arrays)

    return cast(_Function, call)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _cached(key: Hashable, make: Callable[[], Any]) -> Any:
    with _lock:
        program = _programs[key] = _programs.pop(key, None) or make()
        while len(_programs) > CAPACITY:
            _programs.popitem(last=False)[1].clear_cache()
    return program


def _of_arrays(function: Any, structure: Any, static: tuple[Any, ...]) -> Any:
    def program(*arrays: Any) -> Any:
        return on_automatic_axes(run, *arrays)

    def run(*arrays: Any) -> Any:
        given = iter(arrays)
        arguments = structure.unflatten(next(given) if x is None else x for x in static)
        with standard_arithmetic():
            return with_kernels(lambda: function(*arguments))

    program.__name__ = function.__name__
    return program


def traced_once(function: Callable[[Any], Any], example: Any) -> tuple[Callable[[Any], Any], Any]:
    """`function` for pytrees like `example`, as a single operation; and the jaxpr with that."""
    call, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(example)
    structure: Any = jax.tree.structure(shapes)
    return lambda x: structure.unflatten(jaxpr_as_fun(call)(*jax.tree.leaves(x))), call
