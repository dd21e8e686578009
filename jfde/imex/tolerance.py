"""Finding the resolution that meets a tolerance, by solving on ever finer meshes."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfde.equations.accuracy import Tolerance, sizes
from jfde.equations.result import Result, Status
from jfde.equations.solution import Solution
from jfde.equations.state import as_table
from jfde.equations.system import Snapshot
from jfde.imex.compiled import solve_on_mesh
from jfde.imex.request import Request
from jfde.imex.scheme.mesh import Mesh
from jfde.numerics import singularity
from jfde.support import inputs
from jfde.support.memory import TooLargeError
from jfde.support.programs import compiled

_FIRST_STEPS = 256
_REFINEMENT = 4  # a coarse ladder, since every rung is compiled
_SAFETY = 2.0
_HOPELESS = (Status.INVALID_INPUT, Status.OUTPUT_TOO_EARLY)


def _refuse_tracing(tree: Any) -> None:
    if inputs.is_traced(tree):
        raise TypeError(
            "rtol and atol choose the number of steps, which sets array shapes, so they do not "
            "work under jit, grad or vmap. Use method=jfde.Radau(), or solve once outside and pass "
            "steps=sol.stats['steps']."
        )


def solve_to_tolerance(asked: Request, tolerance: Tolerance, max_steps: int) -> Solution:
    """The first of ever finer solutions that meets the tolerance, or else the last, failed."""
    _refuse_tracing(tolerance)
    coarse, gap = None, np.inf
    failures: list[Result] = []
    for solved in _ever_finer(asked, max_steps):
        solution = _with_estimate(solved, np.inf)
        if not solved.success:
            coarse, gap, failures = None, np.inf, [*failures, solved.result]
        elif coarse is None:
            coarse, solution, failures = solved, _not_reached(solution, solved.ts[-1]), []
        else:
            solution, gap = _judge(solved, coarse, gap, tolerance, asked.method.order)
            coarse = solved
        if solution.success:
            solution = _or_too_singular(solution, asked, tolerance, max_steps)
        if solution.result == Status.TOO_SINGULAR:
            break
        if solution.success or (failures and _is_final(failures)):
            break
    return solution


def _ever_finer(asked: Request, max_steps: int) -> Iterator[Solution]:
    steps = min(_FIRST_STEPS, max_steps)
    setup = asked.setup(steps, scale_start=True)
    with contextlib.suppress(TooLargeError):
        while True:
            solution = solve_on_mesh(asked.problem, asked.times, asked.corrections, setup, False)
            _refuse_tracing(solution)
            yield solution
            if (steps := steps * _REFINEMENT) > max_steps:
                return
            setup = asked.setup(steps, scale_start=True)


def _is_final(failures: list[Result]) -> bool:
    """Whether finer steps will not help: three meshes in a row have failed at the same time."""
    if failures[-1].status in _HOPELESS:
        return True
    times = [float(failure.time) for failure in failures[-3:]]
    return len(times) == 3 and np.ptp(times) <= 0.02 * abs(times[-1])


def _judge(
    fine: Solution, coarse: Solution, previous_gap: float, tolerance: Tolerance, order: int
) -> tuple[Solution, float]:
    """Estimate the error of `fine` from its gap to `coarse`, which is returned too."""
    values = as_table(fine.ys)
    gaps = abs(values - as_table(coarse.evaluate(fine.ts)))
    # The order is what the gaps show, at most the method's, and 1/2 until there are two of them.
    shrinkage = previous_gap / max(gaps.max(), 1e-300) if np.isfinite(previous_gap) else 2.0
    errors = _SAFETY * gaps / (np.clip(shrinkage, 1.5, _REFINEMENT**order) - 1)
    excess = errors - tolerance.atol - tolerance.rtol * sizes(values)
    fine = _with_estimate(fine, errors.max())
    if excess.max() > 0:
        fine = _not_reached(fine, fine.ts[excess.max(axis=1).argmax()])
    return fine, gaps.max()


def _or_too_singular(
    solution: Solution, asked: Request, tolerance: Tolerance, max_steps: int
) -> Solution:
    """Meshes can agree while they all miss the same part of a forcing that is singular at t0."""
    f = asked.problem.field.f
    if f is None or not f.uses_time:
        return solution
    mesh: Mesh = solution._trajectory.mesh  # type: ignore[attr-defined]
    ts, (t0, t1, _) = np.asarray(solution.ts), asked.times
    first = np.min(ts - t0, where=ts > t0, initial=t1 - t0)
    found = jax.device_get(
        _singularity(asked.problem, t0, (t1 - t0) / mesh.steps * mesh.sizes[0], first)
    )
    if not found.exceeds(*tolerance):
        return solution
    # The finest step of a graded start falls at most as the cube of the others.
    at_best = found._replace(share=found.share * (mesh.steps / max_steps) ** (3 * found.power))
    status = Status.TOO_SINGULAR if at_best.exceeds(*tolerance) else Status.TOLERANCE_NOT_REACHED
    solution = _with_estimate(solution, np.max(found.share * found.size))
    return dataclasses.replace(solution, result=Result(jnp.asarray(int(status)), jnp.asarray(t0)))


@compiled
def _singularity(problem: Snapshot, t0: Any, finest: Any, first: Any) -> singularity.Singularity:
    system = problem.system()
    return singularity.measure(
        lambda t: system.f(t, system.u0), t0, system.u0, system.alpha, finest, first
    )


def _with_estimate(solution: Solution, error: float) -> Solution:
    stats = solution.stats | {"error_estimate": jnp.asarray(error)}
    return dataclasses.replace(solution, stats=stats)


def _not_reached(solution: Solution, time: jax.Array) -> Solution:
    result = Result(jnp.asarray(int(Status.TOLERANCE_NOT_REACHED)), time)
    return dataclasses.replace(solution, result=result)
