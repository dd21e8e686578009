"""Taking the members of a `vmap` in turn, where that is faster than all at once.

A batch repeats each loop as often as its slowest member needs. That pays where it spares the launch
of many kernels, but a loop that is one kernel has none to spare. In turn, the members also run the
program of a single solve, which need not be traced again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir, partial_eval

from jfde.tracing.programs import traced_once
from jfde.tracing.segments import share_in_kernels

_Argument = TypeVar("_Argument")
_Result = TypeVar("_Result")

_member = Primitive("jfde_member")
_member.multiple_results = True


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
partial_eval.dce_rules[_member] = partial_eval.dce_jaxpr_closed_call_rule
mlir.register_lowering(_member, functools.partial(mlir.core_call_lowering, name="member"))
