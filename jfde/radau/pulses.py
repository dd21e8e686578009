"""Looking between the stages for forcing that they missed."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre as series

from jfde.radau.tableau import MATRIX, NODES, combine
from jfde.support.precision import roundoff

FEWEST_STEPS = 32  # if f depends on t, which bounds the gap between two samples


@functools.cache
def _rule(panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in a step, and weights that give a fine quadrature less the stages' own, for two
    moments. Lobatto's panels include the start of the step, which no stage sees."""
    top = np.eye(9)[-1]
    nodes = np.r_[-1, series.legroots(series.legder(top)), 1]
    weights = 1 / (72 * panels * series.legval(nodes, top) ** 2)
    points = np.r_[((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel(), NODES]
    return points, np.r_[np.tile(weights, panels), -MATRIX[-1]] * np.stack(
        [points**0, 2 * points - 1]
    )


def missed_forcing(forces: Callable[[Array], Array], is_small: bool) -> Array:
    """The error in the mean of f over a step. `forces` gives f at fractions of it, for one y."""
    points, weights = _rule(12 if is_small else 3)
    values = forces(jnp.asarray(points))
    missed = jnp.max(abs(combine(weights, values)), axis=0) - 32 * roundoff() * abs(values[-3])
    return jnp.where(missed > 0, missed, 0)
