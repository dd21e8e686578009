"""The fixed-step algorithm from end to end, on flat vectors, and its derivative rule.

`_all_steps` is the usual way: the first steps, the uniform windows, and then the diagnosis. A large
system with few outputs streams instead. It is marched block by block, each block is diagnosed as it
passes, and only the nodes around the outputs are kept.

`Request.setup` chooses the mesh, and `solve_on_mesh` is the compiled program around all of this.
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

from jfde.equations.method import Options
from jfde.equations.result import Result, Status
from jfde.equations.solution import Solution, Times, Trajectory, earliest_output
from jfde.equations.state import Layout
from jfde.equations.system import System, TracedProblem, check_differentiable
from jfde.imex.corrections import Corrections
from jfde.imex.diagnosis import (
    Pulses,
    coarseness,
    diagnose,
    failure_among,
    find_pulses,
    first_failure,
    or_invalid,
    or_lost_pulse,
    or_unresolved,
)
from jfde.imex.engines import Effort, lay_out_windows, uniform_steps
from jfde.imex.instability import Failure, NodeValues
from jfde.imex.march import (
    Marching,
    block_rows,
    corrected_start,
    graded_start,
    next_block,
    starting_steps,
)
from jfde.imex.mesh import BLOCK, Mesh, graded_mesh, positions_of
from jfde.imex.noise import Driver, driven_march, nearest_step, too_stiff_or_rough
from jfde.imex.picard import Engine
from jfde.imex.window import AdamsMoulton, Grid
from jfde.linalg.solver import LARGE
from jfde.numerics.convolution import joined
from jfde.numerics.derivatives import Directions, contained, sealed, split_perturbed, unchanged
from jfde.support.machine import check_memory, check_steps
from jfde.support.progress import Monitor
from jfde.tracing.programs import compiled, traced_once
from jfde.tracing.transforms import select, standard_arithmetic

_FEW_INPUTS = 2  # whose Jacobian, found forwards, spares reverse mode the transposed engines
_FIRST_NOISY = 0.51  # steps; before that, `nearest_step` would read the noise at t0, which is zero
_COPIES = 6  # of the solution that a solve holds at its peak, roughly
_WORKSPACE = 256  # numbers for each unknown, for the exponentials and a block of steps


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
    """Reverse mode needs the values at all nodes, which take less room than every block's past."""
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
    layout = lay_out_windows(setup.engine, task.system, mesh.steps - done)
    system = task.system.dense() if layout.engine.iterates else task.system
    grid = Grid(system, mesh, setup.method, task.t0, task.t1, layout.length)
    start = (
        graded_start(grid, setup.monitor)
        if corrections is None
        else corrected_start(grid, corrections)
    )
    uniform = uniform_steps(grid, start, layout, setup.monitor)
    us = joined(task.system.u0[None], start.ys, uniform.ys)
    failure = diagnose(lax.stop_gradient(grid), lax.stop_gradient(us), layout, uniform)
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
    """The diagnosis sees each block as it passes."""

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


class MeshTrajectory(Trajectory):
    """The solution at every node of the mesh, the graded start included."""

    t0: Array
    t1: Array
    mesh: Mesh = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    values: Array  # (nodes, size of the state)
    known: Array  # the number of nodes before any failure
    pulses: Pulses | None
    shift: Array | None  # with noise, what `values` lack at each equal step

    @compiled
    def at(self, ts: Array) -> Any:
        """The state at times of any shape."""
        positions = positions_of(ts.ravel(), self.t0, self.t1, self.mesh)
        stencil = self.mesh.stencils(positions, self.known)
        flat = self.mesh.interpolate(stencil, self.values[stencil], positions, self.known)
        if self.shift is not None:
            flat += self.shift[nearest_step(positions)]
        return self.layout.unravel(flat.reshape(*ts.shape, flat.shape[-1]))


