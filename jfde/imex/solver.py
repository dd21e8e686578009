"""One fixed-step solve, from checked arguments to a `Solution`."""

from jfde.equations.accuracy import Tolerance
from jfde.equations.solution import Solution
from jfde.imex.compiled import solve_on_mesh
from jfde.imex.request import Request
from jfde.imex.tolerance import solve_to_tolerance

_DEFAULT_STEPS = 2**14


def solve_fixed(
    asked: Request, steps: int | None, tolerance: Tolerance | None, max_steps: int
) -> Solution:
    """Solve without raising."""
    if steps is not None and tolerance is not None:
        raise ValueError("steps and rtol or atol both set the resolution. Pass only one of them.")
    if tolerance is not None:
        return solve_to_tolerance(asked, tolerance, max_steps)
    if steps is None and asked.times.ts is None:
        raise ValueError("steps is missing. Pass steps, a tolerance rtol, or output times ts.")
    setup = asked.setup(steps or _DEFAULT_STEPS)
    return solve_on_mesh(asked.problem, asked.times, asked.corrections, setup, steps is None)
