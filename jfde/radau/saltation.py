"""What a derivative gains where the time of a discontinuity moves with the inputs.

Steps move with the breakpoint that they start from, which accounts for one discontinuity. If
another one shares that time and comes later by dt, then f keeps its old value for dt longer. So the
tangent equation gains the impulse

    (f before - f after) dt

which is the saltation term (Hiskens and Pai, IEEE Trans. Circuits Syst. I 47 (2000), 204). It is
zero in value, and only its derivative counts. It enters the next step as a source. Most derivatives
move no breakpoint, and compile none of this.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jfde.equations.result import lost_derivative
from jfde.linalg.matrices import times
from jfde.radau.delays import ConstantDelays
from jfde.radau.dynamics import Dynamics
from jfde.radau.events import Cut, Locked, Reset, change_of
from jfde.radau.stages import Stages
from jfde.radau.tableau import Polynomial, combine
from jfde.support.machine import roundoff
from jfde.tracing.transforms import linear_map, select


class LeftLimit(NamedTuple):
    """How the last step ended. This is the part of the loop's state that this module owns."""

    time: Array  # at which it read f
    slope: Array
    outcomes: Array  # of the switches on the state
    impulse: Array  # from the events since
    integral: Array  # of u; its derivative is bounded where that of a delayed value is not


class StepEnd(NamedTuple):
    left: Any
    time: Array  # with the derivative that the next steps move with
    time_shift: Array  # of a time event from that
    for_delays: Polynomial


class Saltation(eqx.Module):
    """The interface, as it acts while all breakpoints stay where they are."""

    def init(self, dynamics: Dynamics) -> Any:
        return None

    def columns_for_delays(self, size: int) -> int:
        return size

    def with_impulses(self, stages: Stages, path: Any, unit: Array) -> Stages:
        """`path` is the solution so far."""
        return stages

    def step_end(
        self, left: Any, stages: Stages, increments: Array, cut: Cut, end: Array, advances: Array
    ) -> StepEnd:
        """`increments` are those of the step before it was cut."""
        return StepEnd(left, end, jnp.zeros(()), cut.polynomial)

    def jump(
        self,
        dynamics: Dynamics,
        past: Any,
        t: Array,
        reset: Reset,
        shift: Array,
        state: tuple[Array, Any],
    ) -> tuple[Array, Any]:
        """u and the left limit after an event, which comes later than `t` by the `shift`."""
        return reset(t, state[0]), state[1]

    def at_checkpoint(self, dynamics: Dynamics, path: Any) -> Array:
        """The u to go on from."""
        return path.u


