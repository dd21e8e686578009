"""One adaptive solve, from checked arguments to a `Solution`."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.method import Options, Plan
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
from jfde.radau.continuation.pieces import end_of_piece, refusal_of_piece, with_state
from jfde.radau.method import Settings
from jfde.radau.scheme.constraints import checked_start
from jfde.radau.scheme.dense_output import DenseOutput, clipped
from jfde.radau.scheme.discretisation import Discretisation
from jfde.radau.scheme.dynamics import Dynamics, Inputs, StateMap
from jfde.radau.scheme.runs import Runs
from jfde.radau.sensitivity.rules import integrate
from jfde.support.machine import MAX_BYTES, TooLargeError, check_memory, roundoff
from jfde.support.progress import Monitor
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_traced, when

DEFAULT_OUTPUTS = 1024
_KEPT_STEPS, _KEPT_BYTES = 1024, 2**24  # for `evaluate`, which solves again beyond them
_MODE_COPIES, _STAGE_COPIES, _OUTPUT_COPIES = 3, 30, 8  # that a solve holds at its peak, roughly
_FOR_SCALES = (
    *(Status.OUTPUT_TOO_EARLY, Status.TOO_SINGULAR, Status.ACCURACY_LOST),
    *(Status.BLOW_UP, Status.NEWTON_FAILED),
)


class Solver(eqx.Module):
    """The settings of an adaptive solve."""

    check: bool = eqx.field(static=True)
    tolerance: Tolerance
    max_steps: int = eqx.field(static=True)
    max_bytes: float = eqx.field(static=True)
    monitor: Monitor = eqx.field(static=True)
    runs: Runs | None = None  # to go on from
    scheme: Discretisation | None = eqx.field(static=True, default=None)  # theirs
    throws: Any = None  # as in `Inputs`

    def __call__(
        self, problem: TracedProblem, times: Times, intervals: int = DEFAULT_OUTPUTS
    ) -> Solution:
        """Solve without raising. Without `ts`, the outputs end so many equal `intervals`."""
        settings = self.settings(problem, times, intervals)
        solution = self.run(settings, problem, times, intervals)
        if settings.scheme.is_lean and _has_failed_for_scales(solution.result):
            with contextlib.suppress(TooLargeError):
                finest = self.settings(problem, times, intervals, finest=True)
                solution = self.run(finest, problem, times, intervals)
        return solution

    def run(
        self, settings: Settings, problem: TracedProblem, times: Times, intervals: int = 0
    ) -> Solution:
        limit, intervals = np.int32(min(self.max_steps, 2**30)), intervals * (times.ts is None)
        *fields, (t0, t1, dense), end = _solve(
            settings, problem, times, intervals, self.tolerance, limit, self.runs, self.throws
        )
        ts, ys, result, stats, firings = fields
        return Solution(
            ts, ys, result, stats, firings, _Steps(t0, t1, result, dense, problem, self), end
        )

    def settings(
        self,
        problem: TracedProblem,
        times: Times,
        intervals: int = DEFAULT_OUTPUTS,
        finest: bool = False,
    ) -> Settings:
        problem.schedule.check_start(times.t0 if self.runs is None else self.runs.origin)
        scheme = self.scheme or self._scheme(problem, times, intervals, finest)
        outputs = intervals + 1 if times.ts is None else len(times.ts)
        size = problem.unknowns * problem.field.layout.dtype.itemsize
        self._check_memory(size, outputs, scheme)
        row, schedule = (scheme.stages + 1) * size, problem.schedule
        kept = min(_KEPT_BYTES // row, _KEPT_STEPS) * (
            problem.unknowns <= LARGE and self.runs is None
        )
        firings = sum(len(times) for times, _ in schedule.timed)
        stops = firings + sum(map(len, schedule.jumps))
        remembered = steps_for_delays(stops, row, self.max_bytes) if problem.lag else 0
        if self.runs is not None and self.runs.notes.step_times is not None:
            remembered = self.runs.notes.step_times.shape[-2] - 1
        firings += max(min(self.max_steps, 2**30) // 256, 256) if schedule.watched else 0
        has_ts = times.ts is not None
        return Settings(self.check, scheme, kept, remembered, firings, has_ts, self.monitor)

    def _scheme(
        self, problem: TracedProblem, times: Times, intervals: int, finest: bool
    ) -> Discretisation:
        earliest = earliest_output(times) or 1 / max(intervals, DEFAULT_OUTPUTS)
        if finest:
            return Discretisation.finest(problem, earliest)
        scheme = Discretisation.for_tolerance(problem, earliest, self.tolerance)
        is_foreseen = times.ts is not None or intervals <= DEFAULT_OUTPUTS
        return scheme.lean(problem, times, self.tolerance) if is_foreseen else scheme

    def _check_memory(self, size: int, outputs: int, scheme: Discretisation) -> None:
        """`size` is that of the state, in bytes."""
        own = size * (_MODE_COPIES * len(scheme.modes.rates) + _STAGE_COPIES * scheme.stages)
        check_memory(own, self.max_bytes, "So many unknowns", "Loosen rtol, or raise max_bytes.")
        remedy = "Ask for fewer with ts=, or raise max_bytes."
        check_memory(
            own + size * _OUTPUT_COPIES * outputs, self.max_bytes, "So many outputs", remedy
        )


def steps_for_delays(stops: int, row: int, max_bytes: float) -> int:
    """How many to keep, if each takes `row` bytes."""
    room = min(max_bytes, 2**40) / MAX_BYTES
    return int(min(room * (4096 + 64 * stops), room * 2**28 / row) + 16)


def _has_failed_for_scales(result: Result) -> bool:
    """Whether finer modes might mend a failure. That cannot be known while it is being traced."""
    return not is_traced(result) and result.status in _FOR_SCALES


@functools.partial(compiled, hoisted=True)
def _solve(
    settings: Settings,
    problem: TracedProblem,
    times: Times,
    intervals: int,
    tolerance: Tolerance,
    max_steps: Any,
    runs: Runs | None,
    throws: Any,
) -> tuple[Any, ...]:
    """The fields of a `Solution`, the last two still in parts."""
    t0, t1, ts = times
    if ts is None:
        ts, order = jnp.linspace(t0, t1, intervals + 1), None
    else:
        order = jnp.argsort(lax.stop_gradient(ts))
    slack = 4 * roundoff() * (abs(t0) + abs(t1))
    inside = (ts >= t0 - slack) & (ts <= t1 + slack)
    rising = clipped(ts if order is None else ts[order], t0, t1)
    task = Inputs(problem, t0, t1, rising, tolerance, max_steps, runs, throws)
    task = jax.tree.map(jnp.asarray, task)
    refusal, start = _refusal(settings, task, jnp.all(inside))
    task = task._replace(max_steps=max_steps * (refusal == 0))
    (ys, (ends, left)), (report, notes) = integrate(settings, task)
    known = jnp.where(refusal == 0, report.known, 0)
    # Added and not selected, so that the derivative of a lost value is lost too.
    is_known = (np.arange(len(ts)) < known)[:, None]
    ys = jnp.where(is_known | (report.code != 0), ys, 0) + jnp.where(is_known, 0, jnp.nan)
    if order is not None:
        ys = jnp.zeros_like(ys).at[order].set(ys, unique_indices=True)
    code = jnp.where(refusal == 0, report.code, refusal).astype(int)
    if settings.monitor.report:
        settings.monitor.report(jnp.ones(()))
    layout = problem.field.layout
    states = layout.unravel(StateMap(layout, 1).flat(ys))
    result = Result(code, ends[-1], True, start)
    end = None if runs is None else end_of_piece(task, result, left, notes)
    return ts, states, result, _stats(report, settings), ends[:-1], (t0, t1, report.dense), end


def _refusal(settings: Settings, task: Inputs, is_inside: Array) -> tuple[Array, Remedy | None]:
    """A `Status` if the solve must not start, and the values that would let it."""
    code = jnp.where(is_inside, 0, Status.INVALID_INPUT)
    if task.runs is not None:
        own = refusal_of_piece(task)
        code = jnp.where(own == 0, code, own)
    if task.problem.terms.mass is None:
        return code, None
    dynamics = Dynamics(settings, lax.stop_gradient(task))
    is_first = (code == 0) & dynamics.valid & (dynamics.t0 == dynamics.origin)
    own, consistent = when(is_first, lambda: checked_start(dynamics), (jnp.int32(0), dynamics.u0))
    given, consistent = (dynamics.state_map.heads(u) for u in (dynamics.u0, consistent))
    remedy = Remedy.of(dynamics.state_map.layout, given, consistent)
    return jnp.where(is_first, own, code), remedy


def _stats(report: Any, settings: Settings) -> dict[str, Array]:
    counts = dict.fromkeys(["picard_iterations", "marched_windows", "windows"], 0)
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
    solver: Solver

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
        ys = self.solver(self.problem, Times(self.t0, self.t1, flat)).ys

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


class AdaptivePlan(Plan):
    solver: Solver
    settings: Settings = eqx.field(static=True)
    intervals: int = eqx.field(static=True)
    resume: Any

    def __call__(self, problem: TracedProblem, times: Times) -> Solution:
        solution = self.solver.run(self.settings, problem, times, self.intervals)
        if self.settings.scheme.is_lean and _has_failed_for_scales(solution.result):
            solution = self.solver(problem, times, self.intervals)
        if self.resume is None:
            return solution
        t, y, runs = solution.checkpoint
        point = dataclasses.replace(self.resume, t=t, y=y, _runs=runs)
        return dataclasses.replace(solution, checkpoint=point)


def planned(method: Any, problem: TracedProblem, times: Times, options: Options) -> Plan:
    point, limits = options.resume, (options.max_steps, options.max_bytes, options.monitor)
    if point is None:
        tolerance = options.tolerance or adaptive_tolerance(None, None)
        solver = Solver(method.check, tolerance, *limits, throws=options.throws)
    else:
        runs = with_state(point._runs, point.y, point._layout, problem.terms.width)
        solver = Solver(
            method.check, point._tolerance, *limits, runs, point._scheme, options.throws
        )
    intervals = options.steps or DEFAULT_OUTPUTS
    return AdaptivePlan(solver, solver.settings(problem, times, intervals), intervals, point)
