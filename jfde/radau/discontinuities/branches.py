"""Where f branches on the state, in a solve that is being differentiated.

Such a switch moves with the parameters, so it must be located like an event. A step keeps to the
branches that f takes at its start, which makes it smooth, and is cut where one of them ends.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.linalg.matrices import irregular
from jfde.radau.control.error_norm import rounding_level
from jfde.radau.discontinuities.crossings import first_root
from jfde.radau.scheme.dense_output import DenseOutput, Polynomial
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.lagged import arguments_at
from jfde.support.machine import roundoff
from jfde.tracing.decisions import Decisions


class Locked(eqx.Module):
    """f on given branches, for as far beyond them as it stays finite."""

    branches: Decisions
    outcomes: Array

    def context(self, t: Array) -> tuple[Array, ...]:
        return (t,)

    def given(self, context: tuple[Array, ...], *arrays: Array) -> Array:
        fixed, point = lax.stop_gradient((self.branches, context + arrays))
        is_finite = jnp.all(jnp.isfinite(fixed.results(self.outcomes, *point)[0]))
        forced = jnp.where(is_finite, self.outcomes, jnp.nan)
        return self.branches.results(forced, *context, *arrays)[0]


def margin_noise(dynamics: Dynamics, locked: Locked, t: Array, *arguments: Array) -> Array:
    """How far rounding can move each margin."""
    locked, point = lax.stop_gradient((locked, (t, *arguments)))
    levels = [rounding_level(dynamics.state_map, abs(x), abs(x)) for x in point[1:]]
    wiggles = (8 * roundoff() * point[0], *(level * irregular(level.shape) for level in levels))
    change = jax.jvp(lambda *xs: locked.branches.margins(locked.outcomes, *xs), point, wiggles)[1]
    return 16 * jnp.nan_to_num(abs(change), posinf=0) + jnp.finfo(t.dtype).tiny / roundoff()


def end_of_branch(
    dynamics: Dynamics,
    locked: Locked,
    past: DenseOutput | None,
    polynomial: Polynomial,
    times: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """The fraction of the step at which f is just clear of one of its branches, or infinity; and
    whether it has left one at all by the end."""

    def point(x: Array) -> tuple[Array, ...]:
        t = times(x)
        u, *lagged = arguments_at(dynamics, past, t, polynomial.at_fraction(x))
        if lagged:
            own = x - dynamics.delays / jnp.where(polynomial.length > 0, polynomial.length, 1)
            inside = polynomial.at_fraction(jnp.maximum(own, 0))
            lagged = [jnp.where(own[:, None] > 0, inside, lagged[0])]
        return t, u, *lagged

    def margins(x: Array) -> Array:
        return locked.branches.margins(locked.outcomes, *point(x))

    samples = jnp.array([0, 0.5, 1])
    seen = lax.stop_gradient(jax.vmap(margins)(samples))
    noise = jax.vmap(lambda x: margin_noise(dynamics, locked, *point(x)))(samples).max(axis=0)
    scale = jnp.max(jnp.where(jnp.isfinite(seen), abs(seen), 0), axis=0) + noise

    def level(x: Array) -> Array:
        own = margins(x)
        return jnp.max(jnp.where(jnp.isfinite(own), -(own + noise) / scale, -2))

    return first_root(level, jnp.array(True), jnp.zeros(())), jnp.any(seen[-1] < 0)
