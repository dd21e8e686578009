"""Keeping the implicit steps of FAMM on the root that belongs to the solution."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jfde.linalg.solver import LinearSolver
from jfde.linalg.vectors import Map, as_real, from_real
from jfde.numerics import layers
from jfde.support.batching import when
from jfde.tracing.levels import Levels

_LARGE_CHANGE = 0.1  # of the largest unknown; Newton's method is trusted with a smaller one


class ImplicitStep(NamedTuple):
    """M (u - y) = scale (lam u + force(u))."""

    force: Partial
    y: Array
    scale: Array


class Branch(eqx.Module):
    solver: LinearSolver
    levels: Levels
    alpha: Array
    t: Array  # at which the levels are read

    def corrected(self, step: ImplicitStep, is_first: Array, iterate: Map, root: Array) -> Array:
        """`root`, or where that is in doubt, the one that the solution reaches. The first step
        always is, since it may hold the whole initial layer. Both are in real numbers."""
        layer = self._layer(step)
        change = jnp.max(abs(root - layer.u))
        is_doubtful = ~(change <= _LARGE_CHANGE * jnp.max(abs(layer.u)) * ~is_first)
        is_doubtful = (is_doubtful | layer.is_leapt(layer.u, root)) & jnp.all(jnp.isfinite(layer.u))

        def followed() -> Array:
            found = layers.follow(layer, is_doubtful)
            guess = jnp.where(found.is_complete, layer.u + found.change, jnp.nan)
            return jnp.where(found.has_begun, iterate(guess), root)

        return when(is_doubtful, followed, root)

    def _layer(self, step: ImplicitStep) -> layers.Layer:
        is_complex, u = jnp.iscomplexobj(step.y), as_real(step.y)
        alpha, scale = (
            jnp.repeat(x, 1 + (is_complex and len(x) > 1)) for x in (self.alpha, step.scale)
        )
        return layers.Layer(
            self.solver,
            lambda x: as_real(step.force(from_real(x, is_complex))),
            None if self.levels.is_polynomial else lambda x: self.levels(self.t, x),
            u,
            alpha,
            scale,
        )
