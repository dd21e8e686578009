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
    return Decided([index.astype(natural.dtype)], index, _lead(scores, index))


def _lead(scores: Array, index: Array) -> Array:
    """Of the score at `index` over the best of the others."""
    is_own = jnp.arange(scores.shape[-1]) == index[..., None]
    rival = jnp.max(jnp.where(is_own, -jnp.inf, scores), axis=-1)
    return jnp.sum(jnp.where(is_own, scores, 0), axis=-1) - rival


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


def _sign_bit(operation: Operation, forced: Array, x: Array) -> Decided:
    """The bits of a number, from which `signbit` and `copysign` read the first."""
    sign = _chosen(forced, jnp.where(jnp.signbit(lax.stop_gradient(x)), -1, 1))
    bits = operation.bind(lax.stop_gradient(jnp.copysign(x, sign).astype(x.dtype)))
    return Decided(bits, sign, sign * x)


def _sorting(operation: Operation, forced: Array, keys: Array, *others: Array) -> Decided:
    axis = operation.params["dimension"]
    chosen = _chosen(forced, jnp.argsort(lax.stop_gradient(keys), axis))
    results = [jnp.take_along_axis(x, chosen.astype(int), axis) for x in (keys, *others)]
    margins = _of_ranks(-jnp.moveaxis(results[0], axis, -1), -jnp.inf)
    return Decided(results, chosen, jnp.moveaxis(margins, -1, axis))


def _largest(operation: Operation, forced: Array, x: Array) -> Decided:
    (_, natural), axis = operation.bind(lax.stop_gradient(x)), operation.params.get("axis", -1)
    chosen = _chosen(forced, natural)
    index = chosen.astype(natural.dtype)
    values = jnp.take_along_axis(x, index, axis)
    rest = jnp.put_along_axis(x, index, -jnp.inf, axis, inplace=False)
    margins = _of_ranks(jnp.moveaxis(values, axis, -1), jnp.max(rest, axis))
    return Decided([values, index], chosen, jnp.moveaxis(margins, -1, axis))


def _of_ranks(falling: Array, next_best: Any) -> Array:
    """How far each score is from changing places with a neighbour."""
    last = jnp.broadcast_to(next_best, falling.shape[:-1])[..., None]
    gaps = -jnp.diff(falling, prepend=jnp.inf, append=last)
    return jnp.where(gaps[..., :-1] < gaps[..., 1:], gaps[..., :-1], gaps[..., 1:])


def _branch_cut(operation: Operation, forced: Array, *operands: Array) -> Decided:
    """An angle goes on across the negative axis, in place of falling back by a turn."""
    (result,), name, z = operation.bind(*operands), operation.name, operands[0]
    y, x = operands if name == "atan2" else (z.imag + 0 * result.real, z.real)
    natural = jnp.where(jnp.signbit(lax.stop_gradient(y)), -1, 1) * jnp.ones(result.shape)
    side = _chosen(forced, natural)
    turn = jnp.where((side != natural) & (x < 0), 2 * jnp.pi * side, 0)
    if name in ("atan2", "log"):
        result += turn if name == "atan2" else 1j * turn
    else:
        result *= jnp.exp(1j * turn * (operands[1] if name == "pow" else 0.5))
    return Decided([result.astype(operation.types[0].dtype)], side, side * y)


def held_kink(operation: Operation, forced: Array, *operands: Array) -> Decided:
    """The smooth piece on one side of a kink, carried on beyond it."""
    name, x = operation.name, operands[0]
    if name.startswith("reduce"):
        axes = operation.params["axes"]
        rows = jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*operation.types[0].shape, -1)
    else:
        rows = jnp.stack(jnp.broadcast_arrays(*((x, -x) if name == "abs" else operands)), axis=-1)
    scores = -rows if name.endswith("min") else rows
    index = _chosen(forced, jnp.argmax(lax.stop_gradient(scores), axis=-1))
    result = jnp.take_along_axis(rows, index.astype(int)[..., None], -1)[..., 0]
    return Decided([result], index, _lead(scores, index))


def unlocated(operation: Operation, forced: Array, a: Array, b: Array) -> Decided:
    """A comparison without a margin. Where it changes, there is no derivative."""
    results = operation.bind(a, b)
    return Decided(results, _chosen(forced, results[0]), a - b + jnp.nan)


_JUMPS: dict[str, Rule] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "lt_to", "le_to"), _comparison),
    **dict.fromkeys(("floor", "ceil", "round"), _rounding),
    **dict.fromkeys(("argmin", "argmax"), _extreme),
    "sign": _sign,
    "rem": _remainder,
    "bitcast_convert_type": _sign_bit,
    "top_k": _largest,
    "atan2": _branch_cut,
}
_KINKS = dict.fromkeys(("abs", "max", "min", "clamp"), kink)


def rule_for(operation: Operation, kinks: bool) -> Rule | None:
    """None unless the operation decides on real numbers, or has a branch cut."""
    name, given = operation.name, operation.given
    if name in ("log", "sqrt", "rsqrt", "pow") and not is_real(given[0]):
        return _branch_cut
    if not any(map(is_real, given)):
        return None
    if operation.label == "searchsorted" and len(given) == 2:
        return _search
    if name == "convert_element_type":
        return _rounding if jnp.issubdtype(operation.types[0].dtype, jnp.integer) else None
    if name == "sort":  # the keys alone stay continuous
        return _sorting if len(given) > 1 and operation.params["num_keys"] == 1 else None
    return (_JUMPS | _KINKS if kinks else _JUMPS).get(name)
