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
from jfde.numerics.perturbation import contained, split_perturbed, unchanged
from jfde.radau.control.error_norm import DIRECTIONS, error_of_tangents
from jfde.radau.method import Settings
from jfde.radau.passes.loop import PassReport, checked_passes, one_pass
from jfde.radau.scheme.dynamics import Dynamics, Inputs
from jfde.radau.sensitivity.adjoint import pull_back
from jfde.radau.stepping.attempt import TangentControl
from jfde.tracing.context import standard_arithmetic
from jfde.tracing.linear import linear_map

Answer = tuple[Any, Any]
"""Arrays with a row for each output time, and arrays of times. Both are pytrees."""

Solver = Callable[[Inputs], tuple[Answer, PassReport]]

_FEW = 16  # inputs
_FEW_NUMBERS = 2**24  # in their tangents


def _solve(
    settings: Settings, tangent_control: TangentControl | None, task: Inputs
) -> tuple[Answer, PassReport]:
    values, report = checked_passes(Dynamics(settings, task), tangent_control)
    return (values.ys, jnp.append(values.event_times, values.end)), report


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def integrate(settings: Settings, task: Inputs) -> tuple[Answer, PassReport]:
    """The outputs; the times of the events and then of the end; and the report."""
    return _solve(settings, None, task)


@functools.partial(integrate.defjvp, symbolic_zeros=True)
@standard_arithmetic()
def _integrate_jvp(
    settings: Settings, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Any, Any]:
    task, tangent = primals[0], _without_settings(tangents[0])
    count = Directions(task, tangent).count
    numbers = count * task.problem.unknowns * (len(task.ts) + 3 * settings.octaves)
    if count <= 2 or (count <= _FEW and numbers <= _FEW_NUMBERS):
        return _by_columns(
            functools.partial(_solve, settings, error_of_tangents), DIRECTIONS, task, tangent
        )
    answer, report = integrate(settings, task)
    changes = split_perturbed(task, tangent)[1]
    linear = functools.partial(_pushed, settings, (task, report.strictness), answer)
    return (answer, report), (contained(report.code != 0, linear, changes), unchanged(report))


def _without_settings(tangent: Inputs) -> Inputs:
    """t1 and the tolerance choose the steps, which derivatives hold fixed."""

    def zero(change: Any) -> SymbolicZero:
        return change if isinstance(change, SymbolicZero) else SymbolicZero(jax.typeof(change))

    return tangent._replace(t1=zero(tangent.t1), tolerance=jax.tree.map(zero, tangent.tolerance))


def _by_columns(solver: Solver, axis: str | None, task: Inputs, tangent: Inputs) -> tuple[Any, Any]:
    directions = Directions(task, tangent)

    def with_columns(task: Inputs) -> tuple[Answer, PassReport]:
        (answer, report), columns = directions.push(solver, task, axis)
        return ((answer[0], columns[0]), (answer[1], columns[1])), report

    ((ys, of_ys), (times, of_times)), report = _forward_only(with_columns)(task)
    linear = functools.partial(directions.combine, task, (of_ys, of_times))
    changes = split_perturbed(task, tangent)[1]
    return ((ys, times), report), (
        contained(report.code != 0, linear, changes),
        unchanged(report),
    )


def _forward_only(solver: Solver) -> Solver:
    """`solver`, whose loops JAX cannot reverse, with derivatives of any order by columns."""
    wrapped = jax.custom_jvp(solver)

    @standard_arithmetic()
    def rule(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Any, Any]:
        return _by_columns(solver, None, primals[0], _without_settings(tangents[0]))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _pushed(
    settings: Settings, known: tuple[Inputs, Array], like: Answer, changes: Inputs
) -> Answer:
    """The tangent of the answer, as a map that reverse mode turns into the adjoint."""

    def parts(task: Inputs) -> tuple[Inputs, Callable[[Inputs], Dynamics]]:
        inputs, fixed = eqx.partition(task, is_moving)
        return inputs, lambda inputs: Dynamics(settings, eqx.combine(inputs, fixed))

    def forward(known: tuple[Inputs, Array], changes: Inputs) -> Answer:
        inputs, build = parts(known[0])

        def answer(inputs: Inputs) -> Answer:
            values, _ = one_pass(
                build(inputs), known[1], error_of_tangents, jnp.array(True), jnp.int32(0)
            )
            return values.ys, jnp.append(values.event_times, values.end)

        # The error control takes a tangent for one of the size of its inputs.
        size = relative_size(inputs, changes)
        unit = jax.tree.map(lambda change: change[None] / size, changes)
        tangents = jax.vmap(
            lambda unit: jax.jvp(answer, (inputs,), (unit,))[1], axis_name=DIRECTIONS
        )(unit)
        return jax.tree.map(lambda tangent: size * tangent[0], tangents)

    def backward(known: tuple[Inputs, Array], weights: Answer) -> Inputs:
        inputs, build = parts(known[0])
        return pull_back(build, inputs, known[1], weights)

    is_moving = jax.tree.map(lambda _, change: change is not None, known[0], changes)
    return linear_map(forward, backward, known, changes, like)
