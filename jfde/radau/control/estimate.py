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
_MARGIN = 8  # over a sample of noise; an estimate near a third of its bound stops steps growing
_GAIN = 256  # by which rounding errors are enlarged, to measure the response to them


class Defects(NamedTuple):
    """The signs of error in a step. All are linear, so the same of a tangent are their tangents."""

    start: Array
    increments: Array
    moments: Array | None  # of f: a fine quadrature less the stages' own; and f itself
    onset: Array | None  # f at the start, less what the stages make of it
    jitter: Array | None  # of lam y + f, when y is rounded
    scatter: Array | None  # a sample of the rounding error in lam y + f, for each stage

    @classmethod
    def of(cls, stages: Stages, increments: Array, times: Callable[[Any], Array]) -> "Defects":
        """`times` maps fractions of the step to times."""
        dynamics, (context, arguments) = stages.dynamics, stages.middle(increments)
        moments = onset = jitter = scatter = None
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
            jitter, scatter = _rounding(stages, context, arguments)
        return cls(stages.start, increments, moments, onset, jitter, scatter)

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

    def noise(self, scale: Array, inverse: IterationMatrix) -> "Rounding | None":
        if self.jitter is None:
            return None
        source = scale * jnp.where(jnp.isfinite(self.jitter), self.jitter, 0)
        most = jnp.where(inverse.quality.is_poor, abs(source[-1]), jnp.inf)
        inherited = jnp.minimum(abs(inverse.response(source)), most)
        if self.scatter is None:
            return Rounding(inherited, inherited)
        # A jump of f among the samples spoils those on one side only.
        scatter = jnp.where(jnp.isfinite(self.scatter), self.scatter, 0)
        sizes, half = abs(scatter), (len(scatter) - 1) // 2
        most = 4 * jnp.minimum(jnp.max(sizes[:half], axis=0), jnp.max(sizes[-half:], axis=0))
        source = scale * jnp.where(sizes <= most, scatter, 0)
        return Rounding(inherited, inherited + _MARGIN * jnp.max(abs(inverse(source)), axis=0))


class Rounding(NamedTuple):
    """The error in each unknown that rounding causes, and shorter steps would not cure."""

    inherited: Array  # from the rounding of y, as in the rate of a large unknown that barely moves
    total: Array  # with that of f, which adds up in a conserved sum and in the slope of a stiff y


def _rounding(
    stages: Stages, context: tuple[Array, ...], arguments: tuple[Array, ...]
) -> tuple[Array, Array | None]:
    """The `jitter`, and unless f is dear the `scatter`. Over so short a line, second differences
    are nothing but rounding (More and Wild, SIAM J. Sci. Comput. 33 (2011), 1292)."""
    count = 2 + stages.dynamics.tableau.stages * stages.dynamics.solver.is_dense
    line = np.linspace(0, _GAIN * roundoff(), count)[:, None] * irregular(stages.start.shape)
    rates = jax.vmap(lambda k: stages.rate(context, *(x + k * x for x in arguments)))(line)
    return (rates[-1] - rates[0]) / _GAIN, jnp.diff(rates, 2, axis=0) if count > 2 else None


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
