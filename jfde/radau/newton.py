"""Simplified Newton iteration on the stage equations, and the choice among their roots.

The iteration keeps its Jacobian for as long as it converges briskly, and stops when the corrections
still to come, as a geometric series, are within a share of the tolerance (Hairer and Wanner,
Solving Ordinary Differential Equations II, section IV.8). Where the linear solver does not have the
whole Jacobian, GMRES improves each correction.

The equations can have several roots. Over a smooth step, the error estimate would show a jump to
the wrong one. The first steps after a restart are rough, and their errors count for little, so
there the Jacobian must hardly change. A step that fails this test is shortened. If it is the
shortest already, the next one leaps the whole layer, from the root that `layers.follow` finds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.result import Status
from jfde.linalg.matrices import Map, irregular, times
from jfde.linalg.solver import Factored, LinearSolver, gmres
from jfde.numerics import layers
from jfde.radau.errors import StepTolerance, top_coefficient
from jfde.radau.stages import Contraction, IterationMatrix, Stages
from jfde.support.machine import roundoff
from jfde.tracing.transforms import standard_arithmetic, when

# The iteration
_SHARE = 0.02  # of the tolerance; the estimate of a step's error is far above the truth
_ITERATIONS = 12  # after which a shorter step is the better remedy
_MOST_ITERATIONS = 100  # on a first step, or after two rejections
_SLOW = 0.2  # the rate of convergence from which the Jacobian is taken again
_DIVERGING = 2.0  # the rate at which a fresh Jacobian is given up
_FASTEST = 1e-3  # the least error to come, over the last correction; an overshoot feigns less
_HOPELESS = 30.0  # the contraction of a preconditioner that is to blame for a failure
_WILD = 10.0  # times the state; at such an iterate f may overflow without fault
_ASTRAY = 1e3  # times the first residual, which rounding in a stiff f cannot explain
_SEED_SHARE = 1e-4  # of the state, the most that atol may allow where the matrix is inexact
# A derivative feels the error of the values through the curvature of f, and in a stiff step may be
# far smaller than they are. There the iteration goes on to this share of the error allowed.
_POLISHED = 1e-4

# The choice of root
_ROUGH = 0.01  # top coefficient over the change; a jump at the start of a step has 0.07 or more
_LIGHT = 0.1  # the weight below which the error test would let a rough step pass
_MOST_DRIFT = 0.5  # of the iteration matrix over a step, within which it has one root nearby
# A layer is followed with a rough memory, which could end in the wrong one of two basins. So its
# order is too low and too high by turns, and the global check sees if that changes the root.
_BIASES = (0.7, 1.3)
_ON_THE_WAY = 0.4  # where else the Jacobian is taken; at the ends, a periodic f could look the same


class Hints(NamedTuple):
    """What earlier attempts tell the iteration."""

    guess: Array
    factored: Factored | None  # if the solver keeps its factors
    noise: Array  # that rounding left in the last attempt, and so will in this one
    is_wanted: Array  # False for an empty step, and for a member of a batch that has ended
    persists: Array  # whether shorter steps have been no remedy
    leaps: Array  # whether this step is to leap a layer
    number: Array  # of the integration


class Root(NamedTuple):
    increments: Array  # zero unless it has converged
    inverse: IterationMatrix
    converged: Array  # and belongs to the solution
    is_finite: Array  # whether f was so at every iterate near the start
    too_stiff: Array  # for GMRES
    ending: Array  # a `Status`, if the solution ends inside a layer that was to be leapt


def solve_stages(stages: Stages, tolerance: StepTolerance, hints: Hints) -> Root:
    """The root that belongs to the solution. `stages` must have no derivative."""
    allowed = _allowed_error(stages, tolerance, hints.noise)
    if stages.dynamics.roughness.layer_indicators is None:  # a linear equation has only one
        root = _iterate(stages, allowed, hints)
    else:
        root = _own_root(stages, tolerance, allowed, hints)
    is_usable = root.converged & ~stages.span.is_empty
    return root._replace(increments=jnp.where(is_usable, root.increments, 0))


def _allowed_error(stages: Stages, tolerance: StepTolerance, noise: Array) -> Map:
    """From the increments to the error that the iteration may leave in each unknown."""
    span, dynamics = stages.span, stages.dynamics
    # A step that counts for little may be solved roughly, but not to fewer than five digits or so.
    least = jnp.minimum(1e3 * jnp.maximum(tolerance.rtol, roundoff()) ** 0.8, 1)
    share = _SHARE / jnp.maximum(tolerance.weight, least)
    # Across a jump of f the stages may have no exact solution, however short the step. If the
    # next such step follows at once, the solution slides along that jump.
    has_lasted = span.t_local > roundoff() ** 0.5 * dynamics.interval.length
    slack = jnp.where(span.is_shortest & has_lasted, 64 * roundoff() * tolerance.magnitudes.peak, 0)
    slack += noise / 4
    if not dynamics.solver.is_dense:
        # An inexact matrix leaves errors even in a linear equation, which a seed below atol feels.
        size = jnp.max(abs(stages.start))
        most = jnp.where(size > 0, _SEED_SHARE * tolerance.factor * size, jnp.nan)
        tolerance = tolerance._replace(atol=jnp.fmin(tolerance.atol, most))
    return lambda increments: tolerance.allowed(increments, share) + slack


class _Iteration(NamedTuple):
    base: Array
    correction: Array  # to be tried from `base`
    size: Array  # of that, in units of the error allowed
    factored: Factored
    refactors: Array  # whether the next iteration does
    is_fresh: Array  # whether the Jacobian was taken in this step
    uses_gmres: Array
    contraction: Contraction
    iterations: Array
    converged: Array
    is_done: Array  # converged, and polished if a derivative needs that; or diverged
    is_finite: Array
    first_residual: Array


def _iterate(stages: Stages, allowed: Map, hints: Hints) -> Root:
    solver, no, never = stages.dynamics.solver, jnp.array(False), jnp.array(jnp.inf)
    factored, refactors = solver.blank(*stages.pencil), ~no
    if hints.factored is not None:
        factored, refactors = hints.factored, ~hints.factored.suits(*stages.pencil)
    limit = jnp.where(hints.persists, _MOST_ITERATIONS, _ITERATIONS * (1 + solver.keeps_factors))

    def unfinished(state: _Iteration) -> Array:
        is_hopeful = (state.contraction.tolerance > 0) & ~jnp.isnan(state.size)
        return ~state.is_done & (state.iterations < limit) & is_hopeful

    def iterate(old: _Iteration) -> _Iteration:
        # A member of a batch that has finished must not factor again.
        old = old._replace(refactors=old.refactors & unfinished(old))
        return _next_iterate(stages, allowed, hints.persists, old)

    first = _Iteration(
        base=hints.guess,
        correction=0 * hints.guess,
        size=never,
        factored=factored,
        refactors=refactors,
        is_fresh=no,
        uses_gmres=no,
        contraction=Contraction.exact(),
        iterations=jnp.int32(0),
        converged=~hints.is_wanted,
        is_done=~hints.is_wanted,
        is_finite=~no,
        first_residual=never,
    )
    end = lax.while_loop(unfinished, iterate, first)
    is_sound = end.contraction.tolerance > 0
    is_sound &= ~_gmres_failed(end.contraction, end.size, end.is_finite)
    too_stiff = ~is_sound | (~end.converged & (end.contraction.rate > _HOPELESS))
    inverse, converged = stages.inverse(end.factored, end.contraction), end.converged & is_sound
    return Root(
        end.base + end.correction, inverse, converged, end.is_finite, too_stiff, jnp.int32(0)
    )


def _gmres_failed(contraction: Contraction, size: Array, is_finite: Array) -> Array:
    """Whether a NaN comes from GMRES, and not from f."""
    return contraction.is_poor & jnp.isnan(size) & is_finite


def _next_iterate(stages: Stages, allowed: Map, persists: Array, old: _Iteration) -> _Iteration:
    x = old.base + old.correction
    residual = stages.residual(x)
    new, correction = _correction(stages, old, x, residual)
    if stages.dynamics.roughness.layer_indicators is not None and len(stages.start) > 2:
        is_absent = (stages.start == 0) & jnp.all((x == 0) & (residual == 0), axis=0)
        correction = layers.without_seeds(correction, is_absent)
    size, norm = jnp.max(abs(correction) / allowed(x + correction)), jnp.max(abs(residual))
    is_finite, largest = jnp.all(jnp.isfinite(residual)), jnp.max(abs(stages.start))
    is_wild = (jnp.max(abs(x)) > _WILD * largest) & (largest > 0)
    # Where f is not finite, go back and try half the last correction.
    overshot = (old.iterations > 0) & ~(is_finite & jnp.isfinite(size))
    overshot &= ~_gmres_failed(new.contraction, size, is_finite)
    converged, is_done = _has_converged(stages, old, x, size, jnp.where(is_finite, norm, jnp.nan))
    is_done |= converged & ~stages.inverse(new.factored, new.contraction).is_stiff
    new, diverges = _next_strategy(stages.dynamics.solver, new, size / old.size, overshot)
    return new._replace(
        base=jnp.where(overshot, old.base, x),
        correction=jnp.where(overshot, old.correction / 2, correction),
        size=jnp.where(overshot, old.size, size),
        iterations=old.iterations + 1,
        converged=converged,
        is_done=is_done | (diverges & ~persists),
        is_finite=old.is_finite & (is_finite | is_wild),
        first_residual=jnp.where(old.iterations == 0, norm, old.first_residual),
    )


def _has_converged(
    stages: Stages, old: _Iteration, x: Array, size: Array, norm: Array
) -> tuple[Array, Array]:
    """Whether it has, and whether it may stop. `norm` is that of the residual at `x`.

    The corrections to come sum to theta / (1 - theta) times the last, for the ratio theta of the
    last two. One that is itself within the small share allowed passes at any theta, as it may be
    rounding noise.
    """
    theta, dynamics = size / old.size, stages.dynamics
    to_come = size * jnp.where(old.iterations > 0, jnp.clip(2 * theta, _FASTEST, 1), 1)
    # A Jacobian from far up an exponential makes every correction tiny, at a root or not.
    is_large = _WILD * norm > jnp.max(abs(stages.start) + abs(x))
    is_lost = jnp.isnan(norm) | (is_large & (norm > _ASTRAY * old.first_residual))
    converged = (to_come <= 1) & ~is_lost
    if not dynamics.settings.differentiated or dynamics.roughness.layer_indicators is None:
        return converged, converged
    return converged, converged & ((to_come <= _POLISHED) | (theta > 2 * _SLOW))


def _next_strategy(
    solver: LinearSolver, state: _Iteration, theta: Array, overshot: Array
) -> tuple[_Iteration, Array]:
    """A slow iteration gets a new Jacobian, and then GMRES. Also whether it diverges with both."""
    is_slow = (theta > _SLOW * (1 + solver.keeps_factors)) | overshot
    is_slow |= ~state.is_fresh & (state.contraction.rate > 1.5 * _SLOW)
    refactors = is_slow & (solver.is_whole | ~state.is_fresh)
    diverges = (theta > _DIVERGING) & (state.uses_gmres | (solver.is_whole & state.is_fresh))
    uses_gmres = state.uses_gmres | (is_slow & ~refactors)
    return state._replace(refactors=refactors, uses_gmres=uses_gmres), diverges


def _correction(
    stages: Stages, old: _Iteration, x: Array, residual: Array
) -> tuple[_Iteration, Array]:
    factored = when(
        old.refactors, lambda: stages.set_up(x, old.factored, old.refactors), old.factored
    )
    new = old._replace(factored=factored, is_fresh=old.is_fresh | old.refactors)
    inverse = stages.inverse(factored, old.contraction)
    plain = inverse(residual)
    if inverse.solver.is_whole:
        return new, -plain

    def matvec(change: Array) -> Array:
        return jax.jvp(stages.residual, (x,), (change,))[1]

    def measured() -> Contraction:
        return Contraction.measured(
            lambda change: inverse(matvec(change)), x, inverse.solver.restart
        )

    contraction = when(old.refactors | (old.iterations == 0), measured, old.contraction)
    inverse = stages.inverse(factored, contraction)
    new = new._replace(contraction=contraction, uses_gmres=old.uses_gmres | contraction.is_poor)
    uses_gmres = new.uses_gmres & (contraction.tolerance > 0)
    return new, -when(uses_gmres, lambda: _by_gmres(matvec, inverse, plain), plain)


def _by_gmres(matvec: Map, inverse: IterationMatrix, plain: Array) -> Array:
    """GMRES's improvement on a plain correction, or that itself where f has an infinite slope. A
    poor one is no substitute: it may be small when the error is not."""
    options = (inverse.contraction.tolerance, inverse.solver.restart)
    improved = gmres(lambda x: inverse(matvec(x)), plain, *options)
    return jnp.where(jnp.isfinite(improved) | inverse.contraction.is_poor, improved, plain)


def _own_root(stages: Stages, tolerance: StepTolerance, allowed: Map, hints: Hints) -> Root:
    """The iteration, where a root counts only if it is the solution's own."""
    t = stages.times(stages.dynamics.tableau.nodes[stages.central])
    leaps = hints.leaps & hints.is_wanted

    bias = jnp.asarray(_BIASES)[hints.number % 2] if stages.dynamics.settings.check else 1.0

    def leap() -> tuple[Array, Array, Array]:
        layer = layers.follow(_layer(stages, t)._replace(bias=bias), leaps)
        ending = jnp.where(layer.has_begun & ~layer.is_complete, _ending(stages, layer), 0)
        return jnp.where(layer.is_complete, layer.change, 0), layer.has_begun, ending

    no_leap = (jnp.zeros_like(stages.start), jnp.array(True), jnp.int32(0))
    is_compiled = stages.dynamics.settings.follows_layers
    known, can_check, ending = when(leaps, leap, no_leap) if is_compiled else no_leap
    root = _iterate(stages, allowed, hints._replace(guess=hints.guess + known))
    smooth = _ROUGH * jnp.max(abs(root.increments), axis=0) + tolerance.allowed(0 * root.increments)
    is_rough = jnp.any(top_coefficient(root.increments) > smooth) & (tolerance.weight < _LIGHT)
    strays = _strays(stages, root, known, t, root.converged & (stages.span.is_first | is_rough))
    converged = root.converged & (ending == 0) & ~(strays & can_check)
    return root._replace(converged=converged, ending=ending)


