"""Lyapunov exponents, from perturbations that keep their memory."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.operators import is_plainly_singular
from jfde.equations.result import raise_on_failure
from jfde.equations.solution import Times
from jfde.equations.system import Equation, TracedProblem, check_differentiable, check_equation
from jfde.radau.continuation.orthogonalised import growth_of_perturbations
from jfde.radau.method import Radau
from jfde.radau.scheme.dynamics import Inputs
from jfde.solving.continuation import solver_of, start
from jfde.solving.preparation import prepared
from jfde.support import drawing, inputs
from jfde.support.machine import MAX_BYTES
from jfde.support.progress import Monitor, interruptible
from jfde.tracing.transforms import is_traced

_TIMES, _BLOCKS = 256, 16
_MOST_BY_DEFAULT = 32  # exponents
_MAX_STEPS = 2**22  # in one piece


class Lyapunov(eqx.Module):
    """The result of `lyapunov`.

    Attributes:
        exponents: the mean rates of growth, largest first.
        stderr: their standard errors, from the scatter over 16 equal parts of the run.
        ts: times after the transient.
        history: the estimates up to each of those, as (times, exponents).
    """

    exponents: Array
    stderr: Array
    ts: Array
    history: Array

    def plot(self, path: Any = None) -> Any:
        """Draw the course of the estimates, save it to `path` if given, and return the figure."""
        if self.ts.ndim > 1:
            raise ValueError(
                "This is a batch. Pick a member with jax.tree.map(lambda x: x[i], ...)."
            )
        ts, history, stderr = map(np.asarray, (self.ts, self.history, self.stderr))
        return drawing.exponents(ts, history, stderr, path)


def lyapunov(
    problem: Equation, t1: Any, *, count: int | None = None, transient: Any = 0.0
) -> Lyapunov:
    """The Lyapunov exponents of the solution from time 0 to `t1`.

    Below order 1 a stable direction decays like a power of t, so its exponent tends to 0.

    Args:
        problem: from `Problem`, `multiterm` or `delayed`.
        t1: the final time.
        count: how many exponents; by default one for each real component of the state.
        transient: the time before which growth is not counted.
    """
    check_equation(problem)
    t1, transient = inputs.real_scalar("t1", t1), inputs.real_scalar("transient", transient)
    if not is_traced((t1, transient)) and not 0 <= transient < t1:
        raise ValueError(f"transient must lie in [0, t1), but it is {transient} and t1 is {t1}.")
    method = Radau(check=False)
    snapshot = prepared(problem.snapshot(), problem.args, method, (0.0, t1))
    check_differentiable(snapshot)
    count, point = _checked_count(count, snapshot), start(problem, t1, method=method)
    monitor = Monitor(work=snapshot.work * count)
    solver = solver_of(point, snapshot, (_MAX_STEPS, MAX_BYTES, monitor))
    task = Inputs(
        snapshot, point.t, t1, t1[None], solver.tolerance, jnp.int32(_MAX_STEPS), solver.runs
    )
    ts = jnp.linspace(transient, t1, _TIMES + 1)
    with interruptible():
        settings = solver.settings(snapshot, Times(*task[1:4]))
        task, ts = _no_derivative((task, ts))
        growth, result = growth_of_perturbations(settings, task, ts, count)
        raise_on_failure(result)
    return _summary(ts, growth)


def _checked_count(count: Any, problem: TracedProblem) -> int:
    layout = problem.field.layout
    size = layout.size * layout.parts
    if count is None and (
        size > _MOST_BY_DEFAULT or is_plainly_singular(problem.terms.mass, layout)
    ):
        raise ValueError(
            f"count is needed for more than {_MOST_BY_DEFAULT} components, and with constraints, "
            "whose unknowns have no exponents. Pass the number of exponents that you want."
        )
    if (count := size if count is None else inputs.count("count", count)) > size:
        raise ValueError(f"count must be at most {size}, the real components of the state.")
    return count


@jax.custom_jvp
def _no_derivative(tree: Any) -> Any:
    return tree


@_no_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError("lyapunov has no derivative. Use jfde.sweep to see how the exponents change.")


@jax.jit
def _summary(ts: Array, growth: Array) -> Lyapunov:
    history = (growth[1:] - growth[0]) / (ts[1:, None] - ts[0])
    rates = jnp.diff(growth[:: _TIMES // _BLOCKS], axis=0) * _BLOCKS / (ts[-1] - ts[0])
    stderr, order = jnp.std(rates, axis=0, ddof=1) / _BLOCKS**0.5, jnp.argsort(-history[-1])
    return Lyapunov(history[-1, order], stderr[order], ts[1:], history[:, order])
