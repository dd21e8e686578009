"""Compiling the solvers: the one cache of executables, XLA's options, and the rule for `vmap`.

The cache is bounded, since each executable holds memory and memory maps. The options shorten a
first call, but XLA takes them only from an outermost `jit`.

Under `vmap`, each loop repeats as often as the slowest element of the batch needs. That pays where
it spares many launches, but a fused loop has none to spare. So `sequential_under_vmap` solves
such a batch one element after another, with the program of a single solve, which need not be traced
again.
"""

import collections
import functools
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jfde.tracing import internals
from jfde.tracing.fusion import fused, fused_share
from jfde.tracing.transforms import is_outermost, on_automatic_axes, standard_arithmetic

CAPACITY = 24  # executables: those of several solves or fits, within Linux's limit on memory maps
_SMALL_ARGUMENT = 256  # numbers; up to here, no loop gains from LLVM's slower passes
_MOSTLY_FUSED = 2 / 3  # of a solve's operations; with fewer, a batch still spares enough launches

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Argument = TypeVar("_Argument")
_Result = TypeVar("_Result")
_executables: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
_known_options = internals.xla_options() or set()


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
            options = _compiler_options(largest, hoisted) if outermost else None
            return jax.jit(_of_arrays(function, structure, static), compiler_options=options)

        executable = _cached((function, structure, static, shapes, outermost), make)
        # Results are padded with NaN and infinity on purpose, and a failure has its own status.
        with jax.debug_nans(False), jax.debug_infs(False):
            return executable(*arrays)

    return cast(_Function, call)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _cached(key: Hashable, make: Callable[[], Any]) -> Any:
    with _lock:
        executable = _executables[key] = _executables.pop(key, None) or make()
        while len(_executables) > CAPACITY:
            _executables.popitem(last=False)[1].clear_cache()
    return executable


def _of_arrays(function: Any, structure: Any, static: tuple[Any, ...]) -> Any:
    """`function` of the arrays alone, which fill the places where `static` has None."""

    def program(*arrays: Any) -> Any:
        return on_automatic_axes(run, *arrays)

    def run(*arrays: Any) -> Any:
        given = iter(arrays)
        arguments = structure.unflatten(next(given) if x is None else x for x in static)
        with standard_arithmetic():
            return fused(lambda: function(*arguments))

    program.__name__ = function.__name__
    return program


def _compiler_options(largest: int, hoisted: bool) -> dict[str, Any]:
    """For a program whose largest argument has so many numbers. XLA_FLAGS has the last word."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        "xla_cpu_parallel_codegen_split_count": 2 * cores(),  # the parts differ in size
        "xla_cpu_use_fusion_emitters": False,  # the older emitters take half the time
    }
    if largest <= _SMALL_ARGUMENT:
        options["xla_backend_optimization_level"] = 1
    if hoisted:
        options["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion"
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: value for k, value in options.items() if k in _known_options and k not in flags}


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def traced_once(function: Callable[[Any], Any], example: Any) -> tuple[Callable[[Any], Any], Any]:
    """`function` for pytrees like `example`, as a single operation; and the jaxpr with that."""
    call, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(example)
    structure: Any = jax.tree.structure(shapes)
    return lambda x: structure.unflatten(jaxpr_as_fun(call)(*jax.tree.leaves(x))), call


def sequential_under_vmap(function: Callable[[_Argument], _Result], argument: _Argument) -> _Result:
    """`function(argument)`, which `vmap` turns into a `lax.map` if its loops are mostly fused.

    It takes and returns pytrees of arrays, must close over no traced value, and needs a derivative
    rule round it.
    """
    may_spread = jax.default_backend() != "cpu" or jax.device_count() > 1
    if may_spread or _sequential is None:
        return function(argument)
    run, call = traced_once(function, argument)
    if fused_share(call) < _MOSTLY_FUSED:
        return run(argument)
    whole, shapes = jax.make_jaxpr(run, return_shape=True)(argument)
    structure: Any = jax.tree.structure(shapes)
    return structure.unflatten(_sequential.bind(*jax.tree.leaves(argument), call_jaxpr=whole))


def _batch_in_turn(operands: Sequence[Array], axes: Sequence[int | None], call_jaxpr: Any) -> Any:
    def one(own: dict[int, Array]) -> list[Array]:
        arguments = (own.get(i, x) for i, x in enumerate(operands))
        return _sequential.bind(*arguments, call_jaxpr=call_jaxpr)

    rows = {i: jnp.moveaxis(operands[i], a, 0) for i, a in enumerate(axes) if a is not None}
    return lax.map(one, rows), [0] * len(call_jaxpr.out_avals)


_sequential: Any = internals.call_primitive("jfde_sequential", _batch_in_turn)