def _layer(stages: Stages, t: Array) -> layers.Layer:
    """The equation of a step that holds a whole layer, with f read at `t`."""
    indicators, memory = stages.dynamics.roughness.layer_indicators, stages.memory
    assert indicators is not None
    context, (u, *lagged) = stages.middle(jnp.zeros_like(stages.history_term))
    past, order, scale = stages.at_centre(
        (stages.history_term / memory.scale, memory.order, memory.scale)
    )
    return layers.Layer(
        stages.dynamics.solver,
        lambda u: stages.f.given(context, u, *lagged) - past,
        None if indicators.is_polynomial else lambda u: indicators(t, u, *lagged),
        u,
        order,
        scale,
    )


def _ending(stages: Stages, layer: layers.Followed) -> Array:
    """Why a layer could not be followed to its end."""
    change = jnp.max(abs(layer.change))
    may_slide = stages.dynamics.roughness.unanalysed.state  # along a jump of f
    goes_on = layer.goes_on & (not may_slide) & (change < overflowing(change))
    ending = jnp.where(goes_on, Status.UNRESOLVED, Status.NEWTON_FAILED)
    return jnp.where(
        (change > _WILD * jnp.max(abs(stages.start))) & ~goes_on, Status.BLOW_UP, ending
    )


def overflowing(like: Array) -> Any:
    """A size whose tenth power overflows, and that no sound solution has."""
    return jnp.finfo(like.dtype).max ** 0.1


