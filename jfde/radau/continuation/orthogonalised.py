"""Following perturbations along a run, and orthogonalising each together with its memory."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Result
from jfde.linalg.matrices import irregular
from jfde.radau.continuation.pieces import end_of_piece
from jfde.radau.method import Settings
from jfde.radau.scheme.constraints import checked_start
from jfde.radau.scheme.dynamics import Dynamics, Inputs
from jfde.radau.scheme.runs import Memory, Runs
from jfde.radau.sensitivity.rules import in_directions, moving_stops
from jfde.support.machine import roundoff
from jfde.tracing.programs import compiled


class _Following(NamedTuple):
    t: Array
    runs: Runs
    tangents: Memory  # with a first axis for the perturbations
    growth: Array  # the logarithm of that of each, so far
    length: Array  # of the next piece
    result: Result


@compiled
def growth_of_perturbations(
    settings: Settings, task: Inputs, times: Array, count: int
) -> tuple[Array, Result]:
    """The logarithm of the growth of each of `count` perturbations, up to each of `times`."""
    task = jax.tree.map(jnp.asarray, task)
    assert task.runs is not None
    settings = dataclasses.replace(settings, differentiated=True)
    dynamics = Dynamics(settings, task)
    settings = moving_stops(settings, task, bool(dynamics.watched or dynamics.branches.size))

    def until(old: _Following, end: Array) -> tuple[_Following, Array]:
        def goes_on(state: _Following) -> Array:
            return (state.t < end) & (state.result.code == 0)

        new = lax.while_loop(goes_on, lambda state: _piece(settings, task, state, end), old)
        return new, jnp.where(new.result.code == 0, new.growth, jnp.nan)

    code = 0 if dynamics.mass is None else checked_start(dynamics)[0]
    result = Result(jnp.asarray(code, int), task.t0, adaptive=True)
    tangents, length = _seeds(dynamics, task.runs.memory, count), (task.t1 - task.t0) / 2**16
    first = _Following(task.t0, task.runs, tangents, jnp.zeros(count), length, result)
    end, growth = lax.scan(until, first, times)
    return growth, end.result


def _seeds(dynamics: Dynamics, memory: Memory, count: int) -> Memory:
    """Jumps in the user's components, with no past."""
    zeros = jax.tree.map(lambda x: jnp.zeros((count, *x.shape)), memory)
    state_map = dynamics.state_map
    is_head = np.arange(len(dynamics.u0)) // state_map.parts % state_map.width == 0
    return _orthogonalised(zeros._replace(u=jnp.asarray(irregular(zeros.u.shape) * is_head)))[0]


def _piece(settings: Settings, task: Inputs, old: _Following, end: Array) -> _Following:
    """Its length keeps the perturbations from growing apart by more than rounding allows."""
    t1 = jnp.where(old.t + 1.5 * old.length >= end, end, old.t + old.length)
    task = task._replace(t0=old.t, t1=t1, ts=t1[None], runs=old.runs)
    changes: Any = jax.tree.map(lambda _: None, task)
    changes = changes._replace(runs=changes.runs._replace(memory=old.tangents))
    (_, (ends, memory)), (_, (_, tangents)), found = in_directions(settings, task, changes)
    result = Result(found.code.astype(int), ends[-1], adaptive=True)
    t, _, runs = end_of_piece(task, result, memory, found.for_next_piece)
    tangents, growth = _orthogonalised(_still_read(Dynamics(settings, task), runs, tangents))
    most = -np.log(roundoff()) / 8
    length = jnp.minimum(4 * old.length, (t - old.t) * most / jnp.max(abs(growth)))
    length = jnp.maximum(length, jnp.maximum(old.length / 4, (end - runs.origin) * 1e-7))
    return _Following(t, runs, tangents, old.growth + growth, length, result)


def _still_read(dynamics: Dynamics, runs: Runs, tangents: Memory) -> Memory:
    """What the equation no longer reads would be scaled up until it overflowed."""
    has_memory = dynamics.orders(dynamics.t1[None])[0] < 1 if dynamics.order is None else True
    amplitudes = jnp.where(jnp.reshape(has_memory, (-1, 1)), tangents.amplitudes, 0)
    values, times = tangents.step_values, runs.notes.step_times
    if values is not None and times is not None:
        is_read = times[..., 0] + times[..., 3] >= dynamics.t1 - 1.01 * jnp.max(dynamics.delays)
        values = jnp.where(is_read[..., None, None], values, 0)
    return Memory(tangents.u, amplitudes, values)


def _orthogonalised(tangents: Memory) -> tuple[Memory, Array]:
    """Gram-Schmidt on the present values, and the logarithms of the lengths that it divides by."""
    count = len(tangents.u)

    def one(k: Array, state: tuple[Memory, Array]) -> tuple[Memory, Array]:
        rows, logs = state
        overlaps = jnp.where(np.arange(count) < k, rows.u[:, 0] @ rows.u[k, 0], 0)
        own = jax.tree.map(lambda x: x[k] - jnp.tensordot(overlaps, x, 1), rows)
        length = jnp.maximum(jnp.linalg.norm(own.u), jnp.finfo(logs.dtype).tiny ** 0.5)
        rows = jax.tree.map(lambda x, row: x.at[k].set(row / length), rows, own)
        return rows, logs.at[k].set(jnp.log(length))

    return lax.fori_loop(0, count, one, (tangents, jnp.zeros(count)))