class MovingBreakpoints(Saltation):
    def init(self, dynamics: Dynamics) -> LeftLimit:
        zeros, interval = jnp.zeros_like(dynamics.u0), dynamics.interval
        before = interval.t0 - interval.margin(interval.t0) * (interval.t0 > interval.origin)
        outcomes = jnp.zeros(dynamics.roughness.state_switches.size)
        return LeftLimit(before, zeros, outcomes, zeros, zeros)

    def columns_for_delays(self, size: int) -> int:
        return 2 * size  # u, and its integral

    def with_impulses(self, stages: Stages, path: Any, unit: Array) -> Stages:
        dynamics, left, lagged = stages.dynamics, path.left_limit, stages.lagged
        knots, h = stages.times(dynamics.tableau.knots), stages.span.h
        impulse = jnp.zeros_like(path.u)
        if dynamics.roughness.time_switches.size:
            impulse += _of_time_switches(dynamics, path, knots[0], unit)
        if isinstance(stages.f, Locked):
            impulse += _of_state_switches(dynamics, path, knots[0], stages.f.outcomes)
        if isinstance(dynamics.delays, ConstantDelays):
            of_jumps, defect = _of_delays(dynamics, dynamics.delays, path, knots, h)
            impulse += of_jumps
            lagged = (dataclasses.replace(lagged[0], known=lagged[0].known + defect),)
        impulse = left.impulse + jnp.where(left.time > dynamics.interval.origin, impulse, 0)
        scale = lax.stop_gradient(stages.memory.scale / h)
        history_term = stages.history_term - scale * dynamics.tableau.impulse[:, None] * impulse
        return dataclasses.replace(stages, history_term=history_term, lagged=lagged)

    def step_end(
        self,
        left: LeftLimit,
        stages: Stages,
        increments: Array,
        cut: Cut,
        end: Array,
        advances: Array,
    ) -> StepEnd:
        tableau, step = stages.dynamics.tableau, cut.polynomial
        gains = step.length * combine(tableau.matrix, step.start + step.increments)
        widened = step._replace(
            start=jnp.append(step.start, left.integral),
            increments=jnp.hstack([step.increments, gains]),
        )
        x, increments, h = lax.stop_gradient((cut.fraction, increments, stages.span.h))
        slope = combine(jax.jvp(tableau.basis, (x,), (jnp.ones(()),))[1], increments) / h
        outcomes = stages.f.outcomes if isinstance(stages.f, Locked) else jnp.zeros(0)
        new = LeftLimit(
            stages.times(cut.fraction), slope, outcomes, 0 * slope, left.integral + gains[-1]
        )
        # Steps go on moving with the first of several breakpoints at one time.
        shift = jnp.where(advances, 0, change_of(end - step.t_restart))
        return StepEnd(select(advances, new, left), end - shift, shift, widened)

    def jump(
        self,
        dynamics: Dynamics,
        past: Any,
        t: Array,
        reset: Reset,
        shift: Array,
        state: tuple[Array, Any],
    ) -> tuple[Array, Any]:
        (u, left), (fixed, past, now) = state, lax.stop_gradient((dynamics, past, t))
        now += jnp.maximum(fixed.interval.shortest, 4 * roundoff() * abs(now))

        def rhs(u: Array) -> Array:
            value = fixed.rhs(now, *fixed.delays.at(past, now, lax.stop_gradient(u)))
            return jnp.where(jnp.isfinite(value), value, 0)

        # At order 1 an impulse is a jump of u. Below it, it is left to the next step.
        has_slope, before = fixed.has_slope(now[None])[0], rhs(u)
        drift = shift * jnp.where(has_slope, before, left.slope)
        new = reset(t + shift, u + drift) - drift
        impulse = shift * (before - rhs(new))
        return new + jnp.where(has_slope, impulse, 0), left._replace(
            impulse=left.impulse + jnp.where(has_slope, 0, impulse),
            integral=left.integral + shift * lax.stop_gradient(u - new),
        )

    def at_checkpoint(self, dynamics: Dynamics, path: Any) -> Array:
        """With no derivative if a branch ends here: the next piece has no left limit to tell it."""
        if not dynamics.roughness.state_switches.size:
            return path.u
        t = path.t_restart
        switching, speeds, noise = _approach(dynamics, path, t)
        ends = (abs(lax.stop_gradient(switching)) <= noise) & (speeds != 0)
        gaps = jnp.stack([switching, 0 * speeds + t - dynamics.interval.t1])
        return path.u + no_derivative_if_moving(jnp.where(ends, gaps, jnp.nan), None, t)


@jax.custom_jvp
def no_derivative_if_moving(gaps: Array, throws: Array | None, t: Array) -> Array:
    """Zero. A breakpoint that moves against the checkpoint on which it lies leaves no derivative.
    `gaps` holds the distance of each such breakpoint from it, and NaN for the others."""
    return jnp.zeros(())


