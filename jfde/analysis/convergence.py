"""A convergence study: the errors of a fixed-step method at several step counts.

An error C n^-p at n steps shows its order as p = -d log error / d log n.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jfde.equations.state import as_table
from jfde.equations.system import Equation
from jfde.imex.solver import IMEX, checked_method
from jfde.imex.window import AdamsMoulton
from jfde.solving.solve import solve
from jfde.support import drawing, inputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REFERENCE_REFINEMENT = 8  # at second order, this makes its own error 64 times smaller


@dataclasses.dataclass(frozen=True, repr=False)
class ConvergenceStudy:
    """Errors at rising step counts. It prints as a table."""

    steps: np.ndarray
    errors: np.ndarray  # max |y - reference| / max |reference| over the grid
    method: AdamsMoulton

    @property
    def orders(self) -> np.ndarray:
        """The order observed between each step count and the next."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return -np.diff(np.log(self.errors)) / np.diff(np.log(self.steps))

    def plot(self, path: drawing.Path | None = None) -> "Figure":
        """Draw the errors, and save the figure if `path` is given."""
        return drawing.convergence(self.steps, self.errors, self.method.order, path)

    def __repr__(self) -> str:
        orders = ["", *(f"{order:.2f}" for order in self.orders)]
        rows = zip(self.steps, self.errors, orders, strict=True)
        lines = [f"{steps:9d}  {error:10.3e}  {order:>6}".rstrip() for steps, error, order in rows]
        return "\n".join([f"{'steps':>9}  {'error':>10}  {'order':>6}", *lines])


def convergence_study(
    problem: Equation,
    t1: Any,
    steps: Sequence[int] = (128, 256, 512, 1024),
    *,
    exact: Callable[[Any], Any] | None = None,
    method: AdamsMoulton = IMEX(1),
    **options: Any,
) -> ConvergenceStudy:
    """Solve at each of `steps` and measure the errors.

    Args:
        problem: from `Problem` or `multiterm`.
        t1: the final time.
        steps: two or more step counts.
        exact: maps an array of times to the true states, with time first. Without it the
            reference is a second-order solve with eight times the largest step count.
        method: the scheme under study.
        options: passed on to `solve`.
    """
    scheme = checked_method(method)
    counts = sorted({inputs.count("steps", count) for count in np.atleast_1d(steps)})
    if len(counts) < 2:
        raise ValueError(f"steps must hold at least two different step counts, not {steps}.")
    if exact is None:
        best: dict[str, Any] = options | {"method": type(method)(1), "corrections": "auto"}
        exact = solve(problem, t1, _REFERENCE_REFINEMENT * counts[-1], **best).evaluate
    errors = []
    for count in counts:
        solution = solve(problem, t1, count, method=scheme, **options)
        values, reference = as_table(solution.ys), as_table(exact(solution.ts))
        if reference.shape != values.shape:
            raise ValueError("exact must return one state per time, with time as the first axis.")
        errors.append(np.max(abs(values - reference)) / (np.max(abs(reference)) or 1))
    return ConvergenceStudy(np.array(counts), np.array(errors), method)
