"""The parts that derivative rules are made of."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jfde.linalg.vectors import as_real, irregular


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
