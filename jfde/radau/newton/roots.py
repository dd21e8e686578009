"""Making sure that the root of a step's equations is the one that belongs to the solution.

Over a smooth step the error estimate sees to that. The first steps after t0 or a jump are rough,
and their errors count for little, so there the Jacobian must hardly change. A step that fails this
is shortened, and if it is the shortest already, the solve leaps the layer: it takes a long step,
from the root that `jfde.numerics.layers.follow` finds.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.matrices import times
from jfde.linalg.vectors import Map, irregular
from jfde.numerics import layers
from jfde.radau.newton.matrix import IterationMatrix
from jfde.radau.scheme.stages import Stages
from jfde.support.batching import when

_MOST_DRIFT = 0.5  # of Newton's matrix over a step, within which it has one root nearby
_CHECKED = np.array([0, 0.4])  # of the way; at the ends alone, a periodic f could look the same


def across_layer(stages: Stages, t: Array, wanted: Array) -> layers.Followed:
    """The change over a step that holds a whole layer. f is read at `t`, its central stage."""
    dynamics, row = stages.dynamics, min(stages.central, len(stages.scale) - 1)
    context, (u, *lagged) = stages.middle(jnp.zeros_like(stages.load))
    past, levels = (stages.load / stages.scale)[stages.central], dynamics.levels
    assert levels is not None
    layer = layers.Layer(
        dynamics.solver,
        lambda u: stages.force.given(context, u, *lagged) - past,
        None if levels.is_polynomial else lambda u: levels(t, u, *lagged),
        u,
        stages.derivative.alpha[row],
        stages.scale[row],
    )
    return layers.follow(layer, wanted)


def strays(
    stages: Stages, inverse: IterationMatrix, way: tuple[Array, Array], t: Array, is_rough: Array
) -> Array:
    """Whether a root may be the wrong one. `way` holds a change that is known to be right, and the
    increments."""
    levels, (known, increments) = stages.dynamics.levels, way
    assert levels is not None
    context, (_, *lagged) = stages.middle(increments)
    us = stages.start + jnp.vstack([known, increments])

    def rate(u: Array) -> Array:
        return stages.rate(context, u, *lagged)

    is_doubtful = when(is_rough, lambda: _is_doubtful(stages, inverse, rate, us), jnp.array(False))
    if levels.is_polynomial:
        return is_doubtful
    rows = jax.vmap(lambda u: levels(t, u, *lagged))(us)
    return is_doubtful | (layers.first_leap(lambda _, u: rate(u), rows, us) < len(us))


def _is_doubtful(stages: Stages, inverse: IterationMatrix, rate: Map, us: Array) -> Array:
    """Whether the Jacobian changes much on the way, or a mode grows so fast that the step has
    turned it round. An infinite slope, as of a root at zero, tells nothing."""
    scale = stages.pencil[1]

    def slope(u: Array, x: Array) -> Array:
        return scale * jax.jvp(rate, (u,), (x,))[1]

    def drift(share: Array) -> Array:
        u = us[0] + share * (us[-1] - us[0])

        def response(x: Array) -> Array:
            return inverse.response(slope(u, x) - slope(us[-1], x))

        return layers.spectral_radius(response, irregular(u.shape) + 0 * u)[0]

    sizes = abs(us[-1]) + 1e-3 * jnp.max(abs(us[-1]))
    weighed = times(stages.dynamics.mass, sizes)
    is_turned = (slope(us[-1], sizes) > weighed) & (weighed > 0) & (inverse.response(weighed) < 0)
    is_turned &= jnp.all(us[0] == stages.start)  # a layer that was followed has passed no pole
    has_drifted = jnp.any(lax.map(drift, _CHECKED) > _MOST_DRIFT)
    return has_drifted | jnp.any(is_turned) | ~jnp.all(jnp.isfinite(rate(us[-1])))
