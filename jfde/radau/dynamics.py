"""An equation as the adaptive method sees it: in real numbers, on one flat vector.

    M phi(d/dt) (u - u0) = lam u + f(t, u, delayed values of u)

The vector u holds the user's components, the helper unknowns of orders above 1, and the real and
imaginary parts of both.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jfde.equations.functions import UserFunction
from jfde.equations.solution import Tolerance
from jfde.equations.state import Layout
from jfde.equations.system import System, TracedProblem
from jfde.linalg.matrices import Matrix, as_real, from_real
from jfde.linalg.solver import LinearSolver
from jfde.radau.delays import ConstantDelays, Delays, PastBreakpoints
from jfde.radau.discretisation import Interval, Settings
from jfde.radau.memory import Memory, PowerLaw, VariableOrder
from jfde.radau.tableau import Tableau
from jfde.tracing.decisions import Decisions, Unanalysed, decisions_on_state, decisions_on_time
from jfde.tracing.layer_indicators import LayerIndicators, layer_indicators
from jfde.tracing.traced import PartiallyEvaluated


class SavedSolution(NamedTuple):
    """What the next piece of a run needs of the solution so far. This part has a derivative."""

    u: Array
    auxiliary: Array
    step_values: Array | None  # of the steps that delays read


class SavedControl(NamedTuple):
    """The part that only guides the steps."""

    first_h: Array  # to try after a restart; zero until one has been taken
    magnitudes: Any
    enabled: Array  # a bit for each state event
    step_times: Array | None
    steps_added: Array | None
    breakpoints: PastBreakpoints | None


class Saved(NamedTuple):
    """The contents of a checkpoint. The global check needs two solutions over the whole past, so
    every array in `solution` and `control` has a first axis for the coarse one and the fine one."""

    origin: Array  # from which the derivative is taken
    horizon: Array
    code: Array  # of the first failure, which all later pieces share
    tolerance_factor: Array  # of the coarse solution
    occurred: Array  # the time events at the present time, which must not occur again
    solution: SavedSolution
    control: SavedControl


class Inputs(NamedTuple):
    """The traced inputs of a solve."""

    problem: TracedProblem
    t0: Array
    t1: Any
    ts: Any  # rising
    tolerance: Tolerance
    max_steps: Array
    saved: Saved | None = None  # to go on from
    throws: Any = None  # as in `Options`


class StateMap(eqx.Module):
    """Between the user's state and the vector u."""

    layout: Layout = eqx.field(static=True)
    width: int = eqx.field(static=True)  # unknowns for each component: itself, and its helpers

    @property
    def parts(self) -> int:
        """Real numbers for each unknown."""
        return self.layout.parts

    def components(self, u: Array) -> Array:
        """The user's components, in real numbers, along the last axis."""
        grouped = u.reshape(*u.shape[:-1], self.layout.size, self.width, self.parts)
        return grouped[..., 0, :].reshape(*u.shape[:-1], self.layout.size * self.parts)

    def flat(self, real: Array) -> Array:
        """With the parts of each complex number joined again."""
        return from_real(real, self.parts == 2)

    def state(self, u: Array) -> Any:
        return self.layout.unravel(self.flat(self.components(u)))

    def with_state(self, u: Array, state: Any) -> Array:
        real = as_real(self.layout.ravel(state).astype(self.layout.dtype))
        grouped = u.reshape(-1, self.width, self.parts)
        return grouped.at[:, 0].set(real.reshape(-1, self.parts)).ravel()

    def spread(self, per_unknown: Array) -> Array:
        """One entry for each real number, or one for all, along the last axis."""
        is_shared = per_unknown.shape[-1] == 1
        return per_unknown if is_shared else jnp.repeat(per_unknown, self.parts, axis=-1)

    def sizes(self, u: Array) -> Array:
        """|u|, where both parts of a complex number have its size."""
        if self.parts == 1:
            return abs(u)
        return jnp.repeat(abs(u).reshape(*u.shape[:-1], -1, 2).max(axis=-1), 2, axis=-1)


