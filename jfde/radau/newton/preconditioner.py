"""A user's preconditioner, on the solver's flat vectors."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.functions import UserFunction
from jfde.equations.state import Layout


class UsersPreconditioner(eqx.Module):
    function: UserFunction
    layout: Layout = eqx.field(static=True)

    def __call__(self, shifts: Array, scale: Array, right: Array) -> Array:
        """One row after another, to bound the memory that the function takes."""
        one = self._on_reals if all(self.layout.real_leaves) else self._on_pairs

        def forward(_: Any, right: Array) -> Array:
            return lax.map(lambda row: one(*row), (shifts / scale, right / scale))

        def backward(_: Any, right: Array) -> Array:
            try:
                return jax.vjp(functools.partial(forward, None), jnp.zeros_like(right))[1](right)[0]
            except Exception:  # it has loops that JAX cannot reverse, and must serve as it is
                return forward(None, right)

        return lax.custom_linear_solve(lambda x: x, right, forward, backward)

    def _on_pairs(self, shift: Array, right: Array) -> Array:
        """The two parts of a complex state have each become complex, which takes two solves."""
        a, b, shift = right[0::2], right[1::2], shift[::2]
        rows = (jnp.stack([shift, shift.conj()]), jnp.stack([a + 1j * b, (a - 1j * b).conj()]))
        plus, minus = lax.map(lambda row: self._on_reals(*row), rows)
        return jnp.stack([plus + minus.conj(), -1j * (plus - minus.conj())], axis=1).ravel() / 2

    def _on_reals(self, shift: Array, right: Array) -> Array:
        """Where orders differ, each leaf of the state is solved for with a shift of its own."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.layout.shapes])[:-1]
        leaves = zip(jnp.split(right, ends), self.layout.shapes, strict=True)
        state = self.layout.structure.unflatten(leaf.reshape(shape) for leaf, shape in leaves)
        if len(shift) == 1:
            return self.layout.ravel(self.function(shift[0], state)).astype(right.dtype)
        means = [jnp.exp(jnp.mean(jnp.log(own))) for own in jnp.split(shift, ends)]
        solved = [self.function(mean, state)[i] for i, mean in enumerate(means)]
        return self.layout.ravel(solved).astype(right.dtype)