@compiled
def solve_on_mesh(
    problem: TracedProblem,
    times: Times,
    corrections: Corrections | None,
    setup: Setup,
    check_resolution: bool = False,
) -> Solution:
    """Solve without raising. `check_resolution` is for a mesh that the user had no say in."""
    system, mesh, (t0, t1, ts) = problem.system(), setup.mesh, times
    positions = None if ts is None else positions_of(ts, t0, t1, mesh)
    nodes = None
    if setup.streams:
        assert positions is not None
        nodes = jnp.append(mesh.stencils(positions, mesh.nodes), mesh.nodes - 1)
    us, diagnosis = integrate(setup, Task(system, t0, t1, corrections, nodes))
    values, failure = us[:, :: system.width], diagnosis.failure
    shift = None
    if system.noise is not None:  # pulses are then sought once for all paths
        us, values, shift = system.u0[None], values[: mesh.nodes], values[mesh.nodes :]
    if check_resolution:
        fixed = lax.stop_gradient(values)
        profile = diagnosis.profile or (coarseness(mesh, fixed, 0), jnp.max(abs(fixed), axis=1))
        failure = or_unresolved(failure, mesh, *profile)
    pulses = find_pulses(*lax.stop_gradient((system, t0, t1)), mesh.steps, lax.stop_gradient(us))
    if pulses is not None:
        failure = or_lost_pulse(failure, mesh, pulses.lost)
    # Added and not selected, so that the derivative of a lost value is lost too.
    is_known = (jnp.arange(mesh.nodes) if nodes is None else nodes) < failure.node
    values += jnp.where(is_known, 0, jnp.nan)[:, None]
    trajectory: Trajectory = MeshTrajectory(
        t0, t1, mesh, system.layout, values, failure.node, pulses, shift
    )
    result = Result(
        failure.code, t0 + (t1 - t0) * jnp.minimum(mesh.position(failure.node) / mesh.steps, 1)
    )
    if positions is None:
        ts = jnp.linspace(t0, t1, mesh.steps // mesh.stride + 1)
        rows = mesh.on_grid(values)
        ys = system.layout.unravel(rows if shift is None else rows + shift[:: mesh.stride])
    elif nodes is None:
        ys = trajectory.at(ts)
    else:
        stencils, rows = (x[:-1].reshape(len(ts), -1, *x.shape[1:]) for x in (nodes, values))
        ys = system.layout.unravel(mesh.interpolate(stencils, rows, positions, failure.node))
        trajectory = _Streamed(t0, t1, mesh, pulses, problem, setup)
    if positions is not None:
        result = _or_bad_output(
            result, mesh, positions, ts, mesh.earliest if shift is None else _FIRST_NOISY
        )
    return Solution(
        ts, ys, lax.stop_gradient(result), _stats(mesh, diagnosis), jnp.zeros(0), trajectory
    )


class _Streamed(Trajectory):
    """All it takes to solve again, for other times."""

    t0: Array
    t1: Array
    mesh: Mesh = eqx.field(static=True)
    pulses: Pulses | None
    problem: TracedProblem
    setup: Setup = eqx.field(static=True)

    def at(self, ts: Array) -> Any:
        ys = solve_on_mesh(self.problem, Times(self.t0, self.t1, ts.ravel()), None, self.setup).ys
        return jax.tree.map(lambda rows: rows.reshape(ts.shape + rows.shape[1:]), ys)


def _or_bad_output(
    result: Result, mesh: Mesh, positions: Array, ts: Array, earliest: float
) -> Result:
    """Fail if a traced output time lies where the mesh does not reach."""
    outside = ~((positions >= 0) & (positions <= mesh.steps))
    bad = outside | ((positions > 0) & (positions < earliest))
    code = jnp.where(jnp.any(outside), Status.INVALID_INPUT, Status.OUTPUT_TOO_EARLY)
    blamed = (result.code == 0) & jnp.any(bad)
    time = jnp.where(blamed, ts[jnp.argmax(bad)], result.time)
    return Result(jnp.where(blamed, code, result.code), time)


def _stats(mesh: Mesh, diagnosis: Diagnosis) -> dict[str, Array]:
    sweeps, marched = diagnosis.efforts
    counts = {
        "picard_iterations": jnp.max(sweeps),
        "marched_windows": jnp.sum(marched),
        "windows": len(marched),
        "steps": mesh.steps,
        "nodes": mesh.nodes,
    }
    return {name: jnp.asarray(count).astype(int) for name, count in counts.items()}


class Request(NamedTuple):
    """A solve whose number of steps is still open."""

    problem: TracedProblem
    times: Times
    method: AdamsMoulton
    options: Options

    def setup(self, steps: int, scale_start: bool = False) -> Setup:
        """The static choices for `steps` steps. `scale_start` is as for `graded_mesh`."""
        if not self.options.engine.accepts_march and self.problem.has_large_sparse_matrix:
            raise ValueError(
                "engine=Picard() would make a large sparse matrix dense. Leave engine out."
            )
        self._check_memory(steps)  # before a mesh is even laid out
        if self.problem.noise:  # a path must not depend on the times at which it is read
            mesh = graded_mesh(steps, shallow=True)
        elif self.options.corrections is None:
            mesh = graded_mesh(steps, earliest_output(self.times), scale_start)
        elif steps < (needed := starting_steps(self.options.corrections, self.method.p)):
            raise ValueError(f"steps must be at least {needed}, the number of correction terms.")
        else:
            mesh = Mesh(steps)
        self._check_memory(mesh.nodes)
        return Setup(
            mesh, self.method, self.options.engine, self.options.monitor, self._streams(mesh.nodes)
        )

    def _streams(self, nodes: int) -> bool:
        marches = (
            self.options.corrections is None
            and self.options.engine.accepts_march
            and not self.problem.noise
        )
        is_sampled = self.times.ts is not None and 8 * len(self.times.ts) < nodes
        return marches and is_sampled and self.problem.unknowns > LARGE

    def _check_memory(self, nodes: int) -> None:
        window = self.options.engine.picard.window or 0
        outputs = 0 if self.times.ts is None else len(self.times.ts)
        size = self.problem.unknowns * self.problem.field.layout.dtype.itemsize
        check_memory(
            _WORKSPACE * size,
            self.options.max_bytes,
            "So many unknowns",
            "Use fewer, or raise max_bytes.",
        )
        rows: float = _COPIES * max(nodes, window, outputs)
        if self._streams(nodes):
            rows = _WORKSPACE + 2 * _COPIES * outputs + _COPIES * nodes / self.problem.unknowns
        check_steps(rows * size, self.options.max_bytes)
