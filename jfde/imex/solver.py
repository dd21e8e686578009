"""One fixed-step solve, from checked arguments to a `Solution`."""

import math
import warnings
from typing import Any

from jfde.equations.accuracy import Tolerance
from jfde.equations.result import Result, Status
from jfde.equations.solution import Solution
from jfde.imex.compiled import solve_on_mesh
from jfde.imex.request import Request
from jfde.imex.tolerance import solve_to_tolerance
from jfde.support import inputs

_DEFAULT_STEPS = 2**14


def solve_fixed(
    asked: Request, steps: int | None, tolerance: Tolerance | None, max_steps: int, is_default: bool
) -> Solution:
    """Solve without raising. `is_default` says that the user named no method."""
    if steps is not None and tolerance is not None:
        raise ValueError("steps and rtol or atol both set the resolution. Pass only one of them.")
    if steps is None and tolerance is None and asked.times.ts is None:
        raise ValueError("steps is missing. Pass steps, a tolerance rtol, or output times ts.")
    if tolerance is not None:
        solution = solve_to_tolerance(asked, tolerance, max_steps, is_default)
    else:
        setup = asked.setup(steps or _DEFAULT_STEPS)
        solution = solve_on_mesh(
            asked.problem, asked.times, asked.corrections, setup, steps is None
        )
    _warn_of_narrow_pulse(solution._trajectory, solution.result)
    return solution


def _warn_of_narrow_pulse(trajectory: Any, result: Result) -> None:
    pulses = trajectory.pulses
    if pulses is None or inputs.is_traced(pulses) or int(result.code) == Status.MISSED_PULSE:
        return
    if (position := float(pulses.narrow)) < math.inf:
        t0, t1 = float(trajectory.t0), float(trajectory.t1)
        warnings.warn(
            f"f has a pulse at t = {t0 + (t1 - t0) * position / trajectory.mesh.steps:.6g} that "
            "equal steps sample coarsely. Declare its edges with Problem(..., jumps=[...]).",
            stacklevel=5,
        )
