"""The settings that shorten a first call. XLA takes them only from an outermost jit.

The one cache of compiled programs. It is bounded, as each holds memory and memory maps.

Taking the members of a `vmap` in turn, where that is faster than all at once.

A batch repeats each loop as often as its slowest member needs. That pays where it spares the launch
of many kernels, but a loop that is one kernel has none to spare. In turn, the members also run the
program of a single solve, which need not be traced again.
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
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir, partial_eval

from jfde.tracing.fusion import share_in_kernels, with_kernels
from jfde.tracing.transforms import is_outermost, on_automatic_axes, standard_arithmetic

_SMALL = 256  # numbers in an argument; up to here, no loop gains from LLVM's slower passes
_Function = TypeVar("_Function", bound=Callable[..., Any])
CAPACITY = 24
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
_Argument = TypeVar("_Argument")
_Result = TypeVar("_Result")
_member = Primitive("jfde_member")
_member.multiple_results = True
partial_eval.dce_rules[_member] = partial_eval.dce_jaxpr_closed_call_rule


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def quick_options(largest: int, hoisted: bool) -> dict[str, Any]:
    """For a program whose largest argument has so many numbers. XLA_FLAGS has the last word."""
    if jax.default_backend() != "cpu" or jax.__version_info__ >= (0, 13):
        return {}  # an option that XLA has dropped is an error
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 2 * cores()}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # the older ones take half the time
    if largest <= _SMALL:
        options["xla_backend_optimization_level"] = 1
    if hoisted:
        options["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion"
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}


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
            options = quick_options(largest, hoisted) if outermost else None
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


def in_turn(function: Callable[[_Argument], _Result], argument: _Argument) -> _Result:
    """`function(argument)`, for pytrees of arrays. It must close over no traced value, and needs a
    derivative rule round it."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:  # a batch may be spread out
        return function(argument)
    run, call = traced_once(function, argument)
    if share_in_kernels(call) < 2 / 3:
        return run(argument)
    whole, shapes = jax.make_jaxpr(run, return_shape=True)(argument)
    structure: Any = jax.tree.structure(shapes)
    return structure.unflatten(_member.bind(*jax.tree.leaves(argument), call_jaxpr=whole))


def _evaluate(*operands: Array, call_jaxpr: Any) -> list[Array]:
    return jaxpr_as_fun(call_jaxpr)(*operands)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], call_jaxpr: Any) -> Any:
    def one(own: dict[int, Array]) -> list[Array]:
        return _member.bind(*(own.get(i, x) for i, x in enumerate(operands)), call_jaxpr=call_jaxpr)

    rows = {i: jnp.moveaxis(operands[i], a, 0) for i, a in enumerate(axes) if a is not None}
    return lax.map(one, rows), [0] * len(call_jaxpr.out_avals)


_member.def_impl(_evaluate)


_member.def_effectful_abstract_eval(
    lambda *_, call_jaxpr: (call_jaxpr.out_avals, call_jaxpr.effects)
)


# JAX spells some operations out only just before lowering, and must know to look inside.
vars(_member).update(is_high=lambda *_, call_jaxpr: call_jaxpr.is_high, to_lojax=_evaluate)


batching.primitive_batchers[_member] = _batch


mlir.register_lowering(_member, functools.partial(mlir.core_call_lowering, name="member"))
