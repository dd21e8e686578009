"""The delayed values that a step reads."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jfde.radau.scheme.dense_output import DenseOutput
from jfde.radau.scheme.dynamics import Dynamics

History = Callable[[Array], Array]


def look_back(
    dynamics: Dynamics, past: DenseOutput, times: Array, history: History | None = None
) -> tuple[Array, Array]:
    """The vectors at times of any shape, and whether each is still known. `history` replaces the
    equation's own, and all of the solution before t0."""
    solved, found = past.at(times.ravel())
    start = dynamics.origin if history is None else dynamics.t0
    before = times.ravel() <= start
    given = jax.vmap(history or dynamics.before_start)(jnp.where(before, times.ravel(), start))
    values = jnp.where(before[:, None], given, solved[:, : given.shape[1]])
    return values.reshape(*times.shape, -1), (found | before).reshape(times.shape)


def arguments_at(
    dynamics: Dynamics, past: DenseOutput | None, t: Array, u: Array
) -> tuple[Array, ...]:
    """Those of f after t, at a time up to which `past` is complete."""
    return (u,) if past is None else (u, look_back(dynamics, past, t - dynamics.delays)[0])


class Lagged(eqx.Module):
    """The delayed values at the stages, as an affine function of the step's own increments."""

    known: Array  # (stages, delays, d)
    weights: Array  # (stages, delays, stages); zero unless the delay is shorter than the step
    found: Array

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        past: DenseOutput,
        times: Array,
        h: Array,
        u: Array,
        history: History | None = None,
    ) -> "Lagged":
        assert dynamics.delays is not None
        fractions = dynamics.tableau.nodes[:, None] - dynamics.delays / h
        inside = fractions > 0
        known, found = look_back(dynamics, past, times[:, None] - dynamics.delays, history)
        weights = dynamics.tableau.basis(jnp.where(inside, fractions, 0))
        return cls(jnp.where(inside[..., None], u, known), weights, jnp.all(found | inside))

    def __call__(self, increments: Array) -> Array:
        return self.known + self.weights @ increments
