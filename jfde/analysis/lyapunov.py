"""Lyapunov exponents, from perturbations that keep their memory.

This is the method of Benettin, Galgani, Giorgilli and Strelcyn (Meccanica 15 (1980), 9). Tangents
are carried along the solution and orthogonalised after each short piece, and the exponents are the
mean logarithms of the lengths that this divides by. Here each tangent's memory is changed by the
same combination as its present value, so that it stays a solution of the linearised equation.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.method import MAX_STEPS, Options
from jfde.equations.result import Result, raise_on_failure
from jfde.equations.solution import Times
from jfde.equations.state import is_plainly_singular
from jfde.equations.system import Equation, TracedProblem, check_differentiable, check_equation
from jfde.linalg.matrices import irregular
from jfde.radau.checkpoint import end_of_piece
from jfde.radau.constraints import checked_start
from jfde.radau.derivatives import in_directions, with_moving_breakpoints
from jfde.radau.discretisation import Settings
from jfde.radau.dynamics import Dynamics, Inputs, Saved, SavedSolution
from jfde.radau.solver import Radau
from jfde.solving.choice import prepared
from jfde.solving.continuation import start
from jfde.support import drawing, inputs
from jfde.support.machine import roundoff
from jfde.support.progress import Monitor, interruptible
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_traced

_TIMES, _BLOCKS = 256, 16
_MOST_BY_DEFAULT = 32  # exponents


class _Following(NamedTuple):
    t: Array
    saved: Saved
    tangents: SavedSolution  # with a first axis for the perturbations
    growth: Array  # the logarithm of that of each, so far
    length: Array  # of the next piece
    result: Result


@compiled
def _growth_of_perturbations(
    settings: Settings, task: Inputs, times: Array, count: int
) -> tuple[Array, Result]:
    """The logarithm of the growth of each of `count` perturbations, up to each of `times`."""
    task = jax.tree.map(jnp.asarray, task)
    assert task.saved is not None
    settings = dataclasses.replace(settings, differentiated=True)
    dynamics = Dynamics(settings, task)
    settings = with_moving_breakpoints(
        settings,
        task,
        bool(task.problem.schedule.state_events or dynamics.roughness.state_switches.size),
    )

    def until(old: _Following, end: Array) -> tuple[_Following, Array]:
        def goes_on(state: _Following) -> Array:
            return (state.t < end) & (state.result.code == 0)

        new = lax.while_loop(goes_on, lambda state: _piece(settings, task, state, end), old)
        return new, jnp.where(new.result.code == 0, new.growth, jnp.nan)

    code = 0 if dynamics.mass is None else checked_start(dynamics)[0]
    result = Result(jnp.asarray(code, int), task.t0, adaptive=True)
    tangents, length = _seeds(dynamics, task.saved.solution, count), (task.t1 - task.t0) / 2**16
    first = _Following(task.t0, task.saved, tangents, jnp.zeros(count), length, result)
    end, growth = lax.scan(until, first, times)
    return growth, end.result


def _seeds(dynamics: Dynamics, memory: SavedSolution, count: int) -> SavedSolution:
    """Jumps in the user's components, with no past."""
    zeros = jax.tree.map(lambda x: jnp.zeros((count, *x.shape)), memory)
    state_map = dynamics.state_map
    is_component = np.arange(len(dynamics.u0)) // state_map.parts % state_map.width == 0
    return _orthogonalised(zeros._replace(u=jnp.asarray(irregular(zeros.u.shape) * is_component)))[
        0
    ]


def _piece(settings: Settings, task: Inputs, old: _Following, end: Array) -> _Following:
    """Its length keeps the perturbations from growing apart by more than rounding allows."""
    t1 = jnp.where(old.t + 1.5 * old.length >= end, end, old.t + old.length)
    task = task._replace(t0=old.t, t1=t1, ts=t1[None], saved=old.saved)
    changes: Any = jax.tree.map(lambda _: None, task)
    changes = changes._replace(saved=changes.saved._replace(solution=old.tangents))
    (_, (ends, memory)), (_, (_, tangents)), found = in_directions(settings, task, changes)
    result = Result(found.code.astype(int), ends[-1], adaptive=True)
    t, _, saved = end_of_piece(task, result, memory, found.for_next_piece)
    tangents, growth = _orthogonalised(_still_read(Dynamics(settings, task), saved, tangents))
    most = -np.log(roundoff()) / 8
    length = jnp.minimum(4 * old.length, (t - old.t) * most / jnp.max(abs(growth)))
    length = jnp.maximum(length, jnp.maximum(old.length / 4, (end - saved.origin) * 1e-7))
    return _Following(t, saved, tangents, old.growth + growth, length, result)


def _still_read(dynamics: Dynamics, saved: Saved, tangents: SavedSolution) -> SavedSolution:
    """What the equation no longer reads would be scaled up until it overflowed."""
    auxiliary = jnp.where(jnp.reshape(dynamics.memory.has_memory, (-1, 1)), tangents.auxiliary, 0)
    values, times = tangents.step_values, saved.control.step_times
    if values is not None and times is not None:
        is_read = (
            times[..., 0] + times[..., 3]
            >= dynamics.interval.t1 - 1.01 * dynamics.interval.longest_delay
        )
        values = jnp.where(is_read[..., None, None], values, 0)
    return SavedSolution(tangents.u, auxiliary, values)


def _orthogonalised(tangents: SavedSolution) -> tuple[SavedSolution, Array]:
    """Gram-Schmidt on the present values, and the logarithms of the lengths that it divides by."""
    count = len(tangents.u)

    def one(k: Array, state: tuple[SavedSolution, Array]) -> tuple[SavedSolution, Array]:
        rows, logs = state
        overlaps = jnp.where(np.arange(count) < k, rows.u[:, 0] @ rows.u[k, 0], 0)
        own = jax.tree.map(lambda x: x[k] - jnp.tensordot(overlaps, x, 1), rows)
        length = jnp.maximum(jnp.linalg.norm(own.u), jnp.finfo(logs.dtype).tiny ** 0.5)
        rows = jax.tree.map(lambda x, row: x.at[k].set(row / length), rows, own)
        return rows, logs.at[k].set(jnp.log(length))

    return lax.fori_loop(0, count, one, (tangents, jnp.zeros(count)))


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
    options = Options(monitor=Monitor(work=snapshot.work * count), resume=point)
    times = Times(point.t, t1, t1[None])
    plan = method.plan(snapshot, times, options)
    task = Inputs(snapshot, *times, point._tolerance, jnp.int32(MAX_STEPS), plan.saved(snapshot))
    ts = jnp.linspace(transient, t1, _TIMES + 1)
    with interruptible():
        task, ts = _no_derivative((task, ts))
        growth, result = _growth_of_perturbations(plan.settings, task, ts, count)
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
