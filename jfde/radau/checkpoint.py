"""A checkpoint, which holds the whole past of a solve in arrays of fixed shape.

A run is solved in pieces, each from the checkpoint that the last one left. This module makes the
first checkpoint of a run, and the one at the end of each piece.
"""

import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.result import Result, Status
from jfde.equations.solution import Tolerance
from jfde.equations.state import Layout
from jfde.equations.system import TracedProblem
from jfde.radau.breakpoints import is_at
from jfde.radau.check import first_factor_of_run
from jfde.radau.checkpoint_file import Contents, to_arrays, write_arrays
from jfde.radau.discretisation import Discretisation, Settings
from jfde.radau.dynamics import Inputs, Saved, SavedControl, SavedSolution, StateMap
from jfde.radau.saltation import no_derivative_if_moving
from jfde.radau.state import Accuracy, Integrator, to_save
from jfde.radau.step import initial_state
from jfde.support.machine import roundoff, strongly_typed
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_traced


class Checkpoint(eqx.Module):
    """A time from which `solve(..., resume=)` goes on. It comes from `start`, `load` or a solution.

    Attributes:
        t: the time.
        y: the state. After a failure it is NaN, and every later piece fails in the same way.
    """

    t: Array
    y: Any
    _saved: Saved = eqx.field(repr=False)
    _tolerance: Tolerance = eqx.field(repr=False)
    _method: Any = eqx.field(static=True, repr=False)
    _scheme: Discretisation = eqx.field(static=True, repr=False)
    _layout: Layout = eqx.field(static=True, repr=False)

    def save(self, path: str | os.PathLike) -> None:
        """Write it to a file for `jfde.load`. Any earlier file stays whole until this one is."""
        if is_traced(self):
            raise TypeError(
                "A traced checkpoint cannot be saved. Return it from jit or scan first."
            )
        if self._saved.code.all():
            raise ValueError(
                "This checkpoint comes from a failed solve, and cannot be resumed. Save the one "
                "from before the failure."
            )
        own = (self.t, self.y, self._saved, self._tolerance, self._scheme, self._layout)
        write_arrays(path, to_arrays(Contents(*own)))


@compiled
def start_of_run(
    settings: Settings, problem: TracedProblem, t0: Array, horizon: Array, tolerance: Tolerance
) -> tuple[Array, Any, Saved, Tolerance]:
    """The first four fields of the checkpoint at t0."""
    none = jnp.int32(0)
    inputs = jax.tree.map(jnp.asarray, Inputs(problem, t0, horizon, horizon[None], tolerance, none))
    integrator, factor = (
        Integrator(settings, inputs),
        first_factor_of_run(tolerance.rtol, settings.check),
    )
    solution, control = to_save(integrator, initial_state(integrator, Accuracy(factor, none)))
    one = (solution, control._replace(first_h=jnp.zeros(())))
    both = jax.tree.map(lambda x: jnp.stack([x] * (1 + settings.check)), one)
    code = jnp.where(horizon > t0, none, jnp.int32(Status.INVALID_INPUT))
    saved = Saved(inputs.t0, *lax.stop_gradient((inputs.t1, code, factor)), none, *both)
    state = integrator.dynamics.state_map.state(integrator.dynamics.u0)
    return strongly_typed((inputs.t0, state, saved, inputs.tolerance))


def latest_time(origin: Any, horizon: Any) -> Any:
    """The horizon, with room for the rounding of a sum of many pieces."""
    return horizon + roundoff() ** 0.6 * (horizon - origin + abs(horizon))


def refusal_of_piece(inputs: Inputs) -> Array:
    saved = inputs.saved
    assert saved is not None
    causes = [saved.code != 0, inputs.t1 <= inputs.t0, inputs.t1 > latest_time(*saved[:2])]
    return jnp.select(causes, [saved.code, Status.BACK_IN_TIME, Status.PAST_HORIZON], 0)


def end_of_piece(
    inputs: Inputs, result: Result, solution: SavedSolution, rest: tuple[SavedControl, Array]
) -> tuple[Array, Any, Saved]:
    """The first three fields of the next checkpoint."""
    assert inputs.saved is not None
    problem, schedule, (control, factor) = inputs.problem, inputs.problem.schedule, rest
    t = jnp.where(result.code == 0, inputs.t1, inputs.t0)
    if any(then is None for _, then in schedule.time_events + schedule.state_events):
        t = jnp.where((result.code == 0) & (result.time < inputs.t1), result.time, t)
    times = jnp.concatenate([jnp.zeros(0), *(times for times, _ in schedule.time_events)])
    occurred = is_at(times, t) & (t == inputs.t1) | (times == t)
    lost = jnp.where(result.code == 0, 0, jnp.nan)
    if times.size:
        lost += no_derivative_if_moving(jnp.where(occurred, times - t, jnp.nan), inputs.throws, t)
    solution = solution._replace(u=solution.u + lost)
    state = StateMap(problem.field.layout, problem.terms.width).state(solution.u[-1])
    own = (result.code.astype(jnp.int32), factor, jnp.sum(occurred, dtype=jnp.int32))
    return strongly_typed((t, state, Saved(*inputs.saved[:2], *own, solution, control)))


@compiled
def with_state(saved: Saved, state: Any, layout: Layout, width: int) -> Saved:
    """Both solutions after a jump that takes the fine one to `state`, which a user may have set."""
    u = saved.solution.u
    jump = StateMap(layout, width).with_state(u[-1], state) - u[-1]
    return saved._replace(solution=saved.solution._replace(u=u + jump))
