"""The fixed-step algorithm from end to end, on flat vectors, and its derivative rule.

`_all_steps` is the usual way: the first steps, the uniform windows, and then the diagnosis. A large
system with few outputs streams instead. It is marched block by block, each block is diagnosed as it
passes, and only the nodes around the outputs are kept.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.system import System, check_differentiable
from jfde.imex.corrections import Corrections
from jfde.imex.diagnosis import coarseness, diagnose, failure_among, first_failure, or_invalid
from jfde.imex.engines import Effort, plan_windows, uniform_steps
from jfde.imex.history import joined
from jfde.imex.instability import Failure, NodeValues
from jfde.imex.march import (
    Marching,
    block_rows,
    corrected_start,
    graded_start,
    next_block,
    starting_steps,
)
from jfde.imex.mesh import BLOCK, Mesh
from jfde.imex.noise import Driver, driven_march, too_stiff_or_rough
from jfde.imex.picard import Engine
from jfde.imex.window import AdamsMoulton, Grid
from jfde.numerics.derivatives import Directions, contained, sealed, split_perturbed, unchanged
from jfde.support.progress import Monitor
from jfde.tracing.programs import traced_once
from jfde.tracing.transforms import select, standard_arithmetic

_FEW_INPUTS = 2  # whose Jacobian, found forwards, spares reverse mode the transposed engines


@dataclasses.dataclass(frozen=True)
class Setup:
    """The static choices of a solve."""

    mesh: Mesh
    method: AdamsMoulton
    engine: Engine
    monitor: Monitor
    streams: bool = False  # whether only the nodes around the outputs are kept


class Task(NamedTuple):
    """Its traced inputs. `corrections` is None on a graded mesh."""

    system: System
    t0: Array
    t1: Array
    corrections: Corrections | None
    nodes: Array | None = None  # that are wanted, if the solve streams


class Diagnosis(NamedTuple):
    failure: Failure
    efforts: Effort
    profile: Any = None  # of a solve that streams: the coarseness and the size at every node


def _steps(setup: Setup, task: Task) -> tuple[Array, Diagnosis]:
    """The values at the nodes, and how far they can be trusted."""
    if task.system.noise is not None:
        return _noisy_steps(setup, task)
    if not setup.streams:
        return _all_steps(setup, task)
    grid = Grid(task.system, setup.mesh, setup.method, task.t0, task.t1, BLOCK)
    assert task.nodes is not None
    us, failure, profile = streamed(grid, task.nodes, setup.monitor)
    return us, Diagnosis(failure, Effort(jnp.zeros(1), jnp.ones(1)), profile)


def _for_reverse_mode(setup: Setup, task: Task) -> tuple[Array, Diagnosis]:
    """It needs the values at all nodes, which take less room than the past of every block."""
    if not setup.streams:
        return _steps(setup, task)
    us, diagnosis = _all_steps(setup, task)
    values, one = lax.stop_gradient(us), Effort(jnp.zeros(1), jnp.ones(1))
    profile = coarseness(setup.mesh, values[:, :: task.system.width], 0), abs(values).max(axis=1)
    return us[task.nodes], Diagnosis(diagnosis.failure, one, profile)


def _noisy_steps(setup: Setup, task: Task) -> tuple[Array, Diagnosis]:
    """The rows of v at the nodes are followed by those of Z at the equal steps."""
    mesh, driver = setup.mesh, Driver(task.system, task.t0, task.t1, setup.mesh.steps)
    if driver.noise.is_additive:
        shift = driver.convolved()
        vs, diagnosis = _all_steps(setup, task._replace(system=driver.system_for(shift)))
    else:
        grid = Grid(task.system, mesh, setup.method, task.t0, task.t1, BLOCK)
        vs, shift = driven_march(grid, driver, setup.monitor)
        grid = lax.stop_gradient(eqx.tree_at(lambda g: g.system, grid, driver.system_for(shift)))
        failure = or_invalid(grid, failure_among(grid, lax.stop_gradient(vs)))
        diagnosis = Diagnosis(failure, Effort(jnp.zeros(1), jnp.ones(1)))
    shift = shift.sum(axis=1)
    of_noise = too_stiff_or_rough(
        setup.method, mesh, *lax.stop_gradient((driver, mesh.on_steps(vs) + shift))
    )
    noise_fails = (of_noise.code != 0) & (diagnosis.failure.node > 0)
    return joined(vs, shift), diagnosis._replace(
        failure=select(noise_fails, of_noise, diagnosis.failure)
    )


def _all_steps(setup: Setup, task: Task) -> tuple[Array, Diagnosis]:
    mesh, corrections = setup.mesh, task.corrections
    done = mesh.handover if corrections is None else starting_steps(corrections, setup.method.p)
    plan = plan_windows(setup.engine, task.system, mesh.steps - done)
    system = task.system.dense() if plan.engine.iterates else task.system
    grid = Grid(system, mesh, setup.method, task.t0, task.t1, plan.length)
    start = (
        graded_start(grid, setup.monitor)
        if corrections is None
        else corrected_start(grid, corrections)
    )
    uniform = uniform_steps(grid, start, plan, setup.monitor)
    us = joined(task.system.u0[None], start.ys, uniform.ys)
    failure = diagnose(lax.stop_gradient(grid), lax.stop_gradient(us), plan, uniform)
    return us, Diagnosis(failure, uniform.efforts)


def integrate(setup: Setup, task: Task) -> tuple[Array, Diagnosis]:
    steps, _ = traced_once(functools.partial(_steps, setup), task)  # for the rule too
    ruled = jax.custom_jvp(steps)
    ruled.defjvp(functools.partial(_integrate_jvp, setup, steps), symbolic_zeros=True)
    return ruled(task)


@standard_arithmetic()
def _integrate_jvp(
    setup: Setup, steps: Any, primals: tuple[Task], tangents: tuple[Task]
) -> tuple[Any, Any]:
    task, directions = primals[0], Directions(primals[0], tangents[0])
    check_differentiable(task)
    inputs, changes, complete = split_perturbed(task, tangents[0])
    if directions.count <= _FEW_INPUTS:
        (us, diagnosis), columns = sealed(functools.partial(directions.push, steps, axis=None))(
            task
        )
        linear: Any = functools.partial(directions.combine, task, columns)
    else:
        us, linear, diagnosis = jax.linearize(
            lambda x: _for_reverse_mode(setup, complete(x)), inputs, has_aux=True
        )
    tangent = contained(diagnosis.failure.code != 0, linear, changes)
    return (us, diagnosis), (tangent, unchanged(diagnosis))


class _Watch(NamedTuple):
    """The safeguards see each block as it passes."""

    failure: Failure
    bar: Array
    recent: Array  # the three values before the block
    sizes: Array  # at every node


def streamed(grid: Grid, nodes: Array, monitor: Monitor) -> tuple[Array, Failure, Any]:
    """The values at these nodes, how far they can be trusted, and the `coarseness` and the size at
    every node."""
    mesh, u0 = grid.mesh, grid.system.u0
    count, fixed = math.ceil((mesh.nodes - 1) / mesh.block), lax.stop_gradient(grid)

    def advance(carry: tuple[Marching, Array, _Watch], row: tuple[Any, ...]) -> tuple[Any, Array]:
        marching, kept, watch = carry
        monitor.poll_and_report(row[0], count, mesh.block)
        marching, ys = next_block(grid, marching, row[1:])
        own = nodes - (row[0] * mesh.block + 1)
        kept = jnp.where(((own >= 0) & (own < mesh.block))[:, None], ys[own % mesh.block], kept)
        watch, rough = _watched(fixed, watch, row[0] * mesh.block, lax.stop_gradient(ys))
        return (marching, kept, watch), rough

    first = fixed.system.u0
    sizes = jnp.zeros(count * mesh.block + 1).at[0].set(jnp.max(abs(first)))
    watch = _Watch(Failure.none(), jnp.zeros(()), jnp.tile(first, (3, 1)), sizes)
    start = (Marching.start(grid), jnp.tile(u0, (len(nodes), 1)), watch)
    (_, kept, watch), rough = lax.scan(advance, start, (np.arange(count), *block_rows(mesh, count)))
    profile = (jnp.append(0, rough)[: mesh.nodes], watch.sizes[: mesh.nodes])
    return kept, or_invalid(fixed, watch.failure), profile


def _watched(grid: Grid, old: _Watch, done: Array, ys: Array) -> tuple[_Watch, Array]:
    sizes = lax.dynamic_update_slice_in_dim(old.sizes, jnp.max(abs(ys), axis=1), done + 1, 0)
    run = NodeValues(jnp.concatenate([old.recent, ys]), done - 2, sizes)
    failure, bar = first_failure(grid, run, old.bar, old.failure.code == 0)
    is_first = (old.failure.code == 0) & (failure.code != 0) & (failure.node < grid.mesh.nodes)
    rough = coarseness(grid.mesh, run.us[:, :: grid.system.width], run.first)[3:]
    return _Watch(select(is_first, failure, old.failure), bar, run.us[-3:], sizes), rough
