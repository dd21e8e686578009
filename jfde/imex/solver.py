"""`IMEX` and `FAMM`, as users name them, and the arguments that only they take."""

import math
import warnings
from typing import Any

import equinox as eqx

from jfde.equations.method import Method, Options, Plan
from jfde.equations.result import Result, Status
from jfde.equations.solution import Solution, Times
from jfde.equations.system import TracedProblem
from jfde.imex.corrections import Corrections
from jfde.imex.integrate import Setup
from jfde.imex.on_mesh import Request, solve_on_mesh
from jfde.imex.picard import AUTO, MARCH, Engine, March, Picard
from jfde.imex.refinement import solve_to_tolerance
from jfde.imex.window import AdamsMoulton
from jfde.tracing.transforms import is_traced

_DEFAULT_STEPS = 2**14  # for `ts` alone; a few milliseconds, for an error near 1e-7


def checked_method(method: Any) -> "FixedSteps":
    if not isinstance(method, IMEX | FAMM):
        raise TypeError(f"method must be jfde.IMEX(p) or jfde.FAMM(p), not {method!r}.")
    return method


def checked_engine(engine: Any) -> Engine:
    if isinstance(engine, Picard):
        return Engine(engine, iterates=True, may_march=False)
    if isinstance(engine, March):
        return MARCH
    if isinstance(engine, str) and engine == "auto":
        return AUTO
    raise ValueError(f'engine must be "auto", jfde.Picard() or jfde.March(), not {engine!r}.')


def checked_corrections(corrections: Any) -> Corrections | None:
    """The powers of the paper's scheme, or None for the graded start."""
    if isinstance(corrections, Corrections):
        return corrections
    if corrections is None:
        return Corrections(())
    if isinstance(corrections, str) and corrections == "auto":
        return None
    raise ValueError(
        f'corrections must be "auto", None or jfde.Corrections(powers), not {corrections!r}.'
    )


class OnMesh(Plan):
    """One solve on one mesh. `is_default` says that the user had no say in its steps."""

    setup: Setup = eqx.field(static=True)
    corrections: Corrections | None
    is_default: bool = eqx.field(static=True)

    def __call__(self, problem: TracedProblem, times: Times) -> Solution:
        solution = solve_on_mesh(problem, times, self.corrections, self.setup, self.is_default)
        _warn_of_narrow_pulse(solution._trajectory, solution.result)
        return solution


class OnFinerMeshes(Plan):
    """Solves on ever finer meshes, until one meets the tolerance."""

    rule: AdamsMoulton = eqx.field(static=True)
    options: Options

    def __call__(self, problem: TracedProblem, times: Times) -> Solution:
        solution = solve_to_tolerance(Request(problem, times, self.rule, self.options))
        _warn_of_narrow_pulse(solution._trajectory, solution.result)
        return solution


class FixedSteps(AdamsMoulton, Method):
    """What `IMEX` and `FAMM` share."""

    is_adaptive = False

    def plan(self, problem: TracedProblem, times: Times, options: Options) -> Plan:
        steps, tolerance = options.steps, options.tolerance
        if steps is not None and tolerance is not None:
            raise ValueError(
                "steps and rtol or atol both set the resolution. Pass only one of them."
            )
        if steps is None and tolerance is None and times.ts is None:
            raise ValueError("steps is missing. Pass steps, a tolerance rtol, or output times ts.")
        if tolerance is not None:
            return OnFinerMeshes(self, options)
        request = Request(problem, times, self, options)
        setup = request.setup(steps or _DEFAULT_STEPS, options.is_compared)
        return OnMesh(setup, options.corrections, steps is None)


def _warn_of_narrow_pulse(trajectory: Any, result: Result) -> None:
    pulses = trajectory.pulses
    if pulses is None or is_traced(pulses) or int(result.code) == Status.MISSED_PULSE:
        return
    if (position := float(pulses.narrow)) < math.inf:
        t0, t1 = float(trajectory.t0), float(trajectory.t1)
        warnings.warn(
            f"f has a pulse at t = {t0 + (t1 - t0) * position / trajectory.mesh.steps:.6g} that "
            "equal steps sample coarsely. Declare its edges with Problem(..., jumps=[...]).",
            stacklevel=5,
        )


class IMEX(FixedSteps):
    """The scheme (3.14), of order p + 1: implicit in lam y, with f extrapolated.

    A step needs no nonlinear solve. It is stable while h^alpha |df/dy| stays below about 0.3,
    and beyond that where lam dominates f.
    """

    implicit_in_f = False


class FAMM(FixedSteps):
    """The scheme (3.8), of order p + 1: implicit in both terms, for stiffness that sits in f."""

    implicit_in_f = True
