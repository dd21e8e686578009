"""`IMEX` and `FAMM`, as users name them, from their options to a `Solution`.

With `steps` they solve once, and with a tolerance on ever finer meshes. If the error falls by a
factor r from one mesh to the next, then that of the finer one is their gap over r - 1, as in
Richardson's extrapolation. The factor is measured from three meshes, and is never taken to be more
than the method's order gives.
"""

import contextlib
import dataclasses
import functools
import math
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jfde.equations.method import Method, Options, Plan
from jfde.equations.result import Result, Status
from jfde.equations.solution import Solution, Times, Tolerance, reference_sizes
from jfde.equations.state import as_table
from jfde.equations.system import TracedProblem
from jfde.imex.corrections import Corrections
from jfde.imex.integrate import Request, Setup, solve_on_mesh
from jfde.imex.mesh import Mesh
from jfde.imex.picard import AUTO, MARCH, Engine, March, Picard
from jfde.imex.window import AdamsMoulton
from jfde.numerics.layers import Singularity, measure_singularity
from jfde.support.machine import TooLargeError
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_traced

_DEFAULT_STEPS = 2**14  # for `ts` alone; a few milliseconds, for an error near 1e-7
_FIRST_STEPS = 256  # fewer would cost as much to compile, and seldom suffice
_REFINEMENT = 4  # times the steps; a large factor, since every mesh is compiled
_MANY_STEPS = 2**16  # beyond which the adaptive method is far faster
_SAFETY = 2.0  # on the estimate, which holds only in the limit
_SAME_TIME = 0.02  # the relative spread within which failures on three meshes are one failure
_HOPELESS = (Status.INVALID_INPUT, Status.OUTPUT_TOO_EARLY)


def checked_method(method: Any) -> "FixedSteps":
    if not isinstance(method, IMEX | FAMM):
        raise TypeError(f"method must be jfde.IMEX(p) or jfde.FAMM(p), not {method!r}.")
    return method


def checked_engine(engine: Any) -> Engine:
    if isinstance(engine, Picard):
        return Engine(engine, iterates=True, accepts_march=False)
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


def _refuse_tracing(tree: Any) -> None:
    if is_traced(tree):
        raise TypeError(
            "rtol and atol choose the number of steps, which sets array shapes, so they do not "
            "work under jit, grad or vmap. Use method=jfde.Radau(), or solve once outside and pass "
            "steps=sol.stats['steps']."
        )


class _Try(NamedTuple):
    """The solve on one mesh."""

    solution: Solution  # with its estimate and status
    solved: Solution | None  # as it came, unless it failed
    gap: float  # to the solve before
    ratio: float  # the largest of that gap to the tolerance
    refinements: int = 1  # since that solve


def solve_to_tolerance(request: Request) -> Solution:
    """The first of ever finer solutions that meets the tolerance, or else the last, failed."""
    tolerance, max_steps = request.options.tolerance, request.options.max_steps
    has_fallback = request.options.has_fallback
    assert tolerance is not None
    _refuse_tracing(tolerance)
    steps, latest, refinements = min(_FIRST_STEPS, max_steps), None, 1
    failures: list[Result] = []
    setup = request.setup(steps, scale_start=True)
    with contextlib.suppress(TooLargeError):
        while True:
            is_passed = refinements > 1 or (
                steps < max_steps and _is_only_a_stage(latest, tolerance)
            )
            if setup.engine == AUTO and is_passed:
                setup = dataclasses.replace(setup, engine=MARCH)  # it compiles much sooner
            solved = solve_on_mesh(
                request.problem, request.times, request.options.corrections, setup, False
            )
            _refuse_tracing(solved)
            latest = _judged(solved, latest, tolerance, request.method.order, refinements)
            failures = [*failures, solved.result] if latest.solved is None else []
            solution = latest.solution
            if solution.result.status == Status.SUCCESS:
                solution = _or_too_singular(solution, request, tolerance, max_steps)
            is_settled = solution.result.status in (Status.SUCCESS, Status.TOO_SINGULAR)
            is_hopeless = failures and (_is_final(failures) or (has_fallback and len(failures) > 2))
            if is_settled or is_hopeless or steps * _REFINEMENT > max_steps:
                break
            refinements = _refinements_to_next(latest, request, steps, max_steps)
            steps *= _REFINEMENT**refinements
            setup = request.setup(steps, scale_start=True)
            if has_fallback and steps > _MANY_STEPS:
                _advise_adaptive()
    return solution


@functools.cache
def _advise_adaptive() -> None:
    """Once in a process."""
    warnings.warn(
        f"This tolerance needs more than {_MANY_STEPS:,} equal steps of the default method, "
        "IMEX(1). method=jfde.Radau() is far faster.",
        stacklevel=6,
    )


