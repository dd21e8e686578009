"""Finding the times at which a function branches on t, however short the branch.

Sampling f would step over a pulse such as (t >= a) & (t < b). But each of those comparisons flips
only once, which two samples of the comparison itself reveal.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.numerics.perturbation import following_root
from jfde.support.batching import any_member
from jfde.support.precision import roundoff
from jfde.tracing.listing import Operation, opens_all_calls
from jfde.tracing.replay import Slots, run_operations
from jfde.tracing.staging import Operations, split
from jfde.tracing.traced import trace

_CELLS = 32
_COMPARING = ("lt", "le", "gt", "ge")
_ROUNDING = ("floor", "ceil", "round", "sign", "argmin", "argmax")
_AFFINE = ("add", "sub", "mul", "div", "neg", "convert_element_type", "broadcast_in_dim", "rem")
_MOST_CENTRES = 128  # more differences t - c than this are a grid in space, and not pulses


class Switches(eqx.Module):
    """The decisions of a function that depend on its first argument, t, and on no other."""

    constants: Slots
    time: int = eqx.field(static=True)
    operations: Operations = eqx.field(static=True)
    deciding: Operations = eqx.field(static=True)

    def decisions(self, t: Array) -> tuple[Array, Array]:
        """The outcome of each, and a smooth quantity whose level sets it."""
        slots = self.constants | {self.time: t}
        run_operations(self.operations, slots, {})
        pairs = [pair for operation in self.deciding for pair in _decision(operation, slots)]
        shaped = [jnp.broadcast_arrays(*pair) for pair in pairs]
        outcomes, guards = (
            jnp.concatenate([jnp.ravel(pair[i]).astype(t.dtype) for pair in shaped]) for i in (0, 1)
        )
        return jnp.nan_to_num(lax.stop_gradient(outcomes)), guards

    def first(self, start: Array, end: Array, finest: Array) -> Array:
        """The first switch between two times, to rounding or to within `finest`; else infinity."""
        fixed = lax.stop_gradient(self)

        def zoom(cell: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            ts = jnp.minimum(cell[0] + (cell[1] - cell[0]) * _GRID, cell[1]).at[-1].set(cell[1])
            outcomes = jax.vmap(fixed.decisions)(ts)[0]
            flipped = outcomes[1:] != outcomes[0]
            index = jnp.argmax(jnp.any(flipped, axis=1))
            high = jnp.where(jnp.any(flipped), ts[index + 1], jnp.inf)
            new = (ts[index], high, jnp.argmax(flipped[index]).astype(jnp.int32))
            return jax.tree.map(lambda a, b: jnp.where(is_open(cell), a, b), new, cell)

        def is_open(cell: tuple[Array, Array, Array]) -> Array:
            low, high, which = cell
            wide = high - low > jnp.maximum(2 * roundoff() * abs(high), finest)
            return (which < 0) | (jnp.isfinite(high) & wide)

        cell = (*lax.stop_gradient((start, jnp.maximum(start, end))), jnp.int32(-1))
        _, time, which = lax.while_loop(lambda cell: any_member(is_open(cell)), zoom, cell)
        found = jnp.isfinite(time)
        moving = following_root(
            lambda t: self.decisions(t)[1][which], jnp.where(found, time, cell[0])
        )
        return jnp.where(found, moving, jnp.inf)


_GRID = np.linspace(0, 1, _CELLS + 1)


def switches_of(function: Callable[..., Any], *examples: Any) -> Switches | None:
    """None if the function takes no decision on its first argument."""
    traced = trace(function, *examples, opens=opens_all_calls)[0]
    inputs, operations, _ = traced.program.body
    stateless = split(operations, inputs[1:])[0]
    timed = split(stateless, inputs[:1])[1]
    real = set(inputs[:1]) | {
        slot
        for each in timed
        for slot, kind in zip(each.outputs, each.types, strict=True)
        if _is_real(kind)
    }
    centres = list(_centres(timed, inputs[0]))
    deciding = (*(each for each in timed if _decides(each, real)), *centres)
    if not deciding:
        return None
    return Switches(traced.constants(), inputs[0], _needed(stateless, deciding), deciding)


def _is_real(kind: Any) -> bool:
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.floating)


def _decides(operation: Operation, real: set[int]) -> bool:
    name = operation.primitive.name
    if real.isdisjoint(operation.inputs):
        return False
    if operation.bodies or name == "convert_element_type":  # a search in a table, or a truncation
        return any(kind.dtype.kind in "iu" for kind in operation.types)
    return name in (*_COMPARING, *_ROUNDING, "abs", "max", "min", "clamp", "rem")


def _centres(timed: Operations, time: int) -> Iterator[Operation]:
    """Differences t - c. A smooth pulse or step has no branch, but it lies where one is zero."""
    affine = {time}
    of_time = {time}.union(*(operation.outputs for operation in timed))
    for operation in timed:
        varying = of_time.intersection(operation.inputs)
        if operation.primitive.name in _AFFINE and len(varying) == 1 and varying <= affine:
            affine.update(operation.outputs)
            kind = operation.types[0]
            is_sum = operation.primitive.name in ("add", "sub") and len(set(operation.inputs)) > 1
            if is_sum and _is_real(kind) and kind.size <= _MOST_CENTRES:
                yield operation
        elif operation.primitive.name == "select_n" and not affine.isdisjoint(operation.inputs):
            affine.update(operation.outputs)  # as in jnp.mod


def _needed(operations: Operations, goals: Operations) -> Operations:
    wanted, kept = {slot for goal in goals for slot in goal.outputs}, []
    for operation in reversed(operations):
        if not wanted.isdisjoint(operation.outputs):
            wanted.update(operation.inputs)
            kept.append(operation)
    return tuple(reversed(kept))


def _decision(operation: Operation, slots: Slots) -> list[tuple[Array, Any]]:
    name = operation.primitive.name
    given, results = ([slots[i] for i in own] for own in (operation.inputs, operation.outputs))
    if operation.bodies or name in ("argmin", "argmax"):
        return [(result, 0.0) for result in results if result.dtype.kind in "iu"]
    if name in (*_COMPARING, "max", "min", "clamp"):
        return [(a > b, a - b) for a, b in itertools.pairwise(given)]
    if name in ("abs", "add", "sub"):
        level = given[0] if name == "abs" else results[0]
        return [(level > 0, level)]
    if name == "rem":
        return [(jnp.round((given[0] - results[0]) / given[1]), given[0] / given[1])]
    return [(results[0], given[0])]
