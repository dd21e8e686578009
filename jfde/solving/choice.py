"""Choosing the method when the user names none, and refusing one that cannot solve the problem."""

from typing import Any

from jfde.equations.method import Method
from jfde.equations.operators import is_plainly_singular
from jfde.equations.result import Status
from jfde.equations.solution import Solution
from jfde.equations.system import TracedProblem
from jfde.imex.solver import FAMM, IMEX
from jfde.radau.solver import Radau
from jfde.tracing.transforms import is_traced


def chosen_method(method: Any, problem: TracedProblem, has_resolution: bool) -> Method:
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


def prefers_adaptive(problem: TracedProblem) -> bool:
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


def check_noisy(
    problem: TracedProblem, method: Any, steps: int | None, engine: Any, **given: Any
) -> None:
    """`given` holds the arguments that noise rules out."""
    assert problem.noise is not None
    layout, mass = problem.field.layout, problem.terms.mass
    is_matrix = (
        getattr(mass, "shape", None) == (layout.size, layout.size)
        and mass.shape not in layout.shapes
    )
    conflicts: dict[Any, Any] = {
        problem.adaptive_feature: problem.adaptive_feature,
        "method=Radau()": isinstance(method, Radau),
        **{name: value is not None for name, value in given.items()},
        "a mass that is not elementwise": is_matrix,
        "engine=Picard(), if it depends on y": not engine.may_march
        and not problem.noise.is_additive,
    }
    if name := next((name for name, is_given in conflicts.items() if is_given), None):
        raise ValueError(
            f"noise cannot be solved with {name}. It takes equal steps of IMEX or FAMM: leave that "
            "out, and pass steps and key."
        )
    if steps is None:
        raise ValueError("noise needs steps, the number of equal steps, and takes no default.")


def check_noiseless(problem: TracedProblem, name: str) -> None:
    if problem.noise is not None:
        raise ValueError(
            f"{name} takes no equation with noise. Leave noise out, or simulate paths with "
            "jfde.solve(..., steps, key=...)."
        )
