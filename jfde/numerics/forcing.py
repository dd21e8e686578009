"""Finding the times at which a function branches on t, however short the branch.

How much of a forcing that is singular at t0 comes before the first step can read it.

Up to a time h, a forcing like t^(q - 1) delivers a share (h / t)^q of what it does up to t. For
small q no step is short enough, and solves on different steps agree on the same wrong answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.numerics.derivatives import following_root
from jfde.support.machine import roundoff
from jfde.tracing.decisions import Decisions
from jfde.tracing.transforms import any_member

_GRID = np.linspace(0, 1, 33)
_RATIO = 256.0  # of the two times from which the power is measured


def first_switch(
    decisions: Decisions, arguments: tuple[Array, ...], start: Array, end: Array, finest: Array
) -> Array:
    """The first switch between two times, to rounding or to within `finest`; else infinity.
    `arguments` are any values for those after t."""
    fixed, arguments = lax.stop_gradient((decisions, arguments))

    def zoom(cell: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ts = jnp.minimum(cell[0] + (cell[1] - cell[0]) * _GRID, cell[1]).at[-1].set(cell[1])
        outcomes = jax.vmap(lambda t: fixed.outcomes(t, *arguments))(ts)
        flipped = outcomes[1:] != outcomes[0]
        index = jnp.argmax(jnp.any(flipped, axis=1))
        high = jnp.where(jnp.any(flipped), ts[index + 1], jnp.inf)
        new = (ts[index], high, jnp.argmax(flipped[index]).astype(jnp.int32))
        return jax.tree.map(lambda a, b: jnp.where(is_open(cell), a, b), new, cell)

    def is_open(cell: tuple[Array, Array, Array]) -> Array:
        low, high, which = cell
        wide = high - low > jnp.maximum(2 * roundoff() * abs(high), finest)
        return (which < 0) | (jnp.isfinite(high) & wide)

    def margin(t: Array) -> Array:
        return decisions.margins(jnp.full(decisions.size, jnp.nan), t, *arguments)[which]

    cell = (*lax.stop_gradient((start, jnp.maximum(start, end))), jnp.int32(-1))
    _, time, which = lax.while_loop(lambda cell: any_member(is_open(cell)), zoom, cell)
    found = jnp.isfinite(time)
    return jnp.where(found, following_root(margin, jnp.where(found, time, cell[0])), jnp.inf)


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