@no_derivative_if_moving.defjvp
def _lose_derivative(primals: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    gaps, throws, t = lax.stop_gradient(primals)

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(x != 0, lost_derivative(jnp.any(abs(x) > 0), throws, t) + jnp.nan, 0)

    spoilt = lax.custom_linear_solve(lambda x: x, changes[0], spoil, spoil)
    return jnp.zeros(()), jnp.sum(jnp.where(jnp.isnan(gaps), 0, spoilt))


def _of_time_switches(dynamics: Dynamics, path: Any, t: Array, unit: Array) -> Array:
    """The impulse from the switches on t that have flipped between the left limit and `t`."""
    arguments = dynamics.switch_arguments(t, *dynamics.delays.at(path.delayed, t, path.u))
    fixed, point = lax.stop_gradient((dynamics, arguments))
    switches = fixed.roughness.time_switches
    before, after = (switches.outcomes(time, *point) for time in (path.left_limit.time, t))
    switching = dynamics.roughness.time_switches.switching(before, t, *point)
    t, memory = lax.stop_gradient((t, (path.auxiliary, unit)))
    speeds = jax.jvp(lambda t: switches.switching(before, t, *point), (t,), (t * 0 + 1,))[1]
    noise = abs(speeds) * (roundoff() ** 0.7 * (abs(t) + fixed.interval.length))
    rhs = Partial(_with_time_switches, fixed, memory, (t, *point))
    return _of_flips(rhs, before, after, switching, speeds, noise)


def _with_time_switches(dynamics: Dynamics, memory: Any, point: Any, forced: Array) -> Array:
    """An order that jumps changes the other side of the equation."""
    f, *read = dynamics.roughness.time_switches.results(forced, *point)
    return f - times(dynamics.mass, dynamics.memory.left_side(*memory, *read)) if read else f


def _of_state_switches(dynamics: Dynamics, path: Any, t: Array, after: Array) -> Array:
    """The impulse from the switches on the state whose outcomes have become `after`."""
    approach = _approach(dynamics, path, t)
    fixed, past, t, u = lax.stop_gradient((dynamics, path.delayed, t, path.u))
    point = (t, *fixed.delays.at(past, t, u))
    rhs = Partial(_with_state_switches, fixed.roughness.state_switches, point)
    return _of_flips(rhs, path.left_limit.outcomes, after, *approach)


def _with_state_switches(switches: Any, point: Any, forced: Array) -> Array:
    return switches.results(forced, *point)[0]


def _approach(dynamics: Dynamics, path: Any, t: Array) -> tuple[Array, Array, Array]:
    """The last step's switching functions, their speeds, and how far rounding moves them."""

    def switching(dynamics: Dynamics, past: Any, t: Array, u: Array) -> Array:
        locked = Locked(dynamics.roughness.state_switches, path.left_limit.outcomes)
        return locked.switching(t, *dynamics.delays.at(past, t, u))

    now = switching(dynamics, path.delayed, t, path.u)
    fixed, past, t, u, slope = lax.stop_gradient(
        (dynamics, path.delayed, t, path.u, path.left_limit.slope)
    )
    speeds = jax.jvp(lambda t, u: switching(fixed, past, t, u), (t, u), (t * 0 + 1, slope))[1]
    locked = Locked(fixed.roughness.state_switches, path.left_limit.outcomes)
    noise = 64 * locked.noise(fixed.state_map, t, *fixed.delays.at(past, t, u))
    return now, speeds, noise + 16 * abs(speeds) * fixed.interval.margin(t)


def _of_flips(
    rhs: Partial, before: Array, after: Array, switching: Array, speeds: Array, noise: Array
) -> Array:
    """A switch that flips far from its threshold only follows another, or a jump of the state."""
    crosses = (before != after) & ~(abs(lax.stop_gradient(switching)) > noise)
    crosses &= (speeds != 0) | jnp.isnan(switching)
    speeds = jnp.where(jnp.isnan(switching), 1, speeds)
    shifts = -jnp.where(crosses, switching, 0) / jnp.where(crosses, speeds, 1)
    shifts *= jnp.where(crosses & jnp.isnan(switching), jnp.nan, 1)  # unknown, so no derivative
    return _impulse(rhs, *(jnp.where(crosses, x, jnp.nan) for x in (before, after)), shifts)


def _of_delays(
    dynamics: Dynamics, delays: ConstantDelays, path: Any, knots: Array, h: Array
) -> tuple[Array, Array]:
    """The impulse from jumps in the delayed values, and a term for their mean over the step.

    The past need not move with the present, and then the derivative of a delayed value is singular
    one delay after each breakpoint. That term gives it the right integral over the step. `knots`
    are the times of the start and of the stages.
    """
    interval, u, past = dynamics.interval, path.u, path.delayed
    lags = jnp.append(path.left_limit.time, knots)[:, None] - delays.lags
    values, ends = delays.look_back(past, lags)[0], lags[np.array([0, 1, -1])]
    integrals = past.steps.at(ends.ravel())[0][:, len(u) :].reshape(3, -1, len(u))
    since = (ends - interval.origin)[..., None]
    integrals = jnp.where(since > 0, integrals, since * dynamics.u0)
    is_solved = (since[0] >= -4 * interval.margin(knots[0])) & (since[2] > 0)
    before, after = lax.stop_gradient(values[:2])
    jumps = is_solved & (abs(after - before) > roundoff() ** 0.5 * (abs(after) + abs(before)))
    at_jump = jnp.where(jumps, integrals[1] - integrals[0], 0)
    quadrature = h * jnp.tensordot(dynamics.tableau.matrix[-1], values[2:], 1)
    defect = change_of(integrals[2] - integrals[0] - at_jump - quadrature) / lax.stop_gradient(h)
    rhs = Partial(_with_lagged, *lax.stop_gradient((dynamics.f, knots[0], u)))
    shifts = -at_jump / jnp.where(jumps, after - before, 1)
    impulse = _impulse(rhs, jnp.where(jumps, before, after).ravel(), after.ravel(), shifts.ravel())
    return impulse, jnp.where(is_solved & (delays.lags[:, None] > h), defect, 0)


def _with_lagged(f: Any, t: Array, u: Array, lagged: Array) -> Array:
    return f(t, u, lagged.reshape(-1, len(u)))


@jax.custom_jvp
def _impulse(rhs: Partial, before: Array, after: Array, shifts: Array) -> Array:
    """The fall of `rhs` as each entry goes from `before` to `after`, times the change in its time
    shift. The result is zero but for its derivative."""
    like = jax.eval_shape(rhs, before)
    return jnp.zeros(like.shape, like.dtype)


@_impulse.defjvp
def _impulse_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    zeros = _impulse(*primals)

    def forward(known: Any, shifts: Array) -> Array:
        return _over_flips(known, lambda total, j, fall: total + fall * shifts[j], None)

    def backward(known: Any, weights: Array) -> Array:
        start = jnp.zeros_like(known[1])
        return _over_flips(known, lambda sums, j, fall: sums.at[j].set(fall @ weights), start)

    return zeros, linear_map(forward, backward, lax.stop_gradient(primals[:3]), tangents[3], zeros)


def _over_flips(known: Any, visit: Callable[..., Array], start: Array | None) -> Array:
    rhs, before, after = known

    def pending(mixture: Array) -> Array:
        return (mixture != after) & ~jnp.isnan(after) & ~jnp.isnan(mixture)

    def flip(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mixture, old, total = loop
        j = jnp.argmax(pending(mixture))
        mixture = mixture.at[j].set(after[j])
        new = rhs(mixture)
        # A branch that is not defined past its end is taken to join the next one.
        return mixture, new, visit(total, j, jnp.where(jnp.isfinite(old - new), old - new, 0))

    first = rhs(before)
    loop = (before, first, jnp.zeros_like(first) if start is None else start)
    return lax.while_loop(lambda loop: jnp.any(pending(loop[0])), flip, loop)[2]
