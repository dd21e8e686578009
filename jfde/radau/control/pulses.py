"""Looking between the stages for forcing that they missed."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre as series

from jfde.radau.newton.matrix import IterationMatrix
from jfde.radau.scheme.stages import Stages
from jfde.radau.scheme.tableau import MATRIX, NODES, STAGES, combine
from jfde.support.precision import roundoff

FEWEST_STEPS = 32  # if f depends on t, which bounds the gap between two samples


@functools.cache
def _rule(panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in a step, and weights that give a fine quadrature less the stages' own, for two
    moments. Lobatto's panels include the start of the step, which no stage sees."""
    top = np.eye(9)[-1]
    nodes = np.r_[-1, series.legroots(series.legder(top)).real, 1]
    weights = 1 / (72 * panels * series.legval(nodes, top) ** 2)
    points = np.r_[((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel(), NODES]
    return points, np.r_[np.tile(weights, panels), -MATRIX[-1]] * np.stack(
        [points**0, 2 * points - 1]
    )


def missed(
    stages: Stages, increments: Array, inverse: IterationMatrix, times: Callable[[Any], Array]
) -> Array:
    """The change in y that the error in the mean of f would make. `times` maps fractions of the
    step to times. f is read for one y, so that only its dependence on t counts."""
    points, weights = _rule(12 if stages.is_dense else 3)
    arguments = [rows[STAGES // 2] for rows in stages.arguments(increments)]
    values = stages.dynamics.force.along(lax.stop_gradient(times(points)), *arguments)
    error = jnp.max(abs(combine(weights, values)), axis=0) - 32 * roundoff() * abs(values[-3])
    source = stages.scale * jnp.where(error > 0, error, 0)
    return abs(inverse(jnp.broadcast_to(source, increments.shape))[-1])
