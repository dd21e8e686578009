"""The error of a step: what is allowed, what is estimated, and what rounding leaves in any case.

The estimate is the highest Legendre coefficient of the collocation polynomial. That bounds the
error between the stages as well as at the end, mostly by a wide margin. Two indicators add what the
polynomial cannot show: forcing between the stages, and a jump of f before the first one.

A step is accepted if, for every unknown,

    weight * estimate / relaxation <= factor * (atol + rtol * size) + rounding

An error made at a time s after a restart counts only s / t at a later time t, since the memory
fades. That is the `weight`. If there are few outputs, steps end on them and are far more accurate
there than the estimate says; the `relaxation` is then 8 to 32, and otherwise 1. The global check
sets the `factor`. The estimate and the weight are heuristics, which that check stands behind.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre as series

from jfde.linalg.matrices import irregular
from jfde.numerics.quadrature import interpolation
from jfde.radau.dynamics import StateMap
from jfde.radau.stages import IterationMatrix, Stages
from jfde.radau.tableau import Tableau, combine, radau_iia
from jfde.support.machine import roundoff
from jfde.tracing.transforms import when

SAFETY = 0.85  # the next step over the one that would just meet the tolerance
_FIELD = 16  # entries of a leaf, from which they are taken to share their rounding errors
_LEAST_SHARE = 1e-3  # of the tolerance, for an unknown that falls steeply over a step
_PANELS, _LARGE_PANELS = 12, 3  # of the fine quadrature of f, in a small and in a large system
_FOR_UNANALYSED_TIME = 8  # times as many, if t goes where its switches cannot be seen
_PANEL_POINTS = 9  # Lobatto's, which are exact to degree 15, beyond the 12 of seven stages
_ENLARGED = 256  # times, by which rounding errors are enlarged to measure the response to them
# Over a sample of noise; an estimate near a third of its bound stops steps growing.
_NOISE_MARGIN = 32


class Magnitudes(NamedTuple):
    """How large each unknown has been so far."""

    peak: Array
    area: Array  # under its size
    crossed: Array  # whether it has changed sign
    noise: Array  # what the rounding of other unknowns has left in it, over the largest of them

    @classmethod
    def start(cls, state_map: StateMap, u: Array) -> "Magnitudes":
        zeros = jnp.zeros_like(u)
        return cls(state_map.sizes(u), zeros, jnp.zeros(len(u), bool), zeros)

    def after(
        self, state_map: StateMap, u: Array, end: Array, h: Array, rounding: "Rounding | None"
    ) -> "Magnitudes":
        """After a step from `u` to `end`."""
        size, noise = state_map.sizes(end), self.noise
        crossed = (u * end < 0) if state_map.parts == 1 else self.crossed
        if rounding is not None:
            inherited = rounding.inherited - 64 * roundoff() * jnp.maximum(size, abs(u))
            largest = jnp.max(jnp.maximum(size, abs(u)))
            noise += jnp.where((inherited > 0) & (largest > 0), inherited / largest, 0)
        return Magnitudes(
            jnp.maximum(self.peak, size), self.area + h * size, self.crossed | crossed, noise
        )

    def floor(self, elapsed: Array) -> Array:
        """The least that counts as its size: its mean if it has passed through zero, and else the
        level to which rounding lets it decay."""
        mean = jnp.where(self.crossed, self.area / elapsed, 0)
        return jnp.maximum(mean, roundoff() * self.peak)


def rounding_level(state_map: StateMap, sizes: Array, peak: Array) -> Array:
    """The error that rounding alone leaves in unknowns of these sizes, along the last axis.

    The entries of a field are mixed by sums and transforms. Elsewhere only those are taken for
    noise that have never risen above that of the largest.
    """
    entries = [math.prod(shape) for shape in state_map.layout.shapes]
    largest = jnp.max(sizes, axis=-1, keepdims=True)
    levels = jnp.where(peak < 64 * roundoff() * largest, largest, sizes)
    if max(entries) >= _FIELD:
        ends = np.cumsum(entries)[:-1] * (sizes.shape[-1] // state_map.layout.size)
        leaves = zip(jnp.split(levels, ends, axis=-1), entries, strict=True)
        shared = [_largest(leaf) if count >= _FIELD else leaf for leaf, count in leaves]
        levels = jnp.concatenate(shared, axis=-1)
    return 8 * roundoff() * levels + jnp.finfo(sizes.dtype).tiny / roundoff() ** 2


def _largest(leaf: Array) -> Array:
    return jnp.broadcast_to(jnp.max(leaf, axis=-1, keepdims=True), leaf.shape)


def sizes_over_step(state_map: StateMap, start: Array, increments: Array) -> Array:
    """How large each unknown is over a step."""
    end, middle = (state_map.sizes(start + increments[i]) for i in (-1, len(increments) // 2))
    return jnp.maximum(jnp.maximum(end, middle), state_map.sizes(start))


def top_coefficient(increments: Array) -> Array:
    """The size of the highest Legendre term of a step."""
    return abs(combine(radau_iia(len(increments)).to_legendre[-1], increments))


class StepTolerance(NamedTuple):
    """What is asked of one step. Nothing in it has a derivative."""

    state_map: StateMap
    factor: Array  # of this integration, over the user's tolerance
    rtol: Array  # times that factor
    atol: Array
    start: Array
    magnitudes: Magnitudes
    elapsed: Array  # from the origin to the start of the step
    floor: Array  # on the size of each unknown
    lookahead: Array  # from the restart to the first time that matters
    weight: Array  # of this step's error at that time
    relaxation: Array | float  # by which the estimate may exceed the tolerance

    def allowed(self, increments: Array, share: Array | float = 1.0, by_end: bool = False) -> Array:
        """`share` of the tolerance, but no less than rounding leaves. It is relative to the largest
        value over the step, and `by_end` it is stricter the more the last value lies below that."""
        sizes = sizes_over_step(self.state_map, self.start, increments)
        rounding = rounding_level(
            self.state_map, jnp.maximum(sizes, self.floor), self.magnitudes.peak
        )
        if by_end:
            kept = self.state_map.sizes(self.start + increments[-1]) / sizes
            sizes *= jnp.fmax(kept**2, _LEAST_SHARE)
        return share * (self.atol + self.rtol * jnp.maximum(sizes, self.floor)) + rounding


class Rounding(NamedTuple):
    """The error in each unknown that rounding causes, and that shorter steps would not cure."""

    inherited: Array  # from the rounding of y, as in the rate of a large unknown that barely moves
    total: Array  # with that of f, which adds up in a conserved sum and in the slope of a stiff y


class Indicators(NamedTuple):
    """The signs of error in a step. All are linear, so those of a tangent are their tangents."""

    start: Array
    increments: Array
    moments: Array | None  # of f: a fine quadrature less the stages' own; and f itself
    start_defect: Array | None  # f at the start, less what the stages make of it
    rounded_state: Array | None  # the change of lam y + f when y is rounded
    rounded_rate: Array | None  # a sample of the rounding error in lam y + f, for each stage

    @classmethod
    def of(cls, stages: Stages, increments: Array) -> "Indicators":
        dynamics, (context, arguments) = stages.dynamics, stages.middle(increments)
        moments = _moments(stages, increments) if dynamics.f.depends_on_time else None
        defect = _start_defect(stages, increments) if dynamics.roughness.unanalysed.state else None
        if len(stages.start) == 1 and not dynamics.settings.differentiated:  # nothing can cancel
            return cls(stages.start, increments, moments, defect, None, None)
        return cls(stages.start, increments, moments, defect, *_rounded(stages, context, arguments))


class SolvedStep(NamedTuple):
    """A step with its equations solved. Nothing in it has a derivative."""

    stages: Stages
    increments: Array
    inverse: IterationMatrix
    tolerance: StepTolerance

    def estimate(self, indicators: Indicators) -> Array:
        """The error in each unknown."""
        own = top_coefficient(indicators.increments) / self.tolerance.relaxation
        first_node = self.stages.dynamics.tableau.nodes[0]
        sources = (
            [] if indicators.start_defect is None else [first_node * abs(indicators.start_defect)]
        )
        if indicators.moments is not None:
            missed = jnp.max(abs(indicators.moments[:2]), axis=0) - 32 * roundoff() * abs(
                indicators.moments[2]
            )
            sources.append(jnp.where(missed > 0, missed, 0))
        if not sources:
            return own
        is_late = self.tolerance.elapsed > 0  # at the origin, f may be infinite
        source = self.stages.memory.scale * jnp.where(is_late, sum(sources), 0)
        undamped = jnp.where(self.inverse.contraction.is_poor, source, 0)[-1]
        return own + jnp.maximum(abs(self.inverse.response(source)), undamped)

    def rounding(self, indicators: Indicators) -> Rounding | None:
        if indicators.rounded_state is None:
            return None
        scale, inverse = self.stages.memory.scale, self.inverse
        source = scale * _finite(indicators.rounded_state)
        most = jnp.where(inverse.contraction.is_poor, abs(source[-1]), jnp.inf)
        inherited = jnp.minimum(abs(inverse.response(source)), most)
        if indicators.rounded_rate is None:
            return Rounding(inherited, inherited)

        def of_f(samples: Array) -> Array:
            # A jump of f among the samples spoils those on one side only.
            sizes, half = abs(samples), (len(samples) - 1) // 2
            most = 4 * jnp.minimum(jnp.max(sizes[:half], axis=0), jnp.max(sizes[-half:], axis=0))
            return jnp.max(abs(inverse(scale * jnp.where(sizes <= most, samples, 0))), axis=0)

        samples = _finite(indicators.rounded_rate)
        if self.stages.dynamics.settings.differentiated:  # a tiny tangent feels it in any step
            return Rounding(inherited, inherited + _NOISE_MARGIN * of_f(samples))
        own = when(inverse.is_stiff, lambda: of_f(samples), jnp.zeros_like(inherited))
        return Rounding(inherited, inherited + _NOISE_MARGIN * own)


class LocalError(NamedTuple):
    """The error in the values of a step."""

    error: Array  # weighted, in units of what is allowed
    fails_unweighted: Array  # whether it would be too large at full weight
    estimate: Array  # weighted, in units of y
    rounding: Rounding | None

    @classmethod
    def of(cls, solved: SolvedStep, indicators: Indicators) -> "LocalError":
        indicators, tolerance = lax.stop_gradient(indicators), solved.tolerance
        estimate, rounding = solved.estimate(indicators), solved.rounding(indicators)
        # A step that runs into a thin layer at zero has all its error at its end, where y is small.
        allowed = tolerance.allowed(
            solved.increments, by_end=solved.stages.dynamics.roughness.may_be_steep
        )
        allowed += 0 if rounding is None else rounding.total
        excess, weight = jnp.max(estimate / allowed), tolerance.weight
        return cls(weight * excess, excess > 1, weight * jnp.max(estimate), rounding)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _moments(stages: Stages, increments: Array) -> Array:
    """f is read for one y, so that only its dependence on t counts. But a steep f, such as a diode
    on a moving voltage, is only tame along the solution."""
    dynamics, arguments = stages.dynamics, stages.middle(increments)[1]
    panels = _PANELS if dynamics.solver.is_dense else _LARGE_PANELS
    panels *= _FOR_UNANALYSED_TIME if dynamics.roughness.unanalysed.time else 1
    points, weights = _quadrature_defect(dynamics.tableau, panels)
    contexts = jax.vmap(stages.f.context)(lax.stop_gradient(stages.times(points)))
    u, axis = arguments[0], None
    if dynamics.roughness.may_be_steep and dynamics.solver.is_dense:
        u = stages.start + combine(interpolation(dynamics.tableau.knots, points)[:, 1:], increments)
        axis = 0
    read = jax.vmap(lambda context, u: stages.f.given(context, u, *arguments[1:]), (0, axis))
    return combine(weights, read(contexts, u))


@functools.cache
def _quadrature_defect(tableau: Tableau, panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in a step, and weights that give a fine quadrature less the stages' own for two
    moments, and one value. Lobatto's panels include the start of the step, which no stage sees."""
    n, top = _PANEL_POINTS, np.eye(_PANEL_POINTS)[-1]
    nodes = np.r_[-1, series.legroots(series.legder(top)).real, 1]
    weights = 1 / (n * (n - 1) * panels * series.legval(nodes, top) ** 2)
    points = np.r_[((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel(), tableau.nodes]
    defect = np.r_[np.tile(weights, panels), -tableau.matrix[-1]]
    return points, np.stack([defect, defect * (2 * points - 1), points == tableau.nodes[-2]])


def _start_defect(stages: Stages, increments: Array) -> Array:
    """A switch on y before the first stage leaves a polynomial that is smooth, and wrong."""
    rows, at_start = stages.arguments(increments), stages.dynamics.tableau.at_start
    first = (stages.start, *(jnp.tensordot(at_start, x, 1) for x in rows[1:]))
    at_stages = jax.vmap(stages.f.given)(stages.contexts, *rows)
    return _finite(
        stages.f.given(stages.f.context(stages.times(0.0)), *first) - at_start @ at_stages
    )


def _rounded(
    stages: Stages, context: tuple[Array, ...], arguments: tuple[Array, ...]
) -> tuple[Array, Array | None]:
    """The last two `Indicators`, the second only where f is cheap. Over so short a line, second
    differences are nothing but rounding (More and Wild, SIAM J. Sci. Comput. 33 (2011), 1292)."""
    count = 2 + stages.dynamics.tableau.stages * stages.dynamics.solver.is_dense
    line = np.linspace(0, _ENLARGED * roundoff(), count)[:, None] * irregular(stages.start.shape)
    rates = jax.vmap(lambda k: stages.rhs(context, *(x + k * x for x in arguments)))(line)
    return (rates[-1] - rates[0]) / _ENLARGED, jnp.diff(rates, 2, axis=0) if count > 2 else None
