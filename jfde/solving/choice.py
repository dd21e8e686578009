"""Choosing between the two methods."""

from typing import Any

import numpy as np

from jfde.equations.accuracy import Tolerance, checked_tolerance
from jfde.equations.operators import is_plainly_singular
from jfde.equations.result import Status
from jfde.equations.solution import Solution
from jfde.equations.system import Snapshot
from jfde.imex.scheme.methods import FAMM, IMEX, Method
from jfde.radau.method import Radau
from jfde.support.precision import real_dtype
from jfde.tracing.context import is_traced

AnyMethod = Method | Radau


def chosen_method(method: Any, problem: Snapshot, has_resolution: bool) -> AnyMethod:
    feature = problem.adaptive_feature
    if is_plainly_singular(problem.terms.mass, problem.field.layout):
        feature = "a singular mass matrix"
    if method is None:
        return IMEX(1) if has_resolution and not feature else Radau()
    if not isinstance(method, IMEX | FAMM | Radau):
        raise TypeError(
            f"method must be jfde.Radau(), jfde.IMEX(p) or jfde.FAMM(p), not {method!r}."
        )
    if feature and not isinstance(method, Radau):
        raise ValueError(
            f"method={method!r} takes fixed steps, and cannot solve a problem with {feature}. "
            "Use method=jfde.Radau(), or leave method out."
        )
    return method


def prefers_adaptive(problem: Snapshot) -> bool:
    """Whether it has the marks of a large, stiff system, on which few steps are all that counts."""
    is_declared = problem.terms.mass is not None or problem.sparsity is not None
    return is_declared or problem.has_large_sparse_matrix


def needs_adaptive(solution: Solution) -> bool:
    """Whether fixed steps are known to have failed, which they cannot be under jit or vmap."""
    code = solution.result.code
    is_fixed = not isinstance(solution.method, Radau)
    return is_fixed and not is_traced(code) and int(code) not in (0, Status.INVALID_INPUT)


def better_of(fixed: Solution, adaptive: Solution) -> Solution:
    """The second, since it also knows better why it fails; unless only the first has values."""
    has_values = fixed.result.status == Status.TOLERANCE_NOT_REACHED
    return fixed if has_values and int(adaptive.result.code) else adaptive


def adaptive_tolerance(rtol: Any, atol: Any, default: float = 1e-6) -> Tolerance:
    if rtol is None and atol is None:
        rtol = default if real_dtype() == np.float64 else 1e-4
    return checked_tolerance(rtol, atol)
