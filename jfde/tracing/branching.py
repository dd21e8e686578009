"""The operations by which a function takes a decision, each run with an outcome of our choice.

A rule takes the operation, the outcome to force (NaN for the natural one) and the operands. It
gives the results, the outcome as a real number, and its margin: a smooth quantity that is positive
while that outcome is the natural one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.tracing.dependence import is_real
from jfde.tracing.listing import Operation


class Decided(NamedTuple):
    results: list[Any]
    outcomes: Array
    margins: Array


Rule = Callable[..., Decided]


def _chosen(forced: Array, natural: Array) -> Array:
    forced = forced.reshape(natural.shape)
    return lax.stop_gradient(jnp.where(jnp.isnan(forced), natural.astype(forced.dtype), forced))


def _comparison(operation: Operation, forced: Array, a: Array, b: Array) -> Decided:
    holds = _chosen(forced, operation.bind(*lax.stop_gradient((a, b)))[0])
    excess = a - b if operation.name.startswith("g") else b - a
    return Decided([holds > 0], holds, (2 * holds - 1) * excess)


def _sign(operation: Operation, forced: Array, x: Array) -> Decided:
    sign = _chosen(forced, jnp.sign(x))
    return Decided([sign.astype(x.dtype)], sign, jnp.where(sign == 0, -abs(x), sign * x))


def _rounding(operation: Operation, forced: Array, x: Array) -> Decided:
    (natural,) = operation.bind(x)
    whole = _chosen(forced, natural)
    shift = {"floor": 0.5, "ceil": -0.5, "round": 0.0}.get(operation.name)
    margin = _in_truncation(x, whole) if shift is None else 0.5 - abs(x - whole - shift)
    return Decided([whole.astype(natural.dtype)], whole, margin)


def _in_truncation(x: Array, whole: Array) -> Array:
    return jnp.where(whole == 0, 1, 0.5) - abs(x - whole - jnp.sign(whole) / 2)


def _remainder(operation: Operation, forced: Array, a: Array, b: Array) -> Decided:
    (rest,) = operation.bind(a, b)
    natural = lax.stop_gradient(jnp.round((a - rest) / b))
    whole = _chosen(forced, natural)
    result = (rest + (natural - whole) * b).astype(rest.dtype)
    return Decided([result], whole, _in_truncation(a / b, whole))


def _extreme(operation: Operation, forced: Array, x: Array) -> Decided:
    (natural,), (axis,) = operation.bind(x), operation.params["axes"]
    index = _chosen(forced, natural)
    scores = jnp.moveaxis(x if operation.name == "argmax" else -x, axis, -1)
    is_own = jnp.arange(scores.shape[-1]) == index[..., None]
    rival = jnp.max(jnp.where(is_own, -jnp.inf, scores), axis=-1)
    margin = jnp.sum(jnp.where(is_own, scores, 0), axis=-1) - rival
    return Decided([index.astype(natural.dtype)], index, margin)


def _search(operation: Operation, forced: Array, table: Array, x: Array) -> Decided:
    (natural,) = operation.bind(*lax.stop_gradient((table, x)))
    chosen = _chosen(forced, natural)
    index = chosen.astype(natural.dtype)
    above = jnp.where(index > 0, x - table[jnp.maximum(index, 1) - 1], jnp.inf)
    below = jnp.where(index < len(table), table[jnp.minimum(index, len(table) - 1)] - x, jnp.inf)
    return Decided([index], chosen, jnp.where(above < below, above, below))


def kink(operation: Operation, forced: Array, *operands: Array) -> Decided:
    """The result is continuous, so the outcome is only noted."""
    results = operation.bind(*operands)
    if operation.name == "clamp":
        level = jnp.minimum(operands[1] - operands[0], operands[2] - operands[1])
    elif operation.name in ("max", "min"):
        level = operands[0] - operands[1]
    else:
        level = operands[0] if operation.name == "abs" else results[0]
    side = _chosen(forced, level > 0)
    return Decided(results, side, (2 * side - 1) * level)


_JUMPS: dict[str, Rule] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "lt_to", "le_to"), _comparison),
    **dict.fromkeys(("floor", "ceil", "round"), _rounding),
    **dict.fromkeys(("argmin", "argmax"), _extreme),
    "sign": _sign,
    "rem": _remainder,
}
_KINKS = dict.fromkeys(("abs", "max", "min", "clamp"), kink)


def rule_for(operation: Operation, kinks: bool) -> Rule | None:
    """None unless the operation decides on real numbers."""
    if not any(map(is_real, operation.given)):
        return None
    if operation.label == "searchsorted" and len(operation.inputs) == 2:
        return _search
    if operation.name == "convert_element_type":
        return _rounding if jnp.issubdtype(operation.types[0].dtype, jnp.integer) else None
    return (_JUMPS | _KINKS if kinks else _JUMPS).get(operation.name)
