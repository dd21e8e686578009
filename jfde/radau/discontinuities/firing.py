"""Cutting a step short at an event, and applying the event."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.functions import UserFunction
from jfde.radau.discontinuities.crossings import first_crossing
from jfde.radau.discontinuities.saltation import Seam, change_of
from jfde.radau.scheme.dense_output import DenseOutput, Polynomial
from jfde.radau.scheme.dynamics import JUMP, Dynamics
from jfde.radau.scheme.lagged import arguments_at
from jfde.support.machine import roundoff
from jfde.tracing.transforms import select

Reset = Callable[[Array, Array], Array]
"""From a time and the vector before an event to the vector after it."""


class Cut(NamedTuple):
    """A step up to the first crossing in it."""

    polynomial: Polynomial
    fraction: Array
    fired: Array  # for each watched event
    armed: Array
    lateness: Array  # of each after the end of the step: zero, but not in its derivative

    @classmethod
    def none(cls, polynomial: Polynomial, armed: Array) -> "Cut":
        return cls(polynomial, jnp.ones(()), jnp.zeros_like(armed), armed, jnp.zeros(len(armed)))


def cut_at_crossing(dynamics: Dynamics, polynomial: Polynomial, armed: Array, latest: Array) -> Cut:
    """The step ends by the fraction `latest`, which may be infinite."""
    crossings = [
        first_crossing(when, dynamics.state_map, polynomial, own)
        for (when, _), own in zip(dynamics.watched, armed, strict=True)
    ]
    fractions = jnp.stack([*(crossing.fraction for crossing in crossings), latest])
    is_cut = jnp.min(fractions) <= 1
    x = jnp.where(is_cut, fractions[jnp.argmin(fractions)], 1)
    fired = fractions[:-1] <= x + 256 * roundoff()
    below = jnp.array([crossing.level(x) < -crossing.noise for crossing in crossings], bool)
    increments = dynamics.tableau.shortened(polynomial.increments, x)
    shortened = polynomial._replace(
        length=x * polynomial.length,
        increments=jnp.where(is_cut, increments, polynomial.increments),
    )
    lateness = change_of(jnp.where(fired, fractions[:-1], x) - x) * polynomial.length
    return Cut(shortened, x, fired, (armed | below) & ~fired, lateness)


def ends_the_solve(dynamics: Dynamics, kind: Array, fired: Array) -> Array:
    """Whether the timed event `kind`, or one of the watched ones that `fired`, has no `then`."""
    timed = np.array([False, *(then is None for then in dynamics.resets)])
    watched = np.array([then is None for _, then in dynamics.watched], bool)
    return jnp.asarray(timed)[kind + 1] | jnp.any(fired & watched)


def apply_events(
    dynamics: Dynamics,
    past: DenseOutput | None,
    t: Array,
    state: tuple[Array, Seam | None],
    kind: Array,
    lateness: Array,
    cut: Cut,
) -> tuple[Array, Seam | None]:
    """The vector and the seam after the timed event `kind`, which has that `lateness`, and after
    the watched ones that fired."""

    def reset_by(then: UserFunction | None) -> Reset:
        state_map = dynamics.state_map
        return lambda t, u: state_map.with_state(u, then(t, state_map.state(u))) if then else u

    def timed(t: Array, u: Array) -> Array:
        return lax.switch(kind + 1, list(map(reset_by, (None, *dynamics.resets))), t, u)

    events = [(timed, kind != JUMP, lateness)] if dynamics.resets else []
    resets = (reset_by(then) for _, then in dynamics.watched)
    for reset, fires, late in [*events, *zip(resets, cut.fired, cut.lateness, strict=True)]:
        u, seam = state
        after = (
            (reset(t, u), None) if seam is None else _late(dynamics, past, reset, t, late, u, seam)
        )
        state = select(fires, after, state)
    return state


def _late(
    dynamics: Dynamics,
    past: DenseOutput | None,
    reset: Reset,
    t: Array,
    late: Array,
    u: Array,
    seam: Seam,
) -> tuple[Array, Seam]:
    """An event that shares its stop with another discontinuity, but need not move with it."""
    fixed, past, now = lax.stop_gradient((dynamics, past, t))
    now += jnp.maximum(fixed.shortest, 4 * roundoff() * abs(now))

    def rate(u: Array) -> Array:
        u = lax.stop_gradient(u)
        value = fixed.rate(now, *arguments_at(fixed, past, now, u))
        return jnp.where(jnp.isfinite(value), value, 0)

    is_whole, before = fixed.has_slope(now[None])[0], rate(u)
    drift = late * jnp.where(is_whole, before, seam.slope)
    new = reset(t + late, u + drift) - drift
    impulse = late * (before - rate(new))
    return new + jnp.where(is_whole, impulse, 0), seam._replace(
        impulse=seam.impulse + jnp.where(is_whole, 0, impulse),
        integral=seam.integral + late * lax.stop_gradient(u - new),
    )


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