class Roughness(eqx.Module):
    """The ways in which f may fail to be smooth, as far as its operations show."""

    time_switches: Decisions  # comparisons on t alone, in f, the memory and the initial function
    state_switches: Decisions  # those on u; only a derivative needs them
    unanalysed: Unanalysed = eqx.field(
        static=True
    )  # whether f may jump in other ways, with t or with u
    layer_indicators: (
        LayerIndicators | None
    )  # where it may have a thin layer; None if it is linear in u

    @property
    def may_be_steep(self) -> bool:
        """Whether f is neither linear nor a polynomial in u, and so may have a thin layer."""
        return self.layer_indicators is not None and not self.layer_indicators.is_polynomial


class Dynamics(eqx.Module):
    """The equation, its interval and its tolerance."""

    settings: Settings = eqx.field(static=True)
    interval: Interval
    tolerance: Tolerance
    state_map: StateMap
    u0: Array
    memory: Memory
    solver: LinearSolver  # it holds lam and M
    f: PartiallyEvaluated
    delays: Delays
    roughness: Roughness
    is_valid: Array  # whether the traced numbers of the equation are in range

    def __init__(self, settings: Settings, inputs: Inputs) -> None:
        problem, system, saved = inputs.problem, inputs.problem.system(), inputs.saved
        self.settings, self.interval = settings, _interval(settings, inputs)
        self.tolerance = lax.stop_gradient(inputs.tolerance)
        self.state_map = state_map = StateMap(system.layout, system.width)
        self.u0, self.delays = _start_and_delays(
            problem, as_real(system.u0), state_map, self.interval
        )
        if saved is not None and problem.lag is None:  # with delays, it is still the initial value
            self.u0 = lax.stop_gradient(saved.solution.u[-1])
        self.is_valid = system.valid & system.is_finite & jnp.all(jnp.isfinite(self.u0))
        self.memory = memory_of(problem, system, state_map, settings)
        own = problem.precondition and _Preconditioner(problem.precondition, system.layout)
        self.solver = system.linear_solver(own, has_f=problem.field.f is not None)

        def f(t: Array, *us: Array) -> Array:
            return as_real(system.f(t, *map(state_map.flat, us)))

        point = (inputs.t0, *self.delays.at_rest(self.u0))
        self.f = PartiallyEvaluated(f, *point)
        on_time, unanalysed = decisions_on_time(
            functools.partial(self._all_that_reads_time, f),
            inputs.t0,
            *self.switch_arguments(*point),
        )
        on_state = decisions_on_state(f, *point) if settings.differentiated else Decisions.none()
        self.roughness = Roughness(on_time, on_state, unanalysed, layer_indicators(f, *point))

    @property
    def tableau(self) -> Tableau:
        return self.settings.scheme.tableau

    @property
    def mass(self) -> Matrix | None:
        return self.solver.mass

    def rhs(self, t: Array, u: Array, *lagged: Array) -> Array:
        """lam u + f."""
        return self.solver.lam(u) + self.f(t, u, *lagged)

    def has_slope(self, times: Array) -> Array:
        """Where `rhs` is the slope of u, at each of these times."""
        return self.memory.is_plain_slope(times) & (self.mass is None)

    def lowest_order(self, t: Array) -> Array:
        return lax.stop_gradient(jnp.min(self.memory.orders(t[None])))

    def switch_arguments(self, t: Array, *arguments: Array) -> tuple[Array, ...]:
        """Those of `time_switches` after t, from those of f. By default u is at rest."""
        return *(arguments or self.delays.at_rest(self.u0)), *self.delays.reads_initial(t)

    def _all_that_reads_time(self, f: Any, t: Array, u: Array, *rest: Array) -> tuple[Array, ...]:
        return f(t, u, *self.delays.with_initial(t, *rest)), *self.memory.reads_of_time(t)


