"""One adaptive solve, from checked arguments to a `Solution`."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.accuracy import Tolerance
from jfde.equations.result import Result, Status
from jfde.equations.solution import Solution, Trajectory
from jfde.equations.system import Snapshot
from jfde.equations.times import Times, earliest_output
from jfde.radau.method import Radau, Settings
from jfde.radau.scheme.dense_output import DenseOutput, clipped
from jfde.radau.scheme.dynamics import Inputs, StateMap
from jfde.radau.scheme.tableau import STAGES
from jfde.radau.sensitivity.rules import integrate
from jfde.support import inputs, memory
from jfde.support.precision import real_dtype, roundoff
from jfde.support.progress import Monitor
from jfde.tracing.programs import compiled

DEFAULT_OUTPUTS = 1024
_KEPT_STEPS, _KEPT_BYTES = 1024, 2**24  # for `evaluate`, which solves again beyond them
_COPIES = 8  # of the outputs and of the modes that a solve holds at its peak, roughly


class Solver(eqx.Module):
    """The settings of an adaptive solve."""

    method: Radau = eqx.field(static=True)
    tolerance: Tolerance
    max_steps: int = eqx.field(static=True)
    max_bytes: float = eqx.field(static=True)
    monitor: Monitor = eqx.field(static=True)

    def __call__(
        self, problem: Snapshot, times: Times, intervals: int = DEFAULT_OUTPUTS
    ) -> Solution:
        """Solve without raising. Without `ts`, the outputs end so many equal `intervals`."""
        return self.run(self.settings(problem, times, intervals), problem, times, intervals)

    def run(
        self, settings: Settings, problem: Snapshot, times: Times, intervals: int = 0
    ) -> Solution:
        limit, intervals = np.int32(min(self.max_steps, 2**30)), intervals * (times.ts is None)
        ts, ys, result, stats, firings, kept = _solve(
            settings, problem, times, intervals, self.tolerance, limit
        )
        t0, t1, dense = kept
        return Solution(
            ts, ys, result, stats, firings, _Steps(t0, t1, result, dense, problem, self)
        )

    def settings(
        self, problem: Snapshot, times: Times, intervals: int = DEFAULT_OUTPUTS
    ) -> Settings:
        problem.schedule.check_start(times.t0)
        outputs = intervals + 1 if times.ts is None else len(times.ts)
        octaves = _octaves(problem, earliest_output(times) or 1 / max(intervals, DEFAULT_OUTPUTS))
        size = problem.unknowns * problem.field.layout.dtype.itemsize
        needed = _COPIES * size * (outputs + 3 * octaves)
        memory.check(
            needed, self.max_bytes, "So many outputs", "Ask for fewer, or raise max_bytes."
        )
        row, schedule = (STAGES + 1) * size, problem.schedule
        kept = int(np.clip(_KEPT_BYTES // row, 1, _KEPT_STEPS))
        firings = sum(len(times) for times, _ in schedule.timed)
        stops = firings + sum(map(len, schedule.jumps))
        room = min(self.max_bytes, 2**40) / memory.MAX_BYTES
        remembered = (
            int(min(room * (4096 + 64 * stops), room * 2**28 / row) + 16) if problem.lag else 0
        )
        firings += max(min(self.max_steps, 2**30) // 256, 256) if schedule.watched else 0
        has_ts = times.ts is not None
        return Settings(self.method.check, octaves, kept, remembered, firings, has_ts, self.monitor)


def _octaves(problem: Snapshot, earliest: float) -> int:
    """The first step lies a tolerance below the first output, or far more if f may be singular."""
    digits = np.finfo(real_dtype())
    reading = problem.field.f
    is_timed = reading is not None and reading.uses_time
    return min(
        math.ceil(-math.log2(earliest) + digits.nmant * (2 if is_timed else 1)), digits.maxexp - 16
    )


@functools.partial(compiled, hoisted=True)
def _solve(
    settings: Settings,
    problem: Snapshot,
    times: Times,
    intervals: int,
    tolerance: Tolerance,
    max_steps: Any,
) -> tuple[Any, ...]:
    """The fields of a `Solution`, the last of them still in parts."""
    t0, t1, ts = times
    if ts is None:
        ts, order = jnp.linspace(t0, t1, intervals + 1), None
    else:
        order = jnp.argsort(lax.stop_gradient(ts))
    slack = 4 * roundoff() * (abs(t0) + abs(t1))
    inside = (ts >= t0 - slack) & (ts <= t1 + slack)
    rising = clipped(ts if order is None else ts[order], t0, t1)
    task = Inputs(problem, t0, t1, rising, tolerance, max_steps * jnp.all(inside))
    (ys, ends), report = integrate(settings, jax.tree.map(jnp.asarray, task))
    known = jnp.where(jnp.all(inside), report.known, 0)
    # Added and not selected, so that the derivative of a lost value is lost too.
    is_known = (np.arange(len(ts)) < known)[:, None]
    ys = jnp.where(is_known | (report.code != 0), ys, 0) + jnp.where(is_known, 0, jnp.nan)
    if order is not None:
        ys = jnp.zeros_like(ys).at[order].set(ys, unique_indices=True)
    code = jnp.where(jnp.all(inside), report.code, Status.INVALID_INPUT).astype(int)
    if settings.monitor.report:
        settings.monitor.report(jnp.ones(()))
    layout = problem.field.layout
    states = layout.unravel(StateMap(layout, 1).flat(ys))
    result = Result(code, ends[-1], adaptive=True)
    return ts, states, result, _stats(report), ends[:-1], (t0, t1, report.dense)


def _stats(report: Any) -> dict[str, Array]:
    counts = dict.fromkeys(["picard_iterations", "marched_windows", "windows"], 0)
    counts |= {"steps": report.steps, "nodes": STAGES * report.steps + 1}
    stats = {name: jnp.asarray(count).astype(int) for name, count in counts.items()}
    return stats | {"error_estimate": report.estimate}


class _Steps(Trajectory):
    """The latest steps of a solve, and all it takes to solve again for times that they miss."""

    t0: Array
    t1: Array
    result: Result
    dense: DenseOutput
    problem: Snapshot
    solver: Solver

    def at(self, ts: Array) -> Any:
        if not inputs.is_traced((self, ts)):
            states, is_complete = _look_up(
                self.dense, self.problem.field.layout, self.result.time, ts
            )
            if is_complete:
                return states
        return self._solved_again(ts)

    def _solved_again(self, ts: Array) -> Any:
        xp = jnp if inputs.is_traced((ts, self.t0, self.t1)) else np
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