def _strays(stages: Stages, root: Root, known: Array, t: Array, is_rough: Array) -> Array:
    """Whether a root may be the wrong one. `known` is a change that is known to be right."""
    indicators = stages.dynamics.roughness.layer_indicators
    assert indicators is not None
    context, (_, *lagged) = stages.middle(root.increments)
    us = stages.start + jnp.vstack([known, root.increments])

    def rhs(u: Array) -> Array:
        return stages.rhs(context, u, *lagged)

    is_doubtful = when(
        is_rough, lambda: _is_doubtful(stages, root.inverse, rhs, us), jnp.array(False)
    )
    if indicators.is_polynomial:
        return is_doubtful
    rows = jax.vmap(lambda u: indicators(t, u, *lagged))(us)
    return is_doubtful | (layers.find_leap(lambda _, u: rhs(u), rows, us) < len(us))


def _is_doubtful(stages: Stages, inverse: IterationMatrix, rhs: Map, us: Array) -> Array:
    """Three tests of the way from us[0] to us[-1]. An infinite slope, as of a root at zero, fails
    none of them, since it tells nothing."""
    scale, present = stages.pencil[1], stages.is_present(us - stages.start)
    start, end, change = us[0], us[-1], us[-1] - us[0]

    def slope(u: Array, x: Array) -> Array:
        return scale * jax.jvp(rhs, (u,), (x * present,))[1]

    def has_drifted() -> Array:
        """Whether the Jacobian changes much, on the straight way or that which u sets out on."""

        def drift(u: Array) -> Array:
            def response(x: Array) -> Array:
                return inverse.response(slope(u, x) - slope(end, x))

            return layers.spectral_radius(response, irregular(u.shape) + 0 * u)[0]

        heading = scale * rhs(start) - stages.at_centre(stages.history_term)
        heading *= jnp.max(abs(change)) / jnp.max(abs(heading))
        points = start + _ON_THE_WAY * jnp.stack([0 * change, change, heading])
        return jnp.any(lax.map(drift, points) > _MOST_DRIFT)

    def is_bent() -> Array | bool:
        """A change that only feeds forward has no eigenvalue, but it shows in the secant."""
        if (
            stages.dynamics.roughness.unanalysed.state
        ):  # so does a jump of f, however short the step
            return False
        missed = inverse.response(scale * (rhs(start) - rhs(end)) + slope(end, change))
        return jnp.max(abs(missed)) > _MOST_DRIFT * jnp.max(abs(us))

    def is_turned() -> Array:
        """Whether a mode grows so fast that the step has turned it round. A layer that was followed
        has passed no such pole."""
        sizes = abs(end) + 1e-3 * jnp.max(abs(end))
        weighed = times(stages.dynamics.mass, sizes)
        turned = (slope(end, sizes) > weighed) & (weighed > 0) & (inverse.response(weighed) < 0)
        return jnp.any(turned) & jnp.all(start == stages.start)

    return has_drifted() | is_bent() | is_turned() | ~jnp.all(jnp.isfinite(rhs(end)))