def _refinements_to_next(latest: _Try, request: Request, steps: int, max_steps: int) -> int:
    """So many refinements lead to the last mesh but one, if the error falls at the method's order.
    Those in between are not compiled."""
    if not 1 < latest.ratio < np.inf or latest.refinements > 1:
        return 1
    gain = _REFINEMENT**request.method.order
    most = math.ceil(math.log(_SAFETY * latest.ratio / (gain - 1), gain)) - 1
    for refinements in range(most, 1, -1):
        with contextlib.suppress(TooLargeError):
            if (last := steps * _REFINEMENT ** (refinements + 1)) <= max_steps and request.setup(
                last, True
            ):
                return refinements
    return 1


def _is_only_a_stage(last: _Try | None, tolerance: Tolerance) -> bool:
    """Whether the next mesh is all but sure to serve only as a step towards a finer one."""
    if last is None or last.solved is None:
        return True
    if not np.isfinite(last.gap):
        return bool(tolerance.rtol < 1e-5 and tolerance.atol < 1e-5)
    return last.refinements == 1 and last.ratio > 2 * _REFINEMENT**4


def _is_final(failures: list[Result]) -> bool:
    """Whether finer steps will not help: three meshes in a row have failed at the same time."""
    if failures[-1].status in _HOPELESS:
        return True
    times = [float(failure.time) for failure in failures[-3:]]
    return len(times) == 3 and np.ptp(times) <= _SAME_TIME * abs(times[-1])


def _judged(
    fine: Solution, last: _Try | None, tolerance: Tolerance, order: int, refinements: int
) -> _Try:
    """Estimate the error of `fine` from its gap to the last solution."""
    unjudged = _with_estimate(fine, np.inf)
    if fine.result.status != Status.SUCCESS:
        return _Try(unjudged, None, np.inf, np.inf)
    ts = np.asarray(fine.ts)
    if last is None or last.solved is None:
        return _Try(_not_reached(unjudged, ts[-1]), fine, np.inf, np.inf)
    values = as_table(fine.ys)
    has_same_times = np.array_equal(last.solved.ts, ts)
    gaps = abs(values - as_table(last.solved.ys if has_same_times else last.solved.evaluate(ts)))
    # The order is what the gaps show, at most the method's, and 1/2 until there are two of them.
    shrinkage = 2.0
    if np.isfinite(last.gap):  # each gap is about the error of the coarser of its two meshes
        shrinkage = (last.gap / max(gaps.max(), 1e-300)) ** (1 / last.refinements)
    errors = _SAFETY * gaps / (np.clip(shrinkage, 1.5, _REFINEMENT**order) - 1)
    allowed = tolerance.atol + tolerance.rtol * reference_sizes(values)
    excess, judged = errors - allowed, _with_estimate(fine, errors.max())
    if excess.max() > 0:
        judged = _not_reached(judged, ts[excess.max(axis=1).argmax()])
    return _Try(judged, fine, gaps.max(), np.max(gaps / np.maximum(allowed, 1e-300)), refinements)


def _or_too_singular(
    solution: Solution, request: Request, tolerance: Tolerance, max_steps: int
) -> Solution:
    """Meshes can agree while they all miss the same part of a forcing that is singular at t0."""
    if not request.problem.field.uses_time:
        return solution
    mesh: Mesh = solution._trajectory.mesh  # type: ignore[attr-defined]
    ts, (t0, t1, _) = np.asarray(solution.ts), request.times
    first = np.min(ts - t0, where=ts > t0, initial=t1 - t0)
    found = jax.device_get(
        _singularity(request.problem, t0, (t1 - t0) / mesh.steps * mesh.sizes[0], first)
    )
    if not found.exceeds(*tolerance):
        return solution
    # The finest step of a graded start falls at most as the cube of the others.
    at_best = found._replace(share=found.share * (mesh.steps / max_steps) ** (3 * found.power))
    status = Status.TOO_SINGULAR if at_best.exceeds(*tolerance) else Status.TOLERANCE_NOT_REACHED
    solution = _with_estimate(solution, np.max(found.share * found.size))
    return dataclasses.replace(solution, result=Result(jnp.asarray(int(status)), jnp.asarray(t0)))


@compiled
def _singularity(problem: TracedProblem, t0: Any, finest: Any, first: Any) -> Singularity:
    system = problem.system()
    return measure_singularity(
        lambda t: system.f(t, system.u0), t0, system.u0, system.alpha, finest, first
    )


def _with_estimate(solution: Solution, error: float) -> Solution:
    stats = solution.stats | {"error_estimate": jnp.asarray(error)}
    return dataclasses.replace(solution, stats=stats)


def _not_reached(solution: Solution, time: float) -> Solution:
    result = Result(jnp.asarray(int(Status.TOLERANCE_NOT_REACHED)), jnp.asarray(time))
    return dataclasses.replace(solution, result=result)
