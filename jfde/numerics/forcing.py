"""How f depends on t where no step can see it: short branches, and a singularity at t0.

A comparison such as `t > 3` in f is a switch, and `first_switch` finds its time however short the
branch is.

Up to a time h, a forcing like t^(q - 1) delivers a share (h / t)^q of what it does up to t. For
small q no step is short enough, and solves on different steps agree on the same wrong answer.
`measure_singularity` estimates q and that share.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.numerics.derivatives import following_root
from jfde.numerics.roots import first_marked
from jfde.support.machine import roundoff
from jfde.tracing.decisions import Decisions

_RATIO = 256.0  # of the two times from which the power is measured


def first_switch(
    decisions: Decisions, arguments: tuple[Array, ...], start: Array, end: Array, finest: Array
) -> Array:
    """The first switch between two times, to rounding or to within `finest`; else infinity.
    `arguments` are any values for those after t."""
    fixed, arguments = lax.stop_gradient((decisions, arguments))

    def mark(ts: Array, _: Array) -> tuple[Array, Array]:
        """The note on a cell is the index of a decision that flips in it."""
        outcomes = jax.vmap(lambda t: fixed.outcomes(t, *arguments))(ts)
        flipped = outcomes[1:] != outcomes[0]
        return jnp.any(flipped, axis=1), jnp.append(jnp.argmax(flipped, axis=1), 0)

    def margin(t: Array) -> Array:
        return decisions.switching(jnp.full(decisions.size, jnp.nan), t, *arguments)[which]

    start, end = lax.stop_gradient((start, end))
    time, which = first_marked(mark, start, end, finest, jnp.int32(0))
    found = jnp.isfinite(time)
    return jnp.where(found, following_root(margin, jnp.where(found, time, start)), jnp.inf)


class Singularity(NamedTuple):
    """Each entry is for one component."""

    offset: Array  # the earliest time after t0 at which f was read
    power: Array  # q, which is 1 where f is bounded
    share: Array  # of the solution at the first output that comes from before `offset`
    size: Array  # of that solution, roughly

    def offset_for(self, share: Array) -> Array:
        """The time up to which no component gains more than `share`."""
        return self.offset * jnp.min((share / self.share) ** (1 / self.power))

    def exceeds(self, rtol: Array | float, atol: Array | float) -> Array:
        return (self.share * self.size > rtol * self.size + atol).any()


def measure_singularity(
    f: Callable[[Array], Array], t0: Array, u0: Array, alpha: Array, finest: Array, first: Array
) -> Singularity:
    """`f` is a function of t alone; `finest` is the shortest step, `first` the first output."""
    offset = jnp.maximum(finest, 16 * roundoff() * abs(t0))
    offsets = jnp.append(offset * np.array([1, _RATIO]), first)
    loads = offsets[:, None] * abs(jax.vmap(f)(t0 + offsets))
    power = jnp.log(loads[1] / loads[0]) / np.log(_RATIO)
    singular = (power < 0.99) & (loads[1] > 0) & jnp.isfinite(loads[0]) & (offsets[1] < first)
    whole = jnp.fmax(jnp.fmax(loads[2], loads[0]), abs(u0) * first ** (1 - alpha))
    power = jnp.where(singular, jnp.maximum(power, 1e-3), 1)
    share = jnp.where(singular, (1 - power) * loads[0] / whole, 0)
    return Singularity(offset, power, share, whole * first ** (alpha - 1) / power)
