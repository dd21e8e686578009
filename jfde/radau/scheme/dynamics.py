"""An equation as the adaptive method sees it: in real numbers, on one flat vector."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.events import Trigger
from jfde.equations.functions import UserFunction
from jfde.equations.solution import Tolerance
from jfde.equations.state import Layout
from jfde.equations.system import TracedProblem
from jfde.linalg.matrices import Matrix, as_real, from_real
from jfde.linalg.solver import LinearSolver
from jfde.numerics.quadrature import Exponentials
from jfde.radau.method import Settings
from jfde.radau.newton.preconditioner import UsersPreconditioner
from jfde.radau.scheme.history import Derivative
from jfde.radau.scheme.runs import Runs
from jfde.radau.scheme.tableau import Tableau, radau_iia
from jfde.support.machine import roundoff
from jfde.tracing.decisions import Decisions, Unread, decisions_on_state, decisions_on_time
from jfde.tracing.levels import Levels, levels_of
from jfde.tracing.traced import Staged

_FEW_OUTPUTS = 16
JUMP = -1  # the kind of a stop that is no event


class Inputs(NamedTuple):
    """The inputs of a solve."""

    problem: TracedProblem
    t0: Array
    t1: Any
    ts: Any  # rising
    tolerance: Tolerance
    max_steps: Array
    runs: Runs | None = None  # to go on from
    throws: Any = None  # whether a lost derivative raises; None where the host cannot be called


class StateMap(eqx.Module):
    """Between the user's state and the vector, which has helper unknowns and real parts too."""

    layout: Layout = eqx.field(static=True)
    width: int = eqx.field(static=True)

    @property
    def parts(self) -> int:
        return self.layout.parts

    def heads(self, u: Array) -> Array:
        """The user's components, in real numbers, along the last axis."""
        grouped = u.reshape(*u.shape[:-1], self.layout.size, self.width, self.parts)
        return grouped[..., 0, :].reshape(*u.shape[:-1], self.layout.size * self.parts)

    def flat(self, heads: Array) -> Array:
        return from_real(heads, self.parts == 2)

    def state(self, u: Array) -> Any:
        return self.layout.unravel(self.flat(self.heads(u)))

    def with_state(self, u: Array, state: Any) -> Array:
        heads = as_real(self.layout.ravel(state).astype(self.layout.dtype))
        grouped = u.reshape(-1, self.width, self.parts)
        return grouped.at[:, 0].set(heads.reshape(-1, self.parts)).ravel()

    def spread(self, per_unknown: Array) -> Array:
        """One entry for each real number, or one for all, along the last axis."""
        is_shared = per_unknown.shape[-1] == 1
        return per_unknown if is_shared else jnp.repeat(per_unknown, self.parts, axis=-1)

    def sizes(self, u: Array) -> Array:
        """|u|, where both parts of a complex number have its size."""
        if self.parts == 1:
            return abs(u)
        return jnp.repeat(abs(u).reshape(*u.shape[:-1], -1, 2).max(axis=-1), 2, axis=-1)


