"""A basis for the inputs that a derivative moves."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jfde.numerics.newton import as_real, from_real
from jfde.radau.dynamics import Task


def typical(leaf: Array) -> Array:
    """A size for changes of an input, at which its tangent compares with the solution."""
    size = lax.stop_gradient(jnp.max(abs(leaf), initial=0))
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)


def relative_size(inputs: Any, changes: Any) -> Array:
    pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(changes), strict=True)
    return typical(jnp.stack([jnp.max(abs(change), initial=0) / typical(x) for x, change in pairs]))


def generic_change(inputs: Any) -> Any:
    """A change of every input that follows no pattern, so that it stirs every mode."""

    def change(leaf: Array) -> Array:
        noise = np.sin(np.arange(1, leaf.size + 1) ** 2.0).reshape(leaf.shape)
        return (typical(leaf) * noise).astype(leaf.dtype)

    return jax.tree.map(change, inputs)


class Directions:
    """One for each real number that moves. All output times share one, the last, since each
    output depends on its own time alone."""

    def __init__(self, task: Task, tangent: Task) -> None:
        self._moves = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), tangent)
        leaves = jax.tree.leaves(self._numbers(task))
        self._sizes = [leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in leaves]
        self.count = max(sum(self._sizes) + self._moves.ts, 1)

    def _numbers(self, task: Task) -> Task:
        return eqx.filter(task, self._moves)._replace(ts=None)

    def push(self, solver: Callable[[Task], Any], task: Task, axis: str | None) -> tuple[Any, Any]:
        """What `solver` returns, and the tangents of its answer along a new last axis."""
        inputs, fixed = eqx.partition(task, self._moves)
        structure: Any
        leaves, structure = jax.tree.flatten(self._numbers(task))

        def along(unit: Array) -> tuple[Any, Any]:
            parts = jnp.split(unit, np.cumsum(self._sizes))
            change = structure.unflatten(
                typical(leaf) * from_real(part, jnp.iscomplexobj(leaf)).reshape(leaf.shape)
                for part, leaf in zip(parts, leaves, strict=False)
            )
            if self._moves.ts:
                change = change._replace(ts=jnp.broadcast_to(unit[-1], task.ts.shape))
            answer, tangent, verdict = jax.jvp(
                lambda inputs: solver(eqx.combine(inputs, fixed)),
                (inputs,),
                (change,),
                has_aux=True,
            )
            return (answer, verdict), tangent

        same, columns = jax.vmap(along, out_axes=(0, -1), axis_name=axis)(jnp.eye(self.count))
        return jax.tree.map(lambda leaf: leaf[0], same), columns

    def combine(self, task: Task, columns: Any, changes: Task) -> Any:
        """The tangent of the answer under `changes`."""
        numbers = (self._numbers(task), changes._replace(ts=None))
        pairs = zip(*map(jax.tree.leaves, numbers), strict=True)
        weights = [as_real(change.ravel()) / typical(leaf) for leaf, change in pairs]

        def combined(column: Array) -> Array:
            if not weights:
                return jnp.zeros_like(column[..., 0])
            return jnp.sum(column[..., : sum(self._sizes)] * jnp.concatenate(weights), axis=-1)

        def with_times(column: Array) -> Array:
            shifts = changes.ts.reshape(-1, *[1] * (column.ndim - 2))
            return combined(column) + column[..., -1] * shifts

        rows, times = columns
        return jax.tree.map(with_times if self._moves.ts else combined, rows), jax.tree.map(
            combined, times
        )
