"""One solve on one mesh, as a single compiled program."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.result import Result, Status
from jfde.equations.solution import Solution, Trajectory
from jfde.equations.system import Snapshot
from jfde.equations.times import Times
from jfde.imex.integrate import Setup, Task, Verdict, integrate
from jfde.imex.safeguards.pulses import Pulses, find_pulses
from jfde.imex.safeguards.resolution import coarseness, or_lost_pulse, or_unresolved
from jfde.imex.scheme.corrections import Corrections
from jfde.imex.scheme.mesh import Mesh
from jfde.imex.trajectory import MeshTrajectory, positions_of
from jfde.tracing.programs import compiled


@compiled
def solve_on_mesh(
    problem: Snapshot,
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
    us, verdict = integrate(setup, Task(system, t0, t1, corrections, nodes))
    values, finding = us[:, :: system.width], verdict.finding
    shift = None
    if system.noise is not None:  # pulses are then sought once for all paths
        us, values, shift = system.u0[None], values[: mesh.nodes], values[mesh.nodes :]
    if check_resolution:
        fixed = lax.stop_gradient(values)
        profile = verdict.profile or (coarseness(mesh, fixed, 0), jnp.max(abs(fixed), axis=1))
        finding = or_unresolved(finding, mesh, *profile)
    pulses = find_pulses(*lax.stop_gradient((system, t0, t1)), mesh.steps, lax.stop_gradient(us))
    if pulses is not None:
        finding = or_lost_pulse(finding, mesh, pulses.lost)
    # Added and not selected, so that the derivative of a lost value is lost too.
    is_known = (jnp.arange(mesh.nodes) if nodes is None else nodes) < finding.node
    values += jnp.where(is_known, 0, jnp.nan)[:, None]
    trajectory: Trajectory = MeshTrajectory(
        t0, t1, mesh, system.layout, values, finding.node, pulses, shift
    )
    result = Result(
        finding.code, t0 + (t1 - t0) * jnp.minimum(mesh.position(finding.node) / mesh.steps, 1)
    )
    if positions is None:
        ts = jnp.linspace(t0, t1, mesh.steps // mesh.stride + 1)
        rows = mesh.on_grid(values)
        ys = system.layout.unravel(rows if shift is None else rows + shift[:: mesh.stride])
    elif nodes is None:
        ys = trajectory.at(ts)
    else:
        stencils, rows = (x[:-1].reshape(len(ts), -1, *x.shape[1:]) for x in (nodes, values))
        ys = system.layout.unravel(mesh.interpolate(stencils, rows, positions, finding.node))
        trajectory = _Streamed(t0, t1, mesh, pulses, problem, setup)
    if positions is not None:
        result = _or_bad_output(
            result, mesh, positions, ts, mesh.earliest if shift is None else 0.51
        )
    return Solution(
        ts, ys, lax.stop_gradient(result), _stats(mesh, verdict), jnp.zeros(0), trajectory
    )


class _Streamed(Trajectory):
    """All it takes to solve again, for other times."""

    t0: Array
    t1: Array
    mesh: Mesh = eqx.field(static=True)
    pulses: Pulses | None
    problem: Snapshot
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


def _stats(mesh: Mesh, verdict: Verdict) -> dict[str, Array]:
    sweeps, marched = verdict.efforts
    counts = {
        "picard_iterations": jnp.max(sweeps),
        "marched_windows": jnp.sum(marched),
        "windows": len(marched),
        "steps": mesh.steps,
        "nodes": mesh.nodes,
    }
    return {name: jnp.asarray(count).astype(int) for name, count in counts.items()}