class Dynamics(eqx.Module):
    """Everything about a solve that is known before its first step."""

    settings: Settings = eqx.field(static=True)
    state_map: StateMap
    origin: Array  # from which the derivative is taken
    t0: Array  # later than that if the solve is resumed
    t1: Array
    span: Array  # from the origin to t1
    runs: Runs | None
    ts: Array
    tolerance: Tolerance
    max_steps: Array
    valid: Array
    u0: Array
    solver: LinearSolver
    force: Staged  # of t, u, and with delays the lagged vectors
    derivative: Derivative | None  # None if the order varies
    order: UserFunction | None
    switches: Decisions  # on t, in f, in the order and in the history
    unread: Unread = eqx.field(static=True)
    branches: Decisions  # on the state; only a derivative needs them
    levels: Levels | None  # None if f is linear in u
    stops: Array  # the declared times in order, with t0 and t1 among them
    kinds: Array  # of those: JUMP, or an index into `resets`
    resets: tuple[UserFunction | None, ...]
    watched: tuple[Trigger, ...]
    delays: Any  # an array, or None
    history: UserFunction | None

    def __init__(self, settings: Settings, task: Inputs) -> None:
        problem, system = task.problem, task.problem.system()
        self.settings, self.state_map = settings, StateMap(system.layout, system.width)
        # The solution does not depend on how far it is followed, only the outputs do.
        self.t1 = t1 = lax.stop_gradient(task.t1)
        self.t0, self.ts, self.runs = task.t0, task.ts, task.runs
        self.origin = task.t0 if task.runs is None else task.runs.origin
        self.span = lax.stop_gradient(t1 - self.origin)
        self.tolerance, self.max_steps = lax.stop_gradient(task.tolerance), task.max_steps
        self.delays, self.history = problem.lag or (None, None)
        self.u0 = as_real(system.u0)
        self.u0 = self.before_start(self.origin)
        if task.runs is not None and self.delays is None:  # with those, it is the history
            self.u0 = lax.stop_gradient(task.runs.memory.u[-1])
        own = problem.precondition and UsersPreconditioner(problem.precondition, system.layout)
        self.solver = system.linear_solver(own, has_f=problem.field.f is not None)
        self.order = problem.order
        alpha = self.state_map.spread(system.alpha)[None]
        self.derivative = (
            Derivative.of(alpha, self.modes, self.tableau) if self.order is None else None
        )

        def force(t: Array, *us: Array) -> Array:
            return as_real(system.f(t, *map(self.state_map.flat, us)))

        self.force = Staged(force, task.t0, *self.at_rest(self.u0))
        examples = self.timed_arguments(task.t0, *self.at_rest(self.u0))
        timed = functools.partial(self._timed, force)
        self.switches, self.unread = decisions_on_time(timed, task.t0, *examples)
        self.levels = levels_of(force, task.t0, *self.at_rest(self.u0))
        self.branches = Decisions.none()
        if settings.differentiated:
            self.branches = decisions_on_state(force, task.t0, *self.at_rest(self.u0))
        self.stops, self.kinds = _declared(task, t1 if task.runs is None else task.t1)
        self.resets = tuple(then for _, then in problem.schedule.timed)
        self.watched = problem.schedule.watched
        self.valid = system.valid & system.is_finite & self._in_range()

    @property
    def modes(self) -> Exponentials:
        return self.settings.scheme.modes

    @property
    def tableau(self) -> Tableau:
        return radau_iia(self.settings.scheme.stages)

    @property
    def extent(self) -> Array:
        """The longest time that the modes must hold."""
        return (
            self.span if self.runs is None else lax.stop_gradient(self.runs.horizon - self.origin)
        )

    @property
    def shortest(self) -> Array:
        return self.extent * 2.0**-self.settings.scheme.octaves

    @property
    def earliest(self) -> Array:
        """How soon after a stop the solution can be accurate."""
        return self.shortest * 2**self.settings.scheme.depth

    @property
    def has_events(self) -> bool:
        return bool(self.resets or self.watched)

    @property
    def lam(self) -> Matrix:
        return self.solver.lam

    @property
    def mass(self) -> Matrix | None:
        return self.solver.mass

    @property
    def ends_steps_on_outputs(self) -> bool:
        """The end of a smooth step is far more accurate than its inside, and may be all that is
        read."""
        reads_inside = self.delays is not None or self.watched or self.settings.stops_move
        is_rough = self.unread.state or self.unread.time
        is_few = len(self.ts) <= _FEW_OUTPUTS
        return is_few and self.settings.check and not (reads_inside or is_rough)

    def rate(self, t: Array, u: Array, *lagged: Array) -> Array:
        """lam u + f."""
        return self.lam(u) + self.force(t, u, *lagged)

    def has_slope(self, times: Array) -> Array:
        """Where `rate` is the slope of u, at each of these times."""
        return (self.orders(times) == 1) & (self.mass is None)

    def placing_stops(self) -> Any:
        """Numbers that move if any stop does. One that depends on the state counts as moving."""
        if self.branches.size or self.watched:
            return eqx.filter(self, eqx.is_inexact_array)
        point = lax.stop_gradient(self.timed_arguments(self.t0, *self.at_rest(self.u0)))
        margins = self.switches.margins(jnp.full(self.switches.size, jnp.nan), self.t0, *point)
        has_stops = self.switches.size or self.delays is not None or len(self.stops) > 2
        return (margins, self.stops, self.delays) if has_stops else ()

    def at_rest(self, u: Array) -> tuple[Array, ...]:
        """The arguments of `force` after t, for a solution that has always been `u`."""
        return (u,) if self.delays is None else (u, jnp.tile(u, (len(self.delays), 1)))

    def before_start(self, t: Array) -> Array:
        return (
            self.u0 if self.history is None else self.state_map.with_state(self.u0, self.history(t))
        )

    def orders(self, times: Array) -> Array:
        """The orders at these times, as (1 or times, 1 or d)."""
        if self.derivative is not None:
            return self.derivative.alpha
        assert self.order is not None
        return self.state_map.spread(jax.vmap(self.order)(times))

    def timed_arguments(self, t: Array, *arguments: Array) -> tuple[Array, ...]:
        """Those of `switches` after t, from those of f."""
        return arguments if self.history is None else (*arguments, t - self.delays <= self.origin)

    def _timed(self, force: Any, t: Array, u: Array, *rest: Array) -> Any:
        """Everything that the equation reads of the time."""
        if self.history is not None:
            given = jax.vmap(self.before_start)(jnp.minimum(t - self.delays, self.origin))
            rest = (jnp.where(rest[1][:, None], given, rest[0]),)
        return force(t, u, *rest), None if self.order is None else self.order(t)

    def _in_range(self) -> Array:
        numbers = (self.span, jnp.max(abs(self.u0)), self.stops, *self.tolerance)
        valid = jnp.all(jnp.isfinite(jnp.hstack(numbers)))
        valid &= (self.span > 0) & (jnp.minimum(*self.tolerance) >= 0) & (sum(self.tolerance) > 0)
        is_late = (self.stops < self.t0) & (self.kinds != JUMP)
        valid &= ~jnp.any(is_late) | (self.runs is not None)
        return valid if self.delays is None else valid & jnp.all(self.delays > 0)


