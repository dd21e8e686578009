"""`solve`, which checks its arguments, picks a method, and raises if that fails."""

import contextlib
import dataclasses
from typing import Any, Literal

import numpy as np
from jax import Array

from jfde.equations.method import MAX_STEPS, Method, Options
from jfde.equations.result import raise_on_failure
from jfde.equations.solution import Solution, Times, checked_times, checked_tolerance
from jfde.equations.system import Equation, TracedProblem, check_equation
from jfde.imex.corrections import Corrections
from jfde.imex.picard import March, Picard
from jfde.imex.solver import checked_corrections, checked_engine
from jfde.linalg.solver import release_factors
from jfde.radau.checkpoint import Checkpoint
from jfde.radau.solver import Radau
from jfde.solving.choice import (
    better_of,
    check_noisy,
    chosen_method,
    needs_adaptive,
    prefers_adaptive,
    prepared,
)
from jfde.solving.continuation import checked_piece
from jfde.support import inputs
from jfde.support.inputs import checked_limit
from jfde.support.machine import MAX_BYTES, TooLargeError, check_precision
from jfde.support.progress import Bar, Monitor, interruptible
from jfde.tracing.transforms import is_staging, is_traced

_BAR = Bar("solve")  # shared, because a new callback would recompile


def solve(
    problem: Equation,
    t1: Any = None,
    steps: int | None = None,
    *,
    t0: Any = 0.0,
    ts: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | None = None,
    corrections: Corrections | Literal["auto"] | None = "auto",
    engine: Picard | March | Literal["auto"] = "auto",
    resume: Checkpoint | None = None,
    key: Array | None = None,
    throw: bool = True,
    progress: bool = False,
    max_steps: int = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
) -> Solution:
    """Solve a fractional initial value problem from `t0` to `t1`.

    Args:
        problem: from `Problem`, `multiterm` or `delayed`.
        t1: the final time; defaults to the latest of `ts`.
        steps: the number of equal steps; 16,384 by default if there are `ts`. For `Radau` it is
            the number of equal intervals between outputs; 1,024 by default.
        t0: the initial time, from which the derivative is taken.
        ts: output times in any order, in place of the uniform grid.
        rtol: a relative tolerance; for `Radau`, 1e-6 by default. A fixed-step method takes it in
            place of `steps`, and not under jit, grad or vmap.
        atol: an absolute tolerance, alone or added to `rtol`.
        method: `Radau()`, `IMEX(p)` or `FAMM(p)`. The default is `IMEX(1)`, unless none of
            `steps`, `ts`, `rtol` and `atol` is given, a tolerance is given under jit, grad or vmap,
            or the problem needs `Radau()`. Outside jit and vmap, `Radau()` also takes over where
            that default fails.
        corrections: "auto" grades the first steps towards t0. `Corrections(...)` or None give
            the paper's scheme on the uniform grid.
        engine: "auto", `Picard(...)` or `March()`. It changes the time taken, not the answer.
        resume: a checkpoint to go on from, in place of `t0` and `y0`. Without `ts` or `steps`, the
            output is the end alone.
        key: a JAX random key, which picks the path of a problem with `noise`.
        throw: whether a failure raises, or is only recorded in the solution's `result`.
        progress: show a progress bar on standard error.
        max_steps: the most steps that a tolerance may take.
        max_bytes: a solve that is estimated to need more memory is refused.
    """
    check_precision()
    check_equation(problem)
    snapshot, steps = problem.snapshot(), None if steps is None else inputs.count("steps", steps)
    has_tolerance = rtol is not None or atol is not None
    powers, chosen = checked_corrections(corrections), checked_engine(engine)
    is_paper = powers is not None or not isinstance(engine, str)
    if snapshot.noise is not None:
        given = {"rtol": rtol, "atol": atol, "resume": resume, "corrections": powers}
        check_noisy(snapshot, method, steps, chosen, **given)
        snapshot = dataclasses.replace(snapshot, noise=snapshot.noise.with_key(key))
    is_open = method is None and not is_paper and snapshot.noise is None
    if resume is None:
        times = checked_times(t0, t1, ts)
        is_fixed = _suits_fixed_steps(snapshot, times, steps, (rtol, atol), is_paper)
        method = chosen_method(method, snapshot, is_fixed)
    else:
        method, times = checked_piece(
            resume, snapshot, method, Times(t0, t1, ts), steps, rtol, atol
        )
    if method.is_adaptive and is_paper:
        raise ValueError("corrections and engine belong to IMEX and FAMM. Radau takes neither.")
    may_call_back = (throw or not is_staging()) and not inputs.is_sharded(snapshot)
    options = Options(
        steps=steps,
        tolerance=checked_tolerance(rtol, atol) if has_tolerance else None,
        max_steps=inputs.count("max_steps", max_steps),
        max_bytes=checked_limit(max_bytes),
        monitor=Monitor(_BAR.report if progress else None, snapshot.work * may_call_back),
        corrections=powers,
        engine=chosen,
        resume=resume,
        throws=np.bool_(throw) if may_call_back else None,
        has_fallback=is_open,
    )

    def solved_by(method: Method) -> Solution:
        own = prepared(snapshot, problem.args, method, times[:2])
        solution = method.plan(own, times, options)(own, times)
        return dataclasses.replace(solution, method=method)

    with interruptible():
        solution = solved_by(method)
        if is_open and needs_adaptive(solution):
            with contextlib.suppress(TooLargeError):
                solution = better_of(solution, solved_by(Radau()))
        if not is_traced(solution.result):
            release_factors(snapshot.unknowns)
        if throw:
            raise_on_failure(solution.result)
    return solution


def _suits_fixed_steps(
    problem: TracedProblem,
    times: Times,
    steps: int | None,
    tolerance: tuple[Any, Any],
    is_paper: bool,
) -> bool:
    has_tolerance = any(part is not None for part in tolerance)
    if steps is not None or is_paper:
        return has_tolerance or steps is not None or times.ts is not None
    if prefers_adaptive(problem):
        return False
    # A fixed-step method searches for its steps, which it cannot do while being traced.
    is_searchable = not (is_staging() or is_traced((problem, times, tolerance)))
    return is_searchable if has_tolerance else times.ts is not None
