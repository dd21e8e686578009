"""Estimating the error of a step: from its polynomial, and from forcing between its stages."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre as series

from jfde.linalg.vectors import irregular
from jfde.radau.control.error_norm import top_coefficient
from jfde.radau.newton.matrix import IterationMatrix
from jfde.radau.scheme.stages import Stages
from jfde.radau.scheme.tableau import Tableau, combine, radau_iia
from jfde.support.precision import roundoff

FEWEST_STEPS = 32  # if f depends on t, which bounds the gap between two samples
_GAIN = 256  # by which rounding errors are enlarged, to measure the response to them


class Defects(NamedTuple):
    """The signs of error in a step. All are linear, so the same of a tangent are their tangents."""

    start: Array
    increments: Array
    moments: Array | None  # of f: a fine quadrature less the stages' own; and f itself
    onset: Array | None  # f at the start, less what the stages make of it
    jitter: Array | None  # of lam y + f, when y is rounded

    @classmethod
    def of(cls, stages: Stages, increments: Array, times: Callable[[Any], Array]) -> "Defects":
        """`times` maps fractions of the step to times."""
        dynamics, (context, arguments) = stages.dynamics, stages.middle(increments)
        moments = onset = jitter = None
        if dynamics.force.depends_on_time:
            points, weights = _rule(
                dynamics.tableau,
                (12 if dynamics.solver.is_dense else 3) * (1 + 7 * dynamics.unread.time),
            )
            contexts = jax.vmap(stages.force.context)(lax.stop_gradient(times(points)))
            # f is read for one y, so that only its dependence on t counts.
            moments = combine(
                weights, jax.vmap(lambda c: stages.force.given(c, *arguments))(contexts)
            )
        if dynamics.unread.state:  # a switch before the first stage leaves a smooth polynomial
            rows, at_start = stages.arguments(increments), dynamics.tableau.at_start
            first = (stages.start, *(jnp.tensordot(at_start, x, 1) for x in rows[1:]))
            at_stages = jax.vmap(stages.force.given)(stages.contexts, *rows)
            onset = (
                stages.force.given(stages.force.context(times(0.0)), *first) - at_start @ at_stages
            )
            onset = jnp.where(jnp.isfinite(onset), onset, 0)
        if len(stages.start) > 1 or dynamics.settings.differentiated:
            factors = 1 + _GAIN * roundoff() * irregular(stages.start.shape) * np.array([[0], [1]])
            rates = jax.vmap(lambda k: stages.rate(context, *(k * x for x in arguments)))(factors)
            jitter = (rates[1] - rates[0]) / _GAIN
        return cls(stages.start, increments, moments, onset, jitter)

    def estimate(
        self, scale: Array, inverse: IterationMatrix, is_late: Array, leniency: Any
    ) -> Array:
        """The error in each unknown. Unless the step `is_late`, f may be infinite at its start.
        That of the polynomial is divided by `leniency`."""
        first = radau_iia(len(self.increments)).nodes[0]
        sources = [] if self.onset is None else [first * abs(self.onset)]
        if self.moments is not None:
            missed = jnp.max(abs(self.moments[:2]), axis=0) - 32 * roundoff() * abs(self.moments[2])
            sources.append(jnp.where(missed > 0, missed, 0))
        if not sources:
            return top_coefficient(self.increments) / leniency
        source = scale * jnp.where(is_late, sum(sources), 0)
        missed = jnp.maximum(
            abs(inverse.response(source)), jnp.where(inverse.quality.is_poor, source, 0)[-1]
        )
        return top_coefficient(self.increments) / leniency + missed

    def noise(self, scale: Array, inverse: IterationMatrix) -> Array | None:
        """The error that no shorter steps could avoid, as in the rate of a large unknown that
        barely moves."""
        if self.jitter is None:
            return None
        source = scale * jnp.where(jnp.isfinite(self.jitter), self.jitter, 0)
        most = jnp.where(inverse.quality.is_poor, abs(source[-1]), jnp.inf)
        return jnp.minimum(abs(inverse.response(source)), most)


@functools.cache
def _rule(tableau: Tableau, panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in a step, and weights that give a fine quadrature less the stages' own for two
    moments, and one value. Lobatto's panels include the start of the step, which no stage sees."""
    top = np.eye(9)[-1]
    nodes = np.r_[-1, series.legroots(series.legder(top)).real, 1]
    weights = 1 / (72 * panels * series.legval(nodes, top) ** 2)
    points = np.r_[((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel(), tableau.nodes]
    difference = np.r_[np.tile(weights, panels), -tableau.matrix[-1]]
    return points, np.stack(
        [difference, difference * (2 * points - 1), points == tableau.nodes[-2]]
    )
