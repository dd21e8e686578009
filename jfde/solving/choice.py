"""Choosing between the two methods."""

from typing import Any

import numpy as np

from jfde.equations.accuracy import Tolerance, checked_tolerance
from jfde.equations.operators import is_plainly_singular
from jfde.equations.system import Snapshot
from jfde.imex.scheme.methods import FAMM, IMEX, Method
from jfde.radau.method import Radau
from jfde.support.precision import real_dtype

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


def adaptive_tolerance(rtol: Any, atol: Any, default: float = 1e-6) -> Tolerance:
    if rtol is None and atol is None:
        rtol = default if real_dtype() == np.float64 else 1e-4
    return checked_tolerance(rtol, atol)