def memory_of(
    problem: TracedProblem, system: System, state_map: StateMap, settings: Settings
) -> Memory:
    """The one place that picks the kind of memory."""
    if problem.order is None:
        return PowerLaw(state_map.spread(system.alpha)[None], settings.scheme)
    return VariableOrder(Partial(_orders_at, state_map, problem.order), settings.scheme)


def _orders_at(state_map: StateMap, order: UserFunction, t: Array) -> Array:
    return state_map.spread(order(t))


def _interval(settings: Settings, inputs: Inputs) -> Interval:
    # The solution does not depend on how far it is followed, only the outputs do.
    t1, saved, lag = lax.stop_gradient(inputs.t1), inputs.saved, inputs.problem.lag
    origin, horizon = (inputs.t0, t1) if saved is None else (saved.origin, saved.horizon)
    length, memory_length = lax.stop_gradient((t1 - origin, horizon - origin))
    longest_delay = jnp.zeros(()) if lag is None else lax.stop_gradient(jnp.max(lag.delays))
    return Interval(
        settings.scheme, origin, inputs.t0, t1, inputs.ts, length, memory_length, longest_delay
    )


def _start_and_delays(
    problem: TracedProblem, u0: Array, state_map: StateMap, interval: Interval
) -> tuple[Array, Delays]:
    if problem.lag is None:
        return u0, Delays()
    delays, given = problem.lag
    history = given and Partial(_history_at, state_map, given, u0)
    u0 = u0 if history is None else history(interval.origin)
    return u0, ConstantDelays(delays, interval, interval.origin, u0, history)


def _history_at(state_map: StateMap, history: UserFunction, u0: Array, t: Array) -> Array:
    return state_map.with_state(u0, history(t))


class _Preconditioner(eqx.Module):
    """That of `Radau(precondition=...)`, on the vector u."""

    function: UserFunction
    layout: Layout = eqx.field(static=True)

    def __call__(self, shifts: Array, scale: Array, right: Array) -> Array:
        """One row after another, to bound the memory that the function takes."""
        one = self._on_reals if all(self.layout.real_leaves) else self._on_pairs

        def forward(_: Any, right: Array) -> Array:
            return lax.map(lambda row: one(*row), (shifts / scale, right / scale))

        def backward(_: Any, right: Array) -> Array:
            try:
                return jax.vjp(functools.partial(forward, None), jnp.zeros_like(right))[1](right)[0]
            except Exception:  # it has loops that JAX cannot reverse, and must serve as it is
                return forward(None, right)

        return lax.custom_linear_solve(lambda x: x, right, forward, backward)

    def _on_pairs(self, shift: Array, right: Array) -> Array:
        """The two parts of a complex state have each become complex, which takes two solves."""
        a, b, shift = right[0::2], right[1::2], shift[::2]
        rows = (jnp.stack([shift, shift.conj()]), jnp.stack([a + 1j * b, (a - 1j * b).conj()]))
        plus, minus = lax.map(lambda row: self._on_reals(*row), rows)
        return jnp.stack([plus + minus.conj(), -1j * (plus - minus.conj())], axis=1).ravel() / 2

    def _on_reals(self, shift: Array, right: Array) -> Array:
        """Where orders differ, each leaf of the state is solved for with a shift of its own."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.layout.shapes])[:-1]
        leaves = zip(jnp.split(right, ends), self.layout.shapes, strict=True)
        state = self.layout.structure.unflatten(leaf.reshape(shape) for leaf, shape in leaves)
        if len(shift) == 1:
            return self.layout.ravel(self.function(shift[0], state)).astype(right.dtype)
        means = [jnp.exp(jnp.mean(jnp.log(own))) for own in jnp.split(shift, ends)]
        solved = [self.function(mean, state)[i] for i, mean in enumerate(means)]
        return self.layout.ravel(solved).astype(right.dtype)
