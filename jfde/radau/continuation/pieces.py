"""The two ends of a piece, in compiled code."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.result import Result, Status
from jfde.equations.solution import Tolerance
from jfde.equations.state import Layout
from jfde.equations.system import TracedProblem
from jfde.radau.discontinuities.saltation import no_slope
from jfde.radau.method import Settings
from jfde.radau.passes.pair import relaxed_strictness
from jfde.radau.scheme.dynamics import Dynamics, Inputs, StateMap, is_at
from jfde.radau.scheme.runs import Memory, Notes, Runs
from jfde.radau.stepping.initial import initial_state, left_by
from jfde.radau.stepping.state import PassChoice
from jfde.support.machine import roundoff, strongly_typed
from jfde.tracing.programs import compiled


@compiled
def first_runs(
    settings: Settings, problem: TracedProblem, t0: Array, horizon: Array, tolerance: Tolerance
) -> tuple[Array, Any, Runs, Tolerance]:
    """The time, the state and the runs at t0."""
    none = jnp.int32(0)
    task = jax.tree.map(jnp.asarray, Inputs(problem, t0, horizon, horizon[None], tolerance, none))
    dynamics, strictness = (
        Dynamics(settings, task),
        relaxed_strictness(tolerance.rtol, settings.check),
    )
    memory, notes = left_by(dynamics, initial_state(dynamics, PassChoice(strictness, none)))
    left = (memory, notes._replace(first_step=jnp.zeros(())))
    memory, notes = jax.tree.map(lambda x: jnp.stack([x] * (1 + settings.check)), left)
    code = jnp.where(horizon > t0, none, jnp.int32(Status.INVALID_INPUT))
    runs = Runs(task.t0, *lax.stop_gradient((task.t1, code, strictness)), none, memory, notes)
    return strongly_typed((task.t0, dynamics.state_map.state(dynamics.u0), runs, task.tolerance))


def latest(origin: Any, horizon: Any) -> Any:
    """The horizon, with room for the rounding of a sum of many pieces."""
    return horizon + roundoff() ** 0.6 * (horizon - origin + abs(horizon))


def refusal_of_piece(task: Inputs) -> Array:
    assert task.runs is not None
    causes = [task.runs.code != 0, task.t1 <= task.t0, task.t1 > latest(*task.runs[:2])]
    return jnp.select(causes, [task.runs.code, Status.BACK_IN_TIME, Status.PAST_HORIZON], 0)


def end_of_piece(
    task: Inputs, result: Result, memory: Memory, rest: tuple[Notes, Array]
) -> tuple[Array, Any, Runs]:
    """The time, the state and the runs that the next piece starts from."""
    assert task.runs is not None
    schedule, (notes, strictness) = task.problem.schedule, rest
    t = jnp.where(result.code == 0, task.t1, task.t0)
    if any(then is None for _, then in schedule.timed + schedule.watched):
        t = jnp.where((result.code == 0) & (result.time < task.t1), result.time, t)
    times = jnp.concatenate([jnp.zeros(0), *(times for times, _ in schedule.timed)])
    fired = is_at(times, t) & (t == task.t1) | (times == t)
    lost = jnp.where(result.code == 0, 0, jnp.nan)
    if times.size:
        lost += no_slope(jnp.where(fired, times - t, jnp.nan), task.throws, t)
    memory = memory._replace(u=memory.u + lost)
    state = StateMap(task.problem.field.layout, task.problem.terms.width).state(memory.u[-1])
    own = (result.code.astype(jnp.int32), strictness, jnp.sum(fired, dtype=jnp.int32))
    return strongly_typed(
        (t, state, Runs(task.runs.origin, task.runs.horizon, *own, memory, notes))
    )


@compiled
def with_state(runs: Runs, state: Any, layout: Layout, width: int) -> Runs:
    """Both runs after a jump that takes the strict one to `state`, which a user may have set."""
    state_map, u = StateMap(layout, width), runs.memory.u
    jump = state_map.with_state(u[-1], state) - u[-1]
    return runs._replace(memory=runs.memory._replace(u=u + jump))
