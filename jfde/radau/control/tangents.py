"""Holding the tangents that `jax.jvp` carries along to a tolerance, as values are.

Steps that suit a solution at rest may be far too long for its derivative. Tangents lie along a
named axis of `vmap`. Each is for a change of an input by 1, or by its own size if that is larger.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.linalg.solver import LARGE
from jfde.radau.control.error_norm import Magnitudes, rounding_level
from jfde.radau.scheme.dynamics import Dynamics
from jfde.support.machine import roundoff

DIRECTIONS = "jfde_directions"
_DECAY = 1e-3  # of its mean size, below which a tangent is no longer followed in relative terms


def tangent_of(tree: Any) -> Any:
    return lax.stop_gradient(jax.tree.map(_revealed, tree))


@jax.custom_jvp
def _revealed(x: Array) -> Array:
    return jnp.zeros_like(x)


@_revealed.defjvp
def _reveal(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return tangents[0], jnp.zeros_like(tangents[0])


def worst(excess: Array) -> Array:
    """The largest over all directions, where NaN counts as infinite."""
    excess = lax.stop_gradient(jnp.where(jnp.isnan(excess), jnp.inf, excess))
    try:
        return lax.pmax(excess, DIRECTIONS)
    except NameError:  # a single direction has no axis
        return excess


def relative_tolerance(dynamics: Dynamics) -> Array:
    """With `atol` alone, a huge tangent could not be held to that."""
    return jnp.where(dynamics.tolerance.rtol > 0, dynamics.tolerance.rtol, roundoff() ** (2 / 3))


def allowed_in_tangents(
    dynamics: Dynamics, sizes: Array, own: Magnitudes, values: Magnitudes, elapsed: Array
) -> tuple[Array, Array]:
    """The error that the tolerance allows in tangents of these sizes, and that rounding leaves."""
    mean = own.area / jnp.maximum(elapsed - (dynamics.t0 - dynamics.origin), dynamics.shortest)
    counted = jnp.maximum(sizes, jnp.where(own.crossed, mean, _DECAY * mean))
    if dynamics.settings.probed and len(dynamics.u0) > LARGE:
        # A generic tangent of a field is near zero somewhere, and counts only as a whole.
        largest = rounding_level(dynamics.state_map, sizes, own.peak) / (8 * roundoff())
        counted = jnp.maximum(counted, largest)
    # atol is meant for y, and must not swallow a tangent that is far smaller.
    share = jnp.minimum(jnp.maximum(sizes, mean) / jnp.maximum(values.peak, 1), 1)
    # One that has never risen above the rounding of y may be all that is left of terms that cancel.
    unseen = jnp.maximum(own.peak, sizes) < 1024 * roundoff() * values.peak
    floor = 16 * roundoff() * jnp.where(unseen, 4 * values.peak, own.peak)
    return (
        relative_tolerance(dynamics) * counted + dynamics.tolerance.atol * share,
        rounding_level(dynamics.state_map, sizes, own.peak) + floor,
    )