def _declared(task: Inputs, t1: Array) -> tuple[Array, Array]:
    """Events come first among equal times, and each is followed by a plain stop, which outputs
    the state after it. Whatever lies outside the interval is passed over."""
    problem, t0 = task.problem, task.t0
    timed = [times for times, _ in problem.schedule.timed]
    if task.runs is not None:
        timed = _still_due(timed, t0, task.runs)
    plain = [*timed, *problem.schedule.jumps, jnp.stack([t0, t1])]
    counts = [*map(len, timed), sum(map(len, plain))]
    kinds = np.repeat([*range(len(timed)), JUMP], counts).astype(np.int32)
    times = jnp.concatenate(timed + plain)
    if len(times) == 2:
        return times, jnp.asarray(kinds)
    order = jnp.argsort(lax.stop_gradient(times), stable=True)
    return times[order], jnp.asarray(kinds)[order]


def is_at(times: Array, t: Array) -> Array:
    """Whether each of `times` is `t`, or lies before it by rounding."""
    return (times <= t) & (times >= t - 16 * roundoff() * abs(t))


def _still_due(timed: list[Array], t0: Array, runs: Runs) -> list[Array]:
    """The times of events, with those that have fired at t0 put before it."""
    due, seen = [], jnp.int32(0)
    for times in timed:
        now = is_at(times, t0)
        has_fired = now & (seen + jnp.cumsum(now) <= runs.fired)
        earlier = jnp.where(has_fired, t0 - (runs.horizon - runs.origin), t0)
        due.append(times + lax.stop_gradient(jnp.where(now, earlier - times, 0)))
        seen += jnp.sum(now)
    return due
