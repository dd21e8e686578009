"""A solve with its derivatives, in memory that does not depend on the number of steps.

For a few inputs, their tangents are solved for along with the solution, under its error control.
That gives the Jacobian, which serves forward and reverse mode alike. For many inputs, forward mode
takes one more pass, and reverse mode the adjoint.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jfde.numerics.directions import Directions, relative_size
from jfde.numerics.linear import linear_map
from jfde.numerics.perturbation import contained, split_perturbed, unchanged
from jfde.radau.adjoint import pull_back
from jfde.radau.attempt import Watch
from jfde.radau.dynamics import Dynamics, Task
from jfde.radau.method import Setup
from jfde.radau.passes import Verdict, checked_passes, one_pass
from jfde.radau.yardstick import DIRECTIONS, tangent_error
from jfde.support.precision import standard_arithmetic

Answer = tuple[Any, Any]
"""Arrays with a row for each output time, and arrays of times. Both are pytrees."""

Solver = Callable[[Task], tuple[Answer, Verdict]]

_FEW = 16  # inputs
_FEW_NUMBERS = 2**24  # in their tangents


def _solve(setup: Setup, watch: Watch | None, task: Task) -> tuple[Answer, Verdict]:
    values, verdict = checked_passes(Dynamics(setup, task), watch)
    return (values.ys, jnp.append(values.event_times, values.end)), verdict


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def integrate(setup: Setup, task: Task) -> tuple[Answer, Verdict]:
    """The outputs; the times of the events and then of the end; and the verdict."""
    return _solve(setup, None, task)


@functools.partial(integrate.defjvp, symbolic_zeros=True)
@standard_arithmetic()
def _integrate_jvp(setup: Setup, primals: tuple[Task], tangents: tuple[Task]) -> tuple[Any, Any]:
    task, tangent = primals[0], _without_settings(tangents[0])
    count = Directions(task, tangent).count
    numbers = count * task.problem.unknowns * (len(task.ts) + 3 * setup.octaves)
    if count <= 2 or (count <= _FEW and numbers <= _FEW_NUMBERS):
        return _by_columns(
            functools.partial(_solve, setup, tangent_error), DIRECTIONS, task, tangent
        )
    answer, verdict = integrate(setup, task)
    changes = split_perturbed(task, tangent)[1]
    linear = functools.partial(_pushed, setup, (task, verdict.strictness), answer)
    return (answer, verdict), (contained(verdict.code != 0, linear, changes), unchanged(verdict))


def _without_settings(tangent: Task) -> Task:
    """t1 and the tolerance choose the steps, which derivatives hold fixed."""

    def zero(change: Any) -> SymbolicZero:
        return change if isinstance(change, SymbolicZero) else SymbolicZero(jax.typeof(change))

    return tangent._replace(t1=zero(tangent.t1), tolerance=jax.tree.map(zero, tangent.tolerance))


def _by_columns(solver: Solver, axis: str | None, task: Task, tangent: Task) -> tuple[Any, Any]:
    directions = Directions(task, tangent)

    def with_columns(task: Task) -> tuple[Answer, Verdict]:
        (answer, verdict), columns = directions.push(solver, task, axis)
        return ((answer[0], columns[0]), (answer[1], columns[1])), verdict

    ((ys, of_ys), (times, of_times)), verdict = _forward_only(with_columns)(task)
    linear = functools.partial(directions.combine, task, (of_ys, of_times))
    changes = split_perturbed(task, tangent)[1]
    return ((ys, times), verdict), (
        contained(verdict.code != 0, linear, changes),
        unchanged(verdict),
    )


def _forward_only(solver: Solver) -> Solver:
    """`solver`, whose loops JAX cannot reverse, with derivatives of any order by columns."""
    wrapped = jax.custom_jvp(solver)

    @standard_arithmetic()
    def rule(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Any, Any]:
        return _by_columns(solver, None, primals[0], _without_settings(tangents[0]))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _pushed(setup: Setup, known: tuple[Task, Array], like: Answer, changes: Task) -> Answer:
    """The tangent of the answer, as a map that reverse mode turns into the adjoint."""

    def parts(task: Task) -> tuple[Task, Callable[[Task], Dynamics]]:
        inputs, fixed = eqx.partition(task, is_moving)
        return inputs, lambda inputs: Dynamics(setup, eqx.combine(inputs, fixed))

    def forward(known: tuple[Task, Array], changes: Task) -> Answer:
        inputs, build = parts(known[0])

        def answer(inputs: Task) -> Answer:
            values, _ = one_pass(
                build(inputs), known[1], tangent_error, jnp.array(True), jnp.int32(0)
            )
            return values.ys, jnp.append(values.event_times, values.end)

        # The error control takes a tangent for one of the size of its inputs.
        size = relative_size(inputs, changes)
        unit = jax.tree.map(lambda change: change[None] / size, changes)
        tangents = jax.vmap(
            lambda unit: jax.jvp(answer, (inputs,), (unit,))[1], axis_name=DIRECTIONS
        )(unit)
        return jax.tree.map(lambda tangent: size * tangent[0], tangents)

    def backward(known: tuple[Task, Array], weights: Answer) -> Task:
        inputs, build = parts(known[0])
        return pull_back(build, inputs, known[1], weights)

    is_moving = jax.tree.map(lambda _, change: change is not None, known[0], changes)
    return linear_map(forward, backward, known, changes, like)
