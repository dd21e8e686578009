"""Finding the times at which a function branches on t, however short the branch."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.numerics.perturbation import following_root
from jfde.support.batching import any_member
from jfde.support.precision import roundoff
from jfde.tracing.decisions import Decisions

_GRID = np.linspace(0, 1, 33)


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
