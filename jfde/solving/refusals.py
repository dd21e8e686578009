"""What noise does not go with."""

from typing import Any

from jfde.equations.system import Snapshot
from jfde.imex.engines.options import Picard
from jfde.radau.method import Radau


def check_noisy(
    problem: Snapshot, method: Any, steps: int | None, engine: Any, **given: Any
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
        "engine=Picard(), if it depends on y": type(engine) is Picard
        and not problem.noise.is_additive,
    }
    if name := next((name for name, is_given in conflicts.items() if is_given), None):
        raise ValueError(
            f"noise cannot be solved with {name}. It takes equal steps of IMEX or FAMM: leave that "
            "out, and pass steps and key."
        )
    if steps is None:
        raise ValueError("noise needs steps, the number of equal steps, and takes no default.")


def check_noiseless(problem: Snapshot, name: str) -> None:
    if problem.noise is not None:
        raise ValueError(
            f"{name} takes no equation with noise. Leave noise out, or simulate paths with "
            "jfde.solve(..., steps, key=...)."
        )
