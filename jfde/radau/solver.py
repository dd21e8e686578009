"""`Radau`, the adaptive method as users name it, from its options to a `Solution`."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.functions import stored
from jfde.equations.method import Method, Options, Plan
from jfde.equations.result import Remedy, Result, Status
from jfde.equations.solution import (
    Solution,
    Times,
    Tolerance,
    Trajectory,
    adaptive_tolerance,
    earliest_output,
)
from jfde.equations.system import TracedProblem
from jfde.linalg.solver import LARGE
from jfde.radau.checkpoint import (
    Checkpoint,
    end_of_piece,
    refusal_of_piece,
    start_of_run,
    with_state,
)
from jfde.radau.constraints import checked_start
from jfde.radau.derivatives import integrate
from jfde.radau.discretisation import Discretisation, Settings
from jfde.radau.dynamics import Inputs, Saved, StateMap
from jfde.radau.integration import Report
from jfde.radau.state import MEETS_LAYER, Integrator
from jfde.radau.tableau import DenseOutput, clipped
from jfde.support.machine import MAX_BYTES, TooLargeError, check_memory, roundoff
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_staging, is_traced, when

_DEFAULT_OUTPUTS = 1024
_MOST_STEPS = 2**30  # that an int32 can count, with room to spare
_KEPT_STEPS, _KEPT_BYTES = 1024, 2**24  # for `evaluate`, which solves again beyond them
_DELAY_STEPS = 4096  # at the default max_bytes
_DELAY_STEPS_PER_BREAKPOINT = 64  # at the default max_bytes
_DELAY_BYTES = 2**28  # at the default max_bytes
_STEPS_PER_EVENT = 256  # of max_steps; that sets the room for the times of state events
# Copies that a solve holds at its peak, roughly.
_AUXILIARY_COPIES, _STAGE_COPIES, _OUTPUT_COPIES, _CHECKPOINT_COPIES = 3, 30, 8, 8
# The failures that a truncated range of rates may be to blame for.
_FOR_LACK_OF_SCALES = (
    *(Status.OUTPUT_TOO_EARLY, Status.TOO_SINGULAR, Status.ACCURACY_LOST),
    *(Status.BLOW_UP, Status.NEWTON_FAILED),
)


@dataclasses.dataclass(frozen=True)
class Radau(Method):
    """Radau IIA with adaptive steps. It is implicit in both `lam y` and `f`.

    Args:
        check: bound the global error, by solving until two solves of different accuracy agree.
            False controls the error of each step only, as a chaotic system needs.
        precondition: for a system too large to factor. `precondition(shift, r, args)` approximates
            the x of (shift M - J) x = r, where J is the Jacobian of lam y + f. `shift` is a complex
            number, and `r` is complex and shaped like the state.
    """

    check: bool = True
    precondition: Callable[..., Any] | None = None
    is_adaptive = implicit_in_f = True

    def __post_init__(self) -> None:
        if self.check not in (True, False):
            raise ValueError(f"check must be True or False, not {self.check!r}.")
        stored("precondition", self.precondition, "shift, r, args")

    def plan(self, problem: TracedProblem, times: Times, options: Options) -> "AdaptivePlan":
        point = options.resume
        tolerance = (
            point._tolerance if point else options.tolerance or adaptive_tolerance(None, None)
        )
        return _plan(self.check, problem, times, dataclasses.replace(options, tolerance=tolerance))

    def first_checkpoint(
        self, problem: TracedProblem, t0: Any, horizon: Any, tolerance: Tolerance, max_bytes: float
    ) -> Checkpoint:
        problem.schedule.check_start(t0)
        scheme, size = Discretisation.for_horizon(problem, tolerance), _bytes_of_state(problem)
        needed = _CHECKPOINT_COPIES * size * len(scheme.exponentials.rates)
        check_memory(needed, max_bytes, "So many unknowns", "Loosen rtol, or raise max_bytes.")
        kept = _steps_for_delays(problem, scheme, 0, max_bytes)
        settings = Settings(self.check, scheme, steps_for_delays=kept)
        fields = start_of_run(settings, problem, t0, horizon, tolerance)
        return Checkpoint(*fields, self, scheme, problem.field.layout)


class AdaptivePlan(Plan):
    settings: Settings = eqx.field(static=True)
    options: Options

    def __call__(self, problem: TracedProblem, times: Times) -> Solution:
        if is_staging() or is_traced((self, problem, times)):
            return self._solved(problem, times)
        # Few solves must leap a layer, and that code takes a third of the time to compile.
        quick = dataclasses.replace(self.settings, follows_layers=False)
        solution = AdaptivePlan(quick, self.options)._solved(problem, times)
        if is_traced(solution.result):  # under a transformation that the inputs did not show
            return self._solved(problem, times)
        if int(solution.result.code) == MEETS_LAYER:
            solution = self._solved(problem, times)
        if self.settings.scheme.is_truncated and solution.result.status in _FOR_LACK_OF_SCALES:
            with contextlib.suppress(TooLargeError):
                finest = _plan(self.settings.check, problem, times, self.options, finest=True)
                solution = finest._solved(problem, times)
        return solution

    def saved(self, problem: TracedProblem) -> Saved | None:
        """What a resumed solve goes on from."""
        point = self.options.resume
        return point and with_state(point._saved, point.y, point._layout, problem.terms.width)

    def _solved(self, problem: TracedProblem, times: Times) -> Solution:
        options, point = self.options, self.options.resume
        limit = np.int32(min(options.max_steps, _MOST_STEPS))
        intervals = (options.steps or _DEFAULT_OUTPUTS) * (times.ts is None)
        rest = (options.tolerance, limit, self.saved(problem), options.throws)
        *fields, (t0, t1, dense), end = _solve(self.settings, problem, times, intervals, *rest)
        if point is not None:
            point = dataclasses.replace(point, t=end[0], y=end[1], _saved=end[2])
        ts, ys, result, stats, event_times = fields
        # Only what is needed to solve again, so that like solves give solutions of one structure.
        again = dataclasses.replace(options, steps=None, engine=None, has_fallback=False)
        steps = _Steps(t0, t1, result, dense, problem, again, self.settings.check)
        return Solution(ts, ys, result, stats, event_times, steps, point)


def _plan(
    check: bool, problem: TracedProblem, times: Times, options: Options, finest: bool = False
) -> AdaptivePlan:
    point, schedule, intervals = options.resume, problem.schedule, options.steps or _DEFAULT_OUTPUTS
    schedule.check_start(times.t0 if point is None else point._saved.origin)
    scheme = point._scheme if point else _scheme(problem, times, options, finest)
    size, outputs = _bytes_of_state(problem), intervals + 1 if times.ts is None else len(times.ts)
    _check_memory(size, outputs, scheme, options.max_bytes)
    events = sum(len(times) for times, _ in schedule.time_events)
    breakpoints = events + sum(map(len, schedule.jumps))
    for_delays = _steps_for_delays(problem, scheme, breakpoints, options.max_bytes)
    if point and problem.lag:
        for_delays = point._saved.control.step_times.shape[-2] - 1
    if schedule.state_events:
        events += max(min(options.max_steps, _MOST_STEPS) // _STEPS_PER_EVENT, _STEPS_PER_EVENT)
    for_evaluate = min(_KEPT_BYTES // ((scheme.stages + 1) * size), _KEPT_STEPS)
    for_evaluate *= problem.unknowns <= LARGE and point is None
    has_ts = times.ts is not None
    return AdaptivePlan(
        Settings(check, scheme, options.monitor, for_evaluate, for_delays, events, has_ts), options
    )


def _scheme(problem: TracedProblem, times: Times, options: Options, finest: bool) -> Discretisation:
    assert options.tolerance is not None
    intervals = options.steps or _DEFAULT_OUTPUTS
    earliest = earliest_output(times) or 1 / max(intervals, _DEFAULT_OUTPUTS)
    if finest:
        return Discretisation.finest(problem, earliest)
    scheme = Discretisation.for_tolerance(problem, earliest, options.tolerance)
    is_foreseen = times.ts is not None or intervals <= _DEFAULT_OUTPUTS
    return scheme.truncated(problem, times, options.tolerance) if is_foreseen else scheme


def _bytes_of_state(problem: TracedProblem) -> int:
    return problem.unknowns * problem.field.layout.dtype.itemsize


def _check_memory(size: int, outputs: int, scheme: Discretisation, max_bytes: float) -> None:
    own = size * (
        _AUXILIARY_COPIES * len(scheme.exponentials.rates) + _STAGE_COPIES * scheme.stages
    )
    check_memory(own, max_bytes, "So many unknowns", "Loosen rtol, or raise max_bytes.")
    remedy = "Ask for fewer with ts=, or raise max_bytes."
    check_memory(own + size * _OUTPUT_COPIES * outputs, max_bytes, "So many outputs", remedy)


def _steps_for_delays(
    problem: TracedProblem, scheme: Discretisation, breakpoints: int, max_bytes: float
) -> int:
    if not problem.lag:
        return 0
    wanted = _DELAY_STEPS + _DELAY_STEPS_PER_BREAKPOINT * breakpoints
    most = _DELAY_BYTES / ((scheme.stages + 1) * _bytes_of_state(problem))
    return int(min(max_bytes, 2**40) / MAX_BYTES * min(wanted, most) + 16)


@functools.partial(compiled, hoisted=True)
def _solve(
    settings: Settings, problem: TracedProblem, times: Times, intervals: int, *rest: Any
) -> tuple[Any, ...]:
    """The fields of a `Solution`, the last two still in parts. `rest` completes the `Inputs`."""
    t0, t1, ts = times
    if ts is None:
        ts, order = jnp.linspace(t0, t1, intervals + 1), None
    else:
        order = jnp.argsort(lax.stop_gradient(ts))
    rising = clipped(ts if order is None else ts[order], t0, t1)
    inputs = jax.tree.map(jnp.asarray, Inputs(problem, t0, t1, rising, *rest))
    slack = 4 * roundoff() * (abs(t0) + abs(t1))
    refusal, remedy = _refusal(settings, inputs, jnp.all((ts >= t0 - slack) & (ts <= t1 + slack)))
    inputs = inputs._replace(max_steps=inputs.max_steps * (refusal == 0))
    (ys, (ends, to_save)), (report, for_next_piece) = integrate(settings, inputs)

    # NaN is added and not selected, so that the derivative of a lost value is lost too.
    is_known = (np.arange(len(ts)) < jnp.where(refusal == 0, report.known, 0))[:, None]
    ys = jnp.where(is_known | (report.code != 0), ys, 0) + jnp.where(is_known, 0, jnp.nan)
    if order is not None:
        ys = jnp.zeros_like(ys).at[order].set(ys, unique_indices=True)
    if settings.monitor.report:
        settings.monitor.report(jnp.ones(()))
    layout = problem.field.layout
    states = layout.unravel(StateMap(layout, 1).flat(ys))
    result = Result(
        jnp.where(refusal == 0, report.code, refusal).astype(int), ends[-1], True, remedy
    )
    end = inputs.saved and end_of_piece(inputs, result, to_save, for_next_piece)
    return ts, states, result, _stats(report, settings), ends[:-1], (t0, t1, report.dense), end


def _refusal(settings: Settings, inputs: Inputs, is_inside: Array) -> tuple[Array, Remedy | None]:
    """A `Status` if the solve must not start, and the values that would let it."""
    code = jnp.where(is_inside, 0, Status.INVALID_INPUT)
    if inputs.saved is not None:
        own = refusal_of_piece(inputs)
        code = jnp.where(own == 0, code, own)
    if inputs.problem.terms.mass is None:
        return code, None
    integrator = Integrator(settings, lax.stop_gradient(inputs))
    dynamics, interval = integrator.dynamics, integrator.dynamics.interval
    is_first = (code == 0) & integrator.is_valid & (interval.t0 == interval.origin)
    own, consistent = when(is_first, lambda: checked_start(dynamics), (jnp.int32(0), dynamics.u0))
    given, consistent = map(dynamics.state_map.components, (dynamics.u0, consistent))
    return jnp.where(is_first, own, code), Remedy.of(dynamics.state_map.layout, given, consistent)


def _stats(report: Report, settings: Settings) -> dict[str, Array]:
    counts: dict[str, Any] = dict.fromkeys(["picard_iterations", "marched_windows", "windows"], 0)
    counts |= {"steps": report.steps, "nodes": settings.scheme.stages * report.steps + 1}
    stats = {name: jnp.asarray(count).astype(int) for name, count in counts.items()}
    return stats | {"error_estimate": report.estimate}


class _Steps(Trajectory):
    """The latest steps of a solve, and all it takes to solve again for times that they miss."""

    t0: Array
    t1: Array
    result: Result
    dense: DenseOutput
    problem: TracedProblem
    options: Options
    check: bool = eqx.field(static=True)

    def at(self, ts: Array) -> Any:
        if self.dense.times.size and not is_traced((self, ts)):
            states, is_complete = _look_up(
                self.dense, self.problem.field.layout, self.result.time, ts
            )
            if is_complete:
                return states
        return self._solved_again(ts)

    def _solved_again(self, ts: Array) -> Any:
        xp = jnp if is_traced((ts, self.t0, self.t1)) else np
        inside = (ts >= self.t0) & (ts <= self.t1)
        # Lengths are rounded up, so that few of them need compiling.
        flat = xp.resize(
            xp.where(inside, ts, self.t1), 8 ** math.ceil(math.log(max(ts.size, 2), 8))
        )
        times = Times(self.t0, self.t1, flat)
        ys = _plan(self.check, self.problem, times, self.options)(self.problem, times).ys

        def shaped(rows: Array) -> Array:
            lost = jnp.where(inside, 0, jnp.nan).reshape(*ts.shape, *[1] * (rows.ndim - 1))
            return rows[: ts.size].reshape(ts.shape + rows.shape[1:]) + lost

        return jax.tree.map(shaped, ys)


@compiled
def _look_up(dense: DenseOutput, layout: Any, end: Array, ts: Array) -> tuple[Any, Array]:
    rows, found = dense.at(ts.ravel())
    rows = jnp.where((ts.ravel() <= end)[:, None], rows, jnp.nan)
    is_complete = jnp.all((found & jnp.isfinite(rows[:, 0])) | (ts.ravel() > end))
    return layout.unravel(
        StateMap(layout, 1).flat(rows).reshape(*ts.shape, layout.size)
    ), is_complete
