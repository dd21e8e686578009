"""One solve on one mesh, as a single compiled program."""

import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.result import Result, Status
from jfde.equations.solution import Solution
from jfde.equations.system import Snapshot
from jfde.equations.times import Times
from jfde.imex.integrate import Setup, Task, Verdict, integrate
from jfde.imex.safeguards.pulses import find_pulses
from jfde.imex.safeguards.resolution import or_lost_pulse, or_unresolved
from jfde.imex.scheme.corrections import Corrections
from jfde.imex.scheme.mesh import Mesh
from jfde.imex.trajectory import MeshTrajectory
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
    system, mesh = problem.system(), setup.mesh
    us, verdict = integrate(setup, Task(system, times.t0, times.t1, corrections))
    values, finding = us[:, :: system.width], verdict.finding
    if check_resolution:
        finding = or_unresolved(finding, mesh, lax.stop_gradient(values))
    pulses = find_pulses(
        *lax.stop_gradient((system, times.t0, times.t1)), mesh.steps, lax.stop_gradient(us)
    )
    if pulses is not None:
        finding = or_lost_pulse(finding, mesh, pulses.lost)
    # Added and not selected, so that the derivative of a lost value is lost too.
    values += jnp.where(jnp.arange(mesh.nodes) < finding.node, 0, jnp.nan)[:, None]
    trajectory = MeshTrajectory(
        times.t0, times.t1, mesh, system.layout, values, finding.node, pulses
    )
    reached = jnp.minimum(mesh.position(finding.node) / mesh.steps, 1)
    result = Result(finding.code, times.t0 + (times.t1 - times.t0) * reached)
    if times.ts is None:
        ts = jnp.linspace(times.t0, times.t1, mesh.steps // mesh.stride + 1)
        ys = system.layout.unravel(mesh.on_grid(values))
    else:
        ts, ys = times.ts, trajectory.at(times.ts)
        result = _or_bad_output(result, trajectory, ts)
    return Solution(
        ts, ys, lax.stop_gradient(result), _stats(mesh, verdict), jnp.zeros(0), trajectory
    )


def _or_bad_output(result: Result, trajectory: MeshTrajectory, ts: Array) -> Result:
    """Fail if a traced output time lies where the mesh does not reach."""
    positions, mesh = trajectory.positions(ts), trajectory.mesh
    outside = ~((positions >= 0) & (positions <= mesh.steps))
    bad = outside | ((positions > 0) & (positions < mesh.earliest))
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
