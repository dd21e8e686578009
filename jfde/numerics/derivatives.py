"""The parts that the derivative rules of both methods are made of.

A rule first finds which inputs move. If they are few, `Directions` solves for one tangent each,
which gives the Jacobian and so serves forward and reverse mode alike. `contained` keeps the NaN of
a failed solve from the rest of its batch.
"""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jfde.linalg.matrices import as_real, from_real, irregular


def split_perturbed(primal: Any, tangent: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
    """The leaves that change, their changes, and a function that puts the rest back.

    A zero change must not be multiplied out: f often has an infinite slope in t at t0.
    """
    changes = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), tangent)
    moving, fixed = eqx.partition(primal, changes)
    return moving, eqx.filter(tangent, changes), lambda moved: eqx.combine(moved, fixed)


def unchanged(tree: Any) -> Any:
    """The tangent of outputs that have no derivative."""
    return jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), tree)


def moves(function: Callable[[Any], Any], inputs: Any) -> bool:
    """Whether any result of `function` depends on `inputs`, as far as tracing shows."""
    reached = []

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        reached.append(True)
        return primals[0], tangents[0]

    sensor = jax.custom_jvp(lambda results: results)
    sensor.defjvp(rule)
    jax.eval_shape(lambda x: jax.jvp(lambda x: sensor(function(x)), (x,), (x,)), inputs)
    return bool(reached)


