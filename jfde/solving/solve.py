"""The entry point."""

from typing import Any, Literal

from jfde.equations.raising import raise_on_failure
from jfde.equations.solution import Solution
from jfde.equations.system import Equation, check_equation
from jfde.equations.times import checked_times
from jfde.imex import request
from jfde.imex.compiled import solve_on_mesh
from jfde.imex.engines.options import Engine
from jfde.imex.scheme.corrections import Corrections
from jfde.imex.scheme.methods import IMEX, Method
from jfde.imex.tolerance import solve_to_tolerance
from jfde.support import inputs, memory
from jfde.support.precision import warn_if_single
from jfde.support.progress import Bar

_DEFAULT_STEPS = 2**14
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
    method: Method = IMEX(1),
    corrections: Corrections | Literal["auto"] | None = "auto",
    engine: Engine | Literal["auto"] = "auto",
    throw: bool = True,
    progress: bool = False,
    max_steps: int = 2**22,
    max_bytes: float = memory.MAX_BYTES,
) -> Solution:
    """Solve a fractional initial value problem from `t0` to `t1`.

    Args:
        problem: from `Problem` or `multiterm`.
        t1: the final time; defaults to the latest of `ts`.
        steps: the number of equal steps. Optional with `ts`, where it defaults to 16,384.
        t0: the initial time, from which the derivative is taken.
        ts: output times in any order, in place of the uniform grid.
        rtol: a relative tolerance, in place of `steps`. Not under jit, grad or vmap.
        atol: an absolute tolerance, alone or added to `rtol`.
        method: `IMEX(p)`, or `FAMM(p)` if f is stiff.
        corrections: "auto" grades the first steps towards t0. `Corrections(...)` or None give
            the paper's scheme on the uniform grid.
        engine: "auto", `Picard(...)` or `March()`. It changes the time taken, not the answer.
        throw: whether a failure raises, or is only recorded in the solution's `result`.
        progress: show a progress bar on standard error.
        max_steps: the finest resolution that a tolerance may try.
        max_bytes: a solve that is estimated to need more memory is refused.
    """
    warn_if_single()
    check_equation(problem)
    asked = request.Request(
        problem.snapshot(),
        checked_times(t0, t1, ts),
        request.checked_method(method),
        request.checked_corrections(corrections),
        request.checked_engine(engine),
        _BAR.report if progress else None,
        memory.checked_limit(max_bytes),
    )
    if rtol is None and atol is None:
        solution = _with_steps(asked, steps)
    elif steps is None:
        solution = solve_to_tolerance(asked, rtol, atol, inputs.count("max_steps", max_steps))
    else:
        raise ValueError("steps and rtol or atol both set the resolution. Pass only one of them.")
    return raise_on_failure(solution.result, solution) if throw else solution


def _with_steps(asked: request.Request, steps: int | None) -> Solution:
    if steps is None and asked.times.ts is None:
        raise ValueError("steps is missing. Pass steps, a tolerance rtol, or output times ts.")
    setup = asked.setup(_DEFAULT_STEPS if steps is None else inputs.count("steps", steps))
    return solve_on_mesh(asked.problem, asked.times, asked.corrections, setup, steps is None)
