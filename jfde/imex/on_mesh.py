"""One solve on one mesh: the choice of mesh, the compiled program, and values between nodes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.method import Options
from jfde.equations.result import Result, Status
from jfde.equations.solution import Solution, Times, Trajectory, earliest_output
from jfde.equations.state import Layout
from jfde.equations.system import TracedProblem
from jfde.imex.corrections import Corrections
from jfde.imex.diagnosis import Pulses, coarseness, find_pulses, or_lost_pulse, or_unresolved
from jfde.imex.integrate import Diagnosis, Setup, Task, integrate
from jfde.imex.march import starting_steps
from jfde.imex.mesh import Mesh, graded_mesh, positions_of
from jfde.imex.noise import nearest_step
from jfde.imex.window import AdamsMoulton
from jfde.linalg.solver import LARGE
from jfde.support.machine import check_memory, check_steps
from jfde.tracing.programs import compiled

_COPIES = 6  # of the solution that a solve holds at its peak, roughly
_WORKSPACE = 256  # numbers for each unknown, for the exponentials and a block of steps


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
            result, mesh, positions, ts, mesh.earliest if shift is None else 0.51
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
        if not self.options.engine.may_march and self.problem.has_large_sparse_matrix:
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
            and self.options.engine.may_march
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
