"""How much of a forcing that is singular at t0 comes before the first step can read it.

Up to a time h, a forcing like t^(q - 1) delivers a share (h / t)^q of what it does up to t. For
small q no step is short enough, and solves on different steps agree on the same wrong answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.support.precision import roundoff

_RATIO = 256.0  # of the two times from which the power is measured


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


def measure(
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
