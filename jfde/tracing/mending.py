"""Giving a listing the batching and forward-mode rules that some of its operations lack.

The solvers batch f and need its Jacobian, but they promise to run whatever runs under `jax.jit`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jfde.tracing.dependence import Source, Sources, sources_of
from jfde.tracing.jaxprs import contents
from jfde.tracing.listing import Body, Operation

Call = Callable[..., list[Any]]
Push = Callable[[Call, list[Array], list[Array]], list[Any]]
"""From a function, a point and a change of it, to the change of the results."""

_SOUND = {  # trying an operation out takes a millisecond, so the commonest are trusted
    *("add", "sub", "mul", "div", "neg", "pow", "integer_pow", "sqrt", "square", "exp", "log"),
    *("sin", "cos", "tanh", "abs", "max", "min", "lt", "le", "gt", "ge", "eq", "ne", "and", "or"),
    *("jit", "select_n", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "iota"),
    *("slice", "dynamic_slice", "gather", "concatenate", "split", "stack", "unstack", "pad"),
    *("transpose", "dot_general", "reduce_sum", "real", "imag", "complex", "fft", "lgamma"),
}


class Mended(NamedTuple):
    body: Body
    approximated: tuple[str, ...]  # the operations whose slope in the state is only a difference


@functools.lru_cache(maxsize=64)
def mended(body: Body, states: int) -> Mended:
    """`states` counts the last inputs, in which a Jacobian is needed."""
    inputs = [Source.NONE] * (len(body.inputs) - states) + [Source.STATE] * states
    sources, approximated = sources_of(body, inputs), list[str]()

    def mend(body: Body) -> Body:
        return body._replace(operations=tuple(map(mend_one, body.operations)))

    def mend_one(operation: Operation) -> Operation:
        if operation.bodies:
            return dataclasses.replace(operation, bodies=tuple(map(mend, operation.bodies)))
        if not _is_suspect(operation):
            return operation
        bind, push = _with_rules(operation, sources)
        approximated.extend([operation.label] * (push is _by_differences))
        return dataclasses.replace(operation, bind=bind)

    return Mended(mend(body), tuple(approximated))


def _is_suspect(operation: Operation) -> bool:
    names = {operation.name, *(name for name, _ in contents(tuple(operation.params.values())))}
    return not names <= _SOUND


def _with_rules(operation: Operation, sources: Sources) -> tuple[Call, Push | None]:
    examples = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in operation.given]
    bind = operation.bind
    if examples and not _works(bind, examples):
        bind = jax.custom_batching.sequential_vmap(lambda *values: operation.bind(*values))
    inexact = [i for i, x in enumerate(examples) if jnp.issubdtype(x.dtype, jnp.inexact)]
    of_state = [i for i in inexact if Source.STATE in sources[operation.inputs[i]]]
    pushes = [(None, inexact), (_by_reverse_mode, inexact), (None, of_state)]
    for push, moving in pushes:
        call = bind if push is None else _with_slope(bind, push)
        if not moving or _works(functools.partial(_slope, call, moving), examples):
            return call, push
    return _with_slope(bind, _by_differences), _by_differences


def _works(function: Callable[..., Any], examples: Sequence[Any]) -> bool:
    rows = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in examples]
    try:
        jaxpr = jax.make_jaxpr(jax.vmap(lambda *values: function(*values)))(*rows)
    except Exception:
        return False
    return all(name != "custom_lin" for name, _ in contents(jaxpr))  # it fails only when lowered


def _slope(call: Call, moving: list[int], *values: Any) -> Any:
    point = [values[i] for i in moving]
    return jax.jvp(_of_some(call, values, moving), point, point)


def _of_some(call: Call, values: Sequence[Any], moving: list[int]) -> Call:
    """The inexact results of `call`, as a function of the operands at `moving`."""

    def partial(*moved: Array) -> list[Array]:
        given = dict(zip(moving, moved, strict=True))
        results = call(*(given.get(i, x) for i, x in enumerate(values)))
        return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

    return partial


def _with_slope(bind: Call, push: Push) -> Call:
    call = jax.custom_jvp(lambda *values: bind(*values))

    def rule(values: Sequence[Any], changes: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        point, change = ([xs[i] for i in moving] for xs in (values, changes))
        results, pushed = call(*values), iter(push(_of_some(bind, values, moving), point, change))
        return results, [
            next(pushed) if jnp.issubdtype(x.dtype, jnp.inexact) else zero_from_primal(x)
            for x in results
        ]

    call.defjvp(rule, symbolic_zeros=True)
    return call


def _by_reverse_mode(function: Call, point: list[Array], change: list[Array]) -> list[Array]:
    """The transpose of the transpose, for a `custom_vjp`."""
    results, pull = jax.vjp(function, *point)
    return jax.vjp(pull, jax.tree.map(jnp.zeros_like, results))[1](tuple(change))[0]


def _by_differences(function: Call, point: list[Array], change: list[Array]) -> list[Array]:
    """Good enough to steer an iteration."""
    flat, unravel = jax.flatten_util.ravel_pytree(jax.lax.stop_gradient(point))
    floor = jnp.where(jnp.any(flat != 0), 1e-3 * jnp.max(abs(flat)), 1)
    steps = jnp.finfo(flat.dtype).eps ** 0.4 * jnp.maximum(abs(flat), floor)
    base, direction = function(*unravel(flat)), jax.flatten_util.ravel_pytree(change)[0]
    moved = jax.vmap(lambda x: function(*unravel(x)))(flat + jnp.diag(steps))
    columns = jax.lax.stop_gradient([rows - x for rows, x in zip(moved, base, strict=True)])
    return [jnp.tensordot(direction / steps, x, 1).astype(x.dtype) for x in columns]
