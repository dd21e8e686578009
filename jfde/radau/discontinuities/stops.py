"""Where a step must end: at declared times, at their delayed echoes, and where f branches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.numerics.forcing import first_switch
from jfde.radau.scheme.dense_output import clipped
from jfde.radau.scheme.dynamics import JUMP, Dynamics
from jfde.support.machine import roundoff

_ORIGINS = 512  # the latest are kept; the error control finds any others
_SMOOTH = 4.0  # a kink like t^4 needs no stop
_LEAST_GAIN = 0.5  # of smoothness per echo, as counted; that bounds their number at small orders


class Stop(NamedTuple):
    time: Array
    is_declared: Array
    kind: Array
    smoothness: Array  # y behaves like a power of the time since then, with this exponent


class BreakingPoints(NamedTuple):
    """The times at which y was not smooth, and so will make a delayed f rough."""

    times: Array
    smoothness: Array
    added: Array

    @classmethod
    def empty(cls) -> "BreakingPoints":
        return cls(jnp.zeros(_ORIGINS), jnp.full(_ORIGINS, jnp.inf), jnp.int32(0))

    def add(self, time: Array, smoothness: Array, kept: Array) -> "BreakingPoints":
        kept &= smoothness < _SMOOTH
        here = kept & (jnp.arange(_ORIGINS) == self.added % _ORIGINS)
        return BreakingPoints(
            jnp.where(here, time, self.times),
            jnp.where(here, smoothness, self.smoothness),
            self.added + kept,
        )


def margin(dynamics: Dynamics, t: Array) -> Array:
    """How far from a stop f is read, so that rounding cannot put it on the wrong side."""
    reach = (
        0
        if dynamics.delays is None
        else jnp.where(t > dynamics.origin, jnp.max(dynamics.delays), 0)
    )
    return lax.stop_gradient(4 * roundoff() * (abs(t) + reach))


def between(dynamics: Dynamics, anchor: Array, stop: Array, offsets: Array) -> Array:
    """The times at `offsets` from `anchor`, kept clear of both ends of the stretch."""
    half = lax.stop_gradient(stop - anchor) / 2
    low, high = (jnp.minimum(margin(dynamics, end), half) for end in (anchor, stop))
    return clipped(anchor + offsets, anchor + jnp.maximum(low, dynamics.shortest / 64), stop - high)


def next_stop(
    dynamics: Dynamics,
    pending: Array,
    breaking_points: BreakingPoints | None,
    anchor: Array,
    ahead: Array,
) -> Stop:
    """The first stop after the offset ahead[0]. A branch of f counts only up to ahead[1]."""
    alpha = lax.stop_gradient(jnp.maximum(jnp.min(dynamics.orders(anchor[None])), _LEAST_GAIN))
    kind = dynamics.kinds[pending]
    stop = Stop(dynamics.stops[pending], jnp.array(True), kind, jnp.where(kind == JUMP, alpha, 0))
    if breaking_points is not None:
        stop = _earlier(
            dynamics, stop, *_next_echo(dynamics, breaking_points, anchor + ahead[0], alpha)
        )
    if dynamics.switches.size:
        start, end = between(dynamics, anchor, stop.time, ahead)
        point = dynamics.timed_arguments(anchor, *dynamics.at_rest(dynamics.u0))
        switch = first_switch(dynamics.switches, point, start, end, dynamics.shortest)
        stop = _earlier(dynamics, stop, switch, alpha)
    return stop


def _next_echo(
    dynamics: Dynamics, breaking_points: BreakingPoints, now: Array, gain: Array
) -> tuple[Array, Array]:
    assert dynamics.delays is not None
    echoes = breaking_points.times[:, None] + dynamics.delays
    live = jnp.isfinite(breaking_points.smoothness)[:, None] & (
        echoes > now + margin(dynamics, now)
    )
    echoes = jnp.where(live, echoes, jnp.inf)
    time = echoes.ravel()[jnp.argmin(echoes)]
    together = live & (echoes <= time + margin(dynamics, time))
    return time, jnp.min(jnp.where(together, breaking_points.smoothness[:, None], jnp.inf)) + gain


def _earlier(dynamics: Dynamics, stop: Stop, time: Array, smoothness: Array) -> Stop:
    """`stop`, unless `time` comes first by more than rounding."""
    other = Stop(time, jnp.array(False), jnp.int32(JUMP), smoothness)
    is_earlier = time < stop.time - margin(dynamics, stop.time)
    return jax.tree.map(lambda a, b: jnp.where(is_earlier, a, b), other, stop)