@standard_arithmetic()
def solve_linearised(
    inverse: IterationMatrix,
    accuracy: Array,
    matvec: Map,
    right: Array,
    tolerable: float = 0.0,
    floor: float = 1e-3,
) -> Array:
    """Solve the linearised stage equations to a relative `accuracy`; NaN if not even `tolerable`.
    No unknown counts as smaller than `floor` times the largest."""

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, before, count, is_slow = state
        step = inverse(right - matvec(x))
        if not inverse.solver.is_whole:
            step = when(is_slow, lambda: _by_gmres(matvec, inverse, step), step)
        x += step
        sizes = jnp.max(abs(x), axis=0)
        size = jnp.max(abs(step) / (sizes + floor * jnp.max(sizes) + jnp.finfo(x.dtype).tiny))
        at_rounding = (size > before / 2) & (size < roundoff() ** 0.6)
        # In a conserved sum the rounding of a stiff f adds up to far more.
        at_rounding |= (size >= before) & (size < roundoff() ** 0.25) & inverse.solver.is_dense
        is_slow |= (count > 1) & (size > _SLOW * before)
        return x, size, jnp.where(at_rounding, _MOST_ITERATIONS, count + 1), is_slow

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[1] > accuracy) & (state[2] < _MOST_ITERATIONS // 2)

    start = (jnp.zeros_like(right), jnp.array(jnp.inf), jnp.int32(0), inverse.contraction.is_poor)
    x, size, count, _ = lax.while_loop(unfinished, improve, start)
    is_solved = size <= jnp.maximum(accuracy, max(roundoff() ** 0.6, tolerable))
    return jnp.where(is_solved | (count == _MOST_ITERATIONS), x, jnp.nan)
