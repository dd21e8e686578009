"""Cutting a step short at an event, and applying the event."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.functions import Reading
from jfde.radau.discontinuities.crossings import first_crossing
from jfde.radau.scheme.dense_output import Polynomial
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.tableau import NODES, basis, combine
from jfde.support.precision import roundoff


class Cut(NamedTuple):
    """A step up to the first crossing in it."""

    polynomial: Polynomial
    fired: Array  # for each watched event
    armed: Array


def cut_at_crossing(dynamics: Dynamics, polynomial: Polynomial, armed: Array) -> Cut:
    crossings = [
        first_crossing(when, dynamics.state_map, polynomial, own)
        for (when, _), own in zip(dynamics.watched, armed, strict=True)
    ]
    fractions = jnp.stack([crossing.fraction for crossing in crossings])
    is_cut = jnp.min(fractions) <= 1
    x = jnp.where(is_cut, fractions[jnp.argmin(fractions)], 1)
    fired = fractions <= x + 256 * roundoff()
    below = jnp.stack([crossing.level(x) < -crossing.noise for crossing in crossings])
    increments = jnp.where(
        is_cut, combine(basis(x * NODES), polynomial.increments), polynomial.increments
    )
    return Cut(
        polynomial._replace(length=x * polynomial.length, increments=increments),
        fired,
        (armed | below) & ~fired,
    )


def apply_events(
    dynamics: Dynamics, t: Array, u: Array, kind: Array, fired: Array
) -> tuple[Array, Array]:
    """The state after the timed event `kind` and the watched ones that `fired`, and whether one
    of them ends the solve."""
    state_map, ends = dynamics.state_map, jnp.array(False)

    def reset(then: Reading | None, u: Array) -> Array:
        return u if then is None else state_map.with_state(u, then(t, state_map.state(u)))

    if dynamics.resets:
        branches = [lambda u, then=then: reset(then, u) for then in (None, *dynamics.resets)]
        u = lax.switch(kind + 1, branches, u)
        ends = jnp.asarray(np.array([False, *(then is None for then in dynamics.resets)]))[kind + 1]
    for (_, then), own in zip(dynamics.watched, fired, strict=True):
        u, ends = jnp.where(own, reset(then, u), u), ends | (own & (then is None))
    return u, ends


class EventSpacing(NamedTuple):
    """The gaps between firings, which shrink without end if events pile up."""

    latest: Array
    gap: Array
    longest: Array
    shrinking: Array  # how many in a row

    @classmethod
    def start(cls, t0: Array) -> "EventSpacing":
        return cls(t0, jnp.zeros(()), jnp.zeros(()), jnp.int32(0))

    def after(self, t: Array) -> "EventSpacing":
        gap = t - self.latest
        shrinking = jnp.where(gap <= self.gap + 8 * roundoff() * abs(t), self.shrinking + 1, 0)
        return EventSpacing(t, gap, jnp.maximum(self.longest, gap), shrinking)

    def piles_up(self, events: int) -> Array:
        """Said well before the gaps reach rounding level, where a ball falls through its floor."""
        return (self.shrinking >= events + 2) & (self.gap <= roundoff() ** 0.35 * self.longest)
