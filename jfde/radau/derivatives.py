"""A solve with its derivatives, in storage that does not depend on the number of steps.

For a few inputs, their tangents are solved for along with the solution, under its error control
and its global check. That gives the Jacobian, which serves forward and reverse mode alike. For many
inputs, two tangents in pseudo-random directions take their place and choose the steps. Reverse mode
then uses the adjoint, and checks it against those two.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jfde.equations.result import Status, lost_derivative
from jfde.equations.system import check_differentiable
from jfde.linalg.matrices import irregular
from jfde.numerics.derivatives import (
    Directions,
    contained,
    generic_changes,
    moves,
    nan_unless_zero,
    relative_size,
    split_perturbed,
    unchanged,
)
from jfde.radau.adjoint import pull_back
from jfde.radau.check import solve_piece, solve_whole
from jfde.radau.discretisation import Settings
from jfde.radau.dynamics import Dynamics, Inputs, SavedSolution
from jfde.radau.integration import Report
from jfde.radau.state import Integrator
from jfde.radau.tangents import DIRECTIONS
from jfde.support.machine import roundoff
from jfde.tracing.programs import sequential_under_vmap
from jfde.tracing.transforms import linear_map, standard_arithmetic

Answer = tuple[Any, Any]
"""Arrays with a row for each output time; and the times of the events and of the end, beside any
saved solutions for the next piece. Both are pytrees."""
_FEW = 16  # inputs, whose tangents cost less than the compiling and running of an adjoint
_FEW_NUMBERS = 2**24  # in their tangents


class Extras(NamedTuple):
    """All of a solve that has no derivative."""

    last: Report
    for_next_piece: Any = None

    @property
    def code(self) -> Array:
        return self.last.code


Solve = Callable[[Inputs], tuple[Answer, Extras]]


Linearised = tuple[Answer, Extras, Callable[[Inputs], Answer]]


def _solve(settings: Settings, inputs: Inputs) -> tuple[Answer, Extras]:
    integrator, to_save, rest = Integrator(settings, inputs), None, None
    if inputs.saved is None:
        values, report = solve_whole(integrator)
    else:
        values, report, to_save, rest = solve_piece(integrator)
    times = jnp.append(values.event_times, values.end)
    return (values.ys, (times, to_save)), Extras(report, rest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def integrate(settings: Settings, inputs: Inputs) -> tuple[Answer, Extras]:
    return sequential_under_vmap(functools.partial(_solve, settings), inputs)


@functools.partial(integrate.defjvp, symbolic_zeros=True)
@standard_arithmetic()
def _integrate_jvp(settings: Settings, primals: tuple[Inputs], tangents: tuple[Inputs]) -> Any:
    inputs, tangent = primals[0], _without_settings(tangents[0])
    check_differentiable(inputs.problem)
    settings = _for_derivatives(settings, inputs, tangent)
    changes = split_perturbed(inputs, tangent)[1]
    count = Directions(inputs, tangent).count
    numbers = (
        count * inputs.problem.unknowns * (len(inputs.ts) + len(settings.scheme.exponentials.rates))
    )
    if count <= 2 or (count <= _FEW and numbers <= _FEW_NUMBERS):
        solve = functools.partial(_solve, settings)
        answer, report, linear = _by_columns(solve, DIRECTIONS, inputs, tangent)
    else:
        answer, report, linear = _by_adjoint(settings, inputs, changes)
    of_ys, of_rest = contained(report.code != 0, linear, changes)
    if changes.ts is not None and settings.has_ts:
        of_ys += _at_corners(Dynamics(settings, inputs), answer[1][0], changes, of_rest[0])
    return (answer, report), ((of_ys, of_rest), unchanged(report))


def _without_settings(tangent: Inputs) -> Inputs:
    """t1 and the tolerance choose the steps, which derivatives hold fixed. A checkpoint at t1 does
    move with it."""

    def zero(change: Any) -> SymbolicZero:
        return change if isinstance(change, SymbolicZero) else SymbolicZero(jax.typeof(change))

    tangent = tangent._replace(tolerance=jax.tree.map(zero, tangent.tolerance))
    if tangent.saved is None:
        return tangent._replace(t1=zero(tangent.t1))
    own = {"origin": tangent.saved.origin, "solution": tangent.saved.solution}
    return tangent._replace(saved=jax.tree.map(zero, tangent.saved)._replace(**own))


def _for_derivatives(settings: Settings, inputs: Inputs, tangent: Inputs) -> Settings:
    """Most derivatives move no breakpoint, and need not compile what that would take."""
    settings = dataclasses.replace(settings, differentiated=True)
    moving, _, complete = split_perturbed(inputs, tangent)
    if inputs.saved is None:
        settings = dataclasses.replace(settings, scheme=settings.scheme.for_derivatives())
    breakpoints_move = moves(
        lambda moving: Integrator(settings, complete(moving)).placing_breakpoints(), moving
    )
    return with_moving_breakpoints(settings, inputs, breakpoints_move)


def with_moving_breakpoints(settings: Settings, inputs: Inputs, breakpoints_move: bool) -> Settings:
    if breakpoints_move and inputs.saved is not None and inputs.problem.lag:
        raise TypeError(
            "With delays, a derivative that may move a stop cannot pass a checkpoint: one in a "
            "delay or a time, or through a watched Event or a switch on y. Solve in one piece."
        )
    return dataclasses.replace(settings, breakpoints_move=breakpoints_move)


def _at_corners(dynamics: Dynamics, times: Array, changes: Inputs, of_times: Array) -> Array:
    """Below order 1, y leaves t0 and each event with an infinite slope. So an output at such a
    time has no derivative, unless it moves along."""
    corners = jnp.append(dynamics.interval.t0, jnp.nan_to_num(times[:-1], nan=jnp.inf))
    index = jnp.searchsorted(corners, dynamics.interval.ts, side="right") - 1
    speeds = jnp.concatenate([jnp.zeros(1) if changes.t0 is None else changes.t0[None], of_times])
    is_smooth = jnp.broadcast_to(
        dynamics.has_slope(dynamics.interval.ts), (len(index), len(dynamics.u0))
    )
    is_steep = (corners[index] == dynamics.interval.ts)[:, None] & ~dynamics.state_map.components(
        is_smooth
    )
    shifts = jnp.broadcast_to((changes.ts - speeds[index])[:, None], is_steep.shape)
    return jnp.where(is_steep, nan_unless_zero(jnp.where(is_steep, shifts, 0)), 0)


def _by_columns(solve: Solve, axis: str | None, inputs: Inputs, tangent: Inputs) -> Linearised:
    directions = Directions(inputs, tangent)

    def with_columns(inputs: Inputs) -> tuple[Answer, Extras]:
        (answer, report), columns = directions.push(solve, inputs, axis)
        return ((answer[0], columns[0]), (answer[1], columns[1])), report

    ((ys, of_ys), (times, of_times)), report = _forward_only(with_columns)(inputs)
    return (ys, times), report, functools.partial(directions.combine, inputs, (of_ys, of_times))


def _forward_only(solve: Solve) -> Solve:
    """`solve`, whose loops JAX cannot reverse, with derivatives of any order by columns."""
    wrapped = jax.custom_jvp(lambda inputs: sequential_under_vmap(solve, inputs))

    @standard_arithmetic()
    def rule(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Any, Any]:
        tangent = _without_settings(tangents[0])
        answer, report, linear = _by_columns(solve, None, primals[0], tangent)
        changes = split_perturbed(primals[0], tangent)[1]
        return (answer, report), (contained(report.code != 0, linear, changes), unchanged(report))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def in_directions(
    settings: Settings, inputs: Inputs, changes: Inputs
) -> tuple[Answer, Answer, Extras]:
    """The answer and its tangents along a stack of `changes`, with None for what is fixed."""
    is_moving = jax.tree.map(lambda _, change: change is not None, inputs, changes)
    moving, fixed = eqx.partition(inputs, is_moving)

    def one(change: Inputs) -> tuple[Answer, Answer, Extras]:
        solve = lambda moving: _solve(settings, eqx.combine(moving, fixed))  # noqa: E731
        return jax.jvp(solve, (moving,), (change,), has_aux=True)

    answers, tangents, reports = jax.vmap(one, axis_name=DIRECTIONS)(changes)
    answer, report = jax.tree.map(lambda rows: rows[0], (answers, reports))
    return answer, tangents, report


def _random_changes(inputs: Inputs, is_moving: Any) -> Inputs:
    """Two random changes. Those of a checkpoint must be of a past that could have been, and alike
    in both solutions. So the whole past of each unknown is scaled, and its present value jumps."""
    moving = eqx.filter(inputs, is_moving)
    if inputs.saved is None or moving.saved is None:
        return generic_changes(moving)
    (u, auxiliary, values), own = lax.stop_gradient(inputs.saved.solution), moving.saved.solution
    factors = irregular((2, 1, u.shape[1]))
    jumps = jnp.broadcast_to(generic_changes(u[-1])[:, None], (2, *u.shape))
    scaled = None if values is None else factors[:, :, None, None] * values
    solution = SavedSolution(jumps, factors[..., None] * auxiliary, scaled)
    solution = SavedSolution._make(
        None if x is None else change for x, change in zip(own, solution, strict=True)
    )
    rest = generic_changes(moving._replace(saved=moving.saved._replace(solution=None)))
    return rest._replace(saved=rest.saved._replace(solution=solution))


def _by_adjoint(settings: Settings, inputs: Inputs, like: Inputs) -> Linearised:
    """The tangent of the answer is a map that reverse mode turns into the adjoint."""
    is_moving = jax.tree.map(lambda _, change: change is not None, inputs, like)
    sampled = dataclasses.replace(settings, has_random_tangents=True)

    def forward(known: Any, changes: Inputs) -> Answer:
        size = relative_size(eqx.filter(known[0], is_moving), changes)
        _, tangents, report = in_directions(
            settings, known[0], jax.tree.map(lambda x: x[None] / size, changes)
        )
        fails = report.code != 0
        if inputs.saved is not None:
            # This piece is checked already, and its two solutions bring tangents that differ.
            fails &= (report.code != Status.DERIVATIVE_LOST) | jnp.isinf(report.last.estimate)
        lost = lost_derivative(fails, _throws(known[0], changes), known[0].t0)
        return jax.tree.map(lambda x: size * x[0] + lost, tangents)

    def backward(known: Any, weights: Answer) -> Inputs:
        inputs, accuracy, ys, tangents = known
        moving, fixed = eqx.partition(inputs, is_moving)
        build = lambda moving: Integrator(sampled, eqx.combine(moving, fixed))  # noqa: E731
        changes = _random_changes(inputs, is_moving)
        gradient = pull_back(build, (moving, changes), accuracy, weights)
        holds = _agrees(inputs, ys, (gradient, changes), (weights, tangents))
        lost = lost_derivative(~holds, _throws(inputs, weights), inputs.t0)
        return jax.tree.map(lambda x: x + lost.astype(x.dtype), gradient)

    answer, tangents, report = in_directions(sampled, inputs, _random_changes(inputs, is_moving))
    if inputs.throws is not None:  # a failure that is known already raises with its own cause
        inputs = inputs._replace(throws=inputs.throws & (report.code == 0))
    known = (inputs, *lax.stop_gradient((report.last.accuracy, answer[0], tangents)))
    return answer, report, lambda changes: linear_map(forward, backward, known, changes, answer)


def _throws(inputs: Inputs, given: Any) -> Array | None:
    """NaN that is `given` to a derivative is no fault of the solve."""
    if inputs.throws is None:
        return None
    return inputs.throws & jnp.all(
        jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(given)])
    )


def _agrees(
    inputs: Inputs, ys: Array, backwards: tuple[Any, Any], forwards: tuple[Any, Any]
) -> Array:
    """Whether a gradient matches the tangents that passed the check. Each pair holds a cotangent
    and a stack of tangents."""

    def terms(cotangent: Any, tangents: Any) -> Array:
        pairs = zip(jax.tree.leaves(cotangent), jax.tree.leaves(tangents), strict=True)
        return jnp.hstack([jnp.where(a != 0, a * b, 0).real.reshape(len(b), -1) for a, b in pairs])

    expected = lax.stop_gradient(terms(*forwards))  # NaN where there is no derivative
    both = jnp.hstack([lax.stop_gradient(terms(*backwards)), -expected])
    size = jnp.sum(jnp.where(forwards[0][0] != 0, abs(forwards[0][0] * ys), 0))
    share = 10 * jnp.minimum(sum(inputs.tolerance), 1e-2) + roundoff() ** 0.25
    allowed = share * (jnp.sum(abs(both), axis=1) + roundoff() ** 0.25 * size)
    return ~jnp.any(abs(jnp.sum(both, axis=1)) > allowed) & ~jnp.any(jnp.isnan(expected))