def sealed(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, as one call that reverse mode does not search, loop by loop, for tangents."""

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        inputs, changes, complete = split_perturbed(primals[0], tangents[0])
        return jax.jvp(lambda moved: function(complete(moved)), (inputs,), (changes,))

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def contained(failed: Array, linear: Callable[[Any], Any], changes: Any) -> Any:
    """`linear(changes)`; after a failure, NaN where that is used and zero where it is masked.

    Left alone, a failed solve's NaNs would leak into parameters that it shares with its batch.
    """
    # Transposed, this `where` is what keeps the NaNs of the backward pass from the inputs.
    tangents = linear(jax.tree.map(lambda dx: jnp.where(failed, 0, dx), changes))
    # With irregular weights, changes that cancel in their sum are not taken for none.
    flat = jnp.concatenate(
        [jnp.zeros(0), *(as_real(dx.ravel()) for dx in jax.tree.leaves(changes))]
    )
    total = jnp.where(failed, jnp.sum(flat * irregular(flat.shape)), 0)

    def spoilt(tangent: Array) -> Array:
        poison = nan_unless_zero(jnp.broadcast_to(total.astype(tangent.dtype), tangent.shape))
        return jnp.where(failed, poison, tangent)

    return jax.tree.map(spoilt, tangents)


def nan_unless_zero(change: Array) -> Array:
    """A map that JAX takes for linear, and that acts on cotangents as it does on tangents."""

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(x != 0, jnp.nan, jnp.zeros_like(x))

    return lax.custom_linear_solve(lambda x: x, change, spoil, spoil)


def following_root(function: Callable[[Array], Array], root: Array) -> Array:
    """`root`, with the derivative that keeps the scalar `function` at its level there."""

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(root))
        usable = jnp.isfinite(slope) & (slope != 0)
        return jnp.where(usable, change, 0) / jnp.where(usable, slope, 1)

    return lax.custom_root(function, lax.stop_gradient(root), lambda _, root: root, divide)


def typical(leaf: Array) -> Array:
    """A size for changes of each input: 1, or its own if that is larger, as a power of two."""
    size = lax.stop_gradient(abs(leaf))
    exponent = jnp.frexp(jnp.where(jnp.isfinite(size), jnp.maximum(size, 1), 1))[1]
    return jnp.ldexp(jnp.ones_like(size), exponent - 1)


def relative_size(inputs: Any, changes: Any) -> Array:
    pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(changes), strict=True)
    size = jnp.max(jnp.stack([jnp.max(abs(dx) / typical(x), initial=0) for x, dx in pairs]))
    return lax.stop_gradient(jnp.where((size > 0) & jnp.isfinite(size), size, 1))


def generic_changes(inputs: Any) -> Any:
    """Two changes of all inputs, along a new first axis: one of typical size, and one in proportion
    to each. An input that drowns among the others in one shows in the other."""
    seeds = itertools.count()

    def changes(leaf: Array) -> Array:
        sizes = jnp.stack([typical(leaf), lax.stop_gradient(jnp.nan_to_num(abs(leaf), posinf=0))])
        real, imaginary = irregular((2, *sizes.shape), next(seeds))
        return (sizes * (real + 1j * imaginary if jnp.iscomplexobj(leaf) else real)).astype(
            leaf.dtype
        )

    return jax.tree.map(changes, inputs)


class Directions:
    """One for each real number that moves in a named tuple of inputs.

    A field `ts` of output times takes only one, the last, as each output depends on its own time
    alone. An answer is then a pair: a pytree with a row for each of those times, and any other.
    """

    def __init__(self, task: Any, tangent: Any) -> None:
        self._moves = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), tangent)
        self._times_move = getattr(self._moves, "ts", False)
        leaves = self._numbers(eqx.filter(task, self._moves))
        self._sizes = [leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(leaves)]
        self.count = max(sum(self._sizes) + self._times_move, 1)

    def _numbers(self, moving: Any) -> Any:
        return moving._replace(ts=None) if self._times_move else moving

    def push(self, solver: Callable[[Any], Any], task: Any, axis: str | None) -> tuple[Any, Any]:
        """What `solver` returns, an answer and the rest; and the answer's tangents along a new
        last axis. `axis` is its name inside `solver`, if that needs one."""
        inputs, fixed = eqx.partition(task, self._moves)
        structure: Any
        leaves, structure = jax.tree.flatten(self._numbers(inputs))

        def along(unit: Array) -> tuple[Any, Any]:
            parts = jnp.split(unit, np.cumsum(self._sizes))
            change = structure.unflatten(
                typical(leaf) * from_real(part, jnp.iscomplexobj(leaf)).reshape(leaf.shape)
                for part, leaf in zip(parts, leaves, strict=False)
            )
            if self._times_move:
                change = change._replace(ts=jnp.broadcast_to(unit[-1], task.ts.shape))
            answer, tangent, rest = jax.jvp(
                lambda inputs: solver(eqx.combine(inputs, fixed)),
                (inputs,),
                (change,),
                has_aux=True,
            )
            return (answer, rest), tangent

        if self.count == 1:  # `vmap` would trace every loop again
            same, column = along(jnp.ones(1))
            return same, jax.tree.map(lambda leaf: leaf[..., None], column)
        same, columns = jax.vmap(along, out_axes=(0, -1), axis_name=axis)(jnp.eye(self.count))
        return jax.tree.map(lambda leaf: leaf[0], same), columns

    def combine(self, task: Any, columns: Any, changes: Any) -> Any:
        """The tangent of the answer under `changes`, from its `columns`."""
        numbers = (self._numbers(eqx.filter(task, self._moves)), self._numbers(changes))
        pairs = zip(*map(jax.tree.leaves, numbers), strict=True)
        weights = [as_real((change / typical(leaf)).ravel()) for leaf, change in pairs]

        def combined(column: Array) -> Array:
            if not weights:
                return jnp.zeros_like(column[..., 0])
            return jnp.sum(column[..., : sum(self._sizes)] * jnp.concatenate(weights), axis=-1)

        def with_times(column: Array) -> Array:
            shifts = changes.ts.reshape(-1, *[1] * (column.ndim - 2))
            return combined(column) + column[..., -1] * shifts

        if not self._times_move:
            return jax.tree.map(combined, columns)
        return jax.tree.map(with_times, columns[0]), jax.tree.map(combined, columns[1])
