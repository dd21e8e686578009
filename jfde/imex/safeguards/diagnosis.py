"""Deciding whether a solve is to be believed, and if not, from where and why."""

import jax
import jax.numpy as jnp
from jax import Array

from jfde.equations.result import Status
from jfde.imex.engines.options import Auto, Picard
from jfde.imex.engines.uniform import Plan, Uniform
from jfde.imex.safeguards.leaps import first_leaping_step
from jfde.imex.safeguards.runaway import Finding, Run, first_runaway
from jfde.imex.scheme.grid import Grid
from jfde.linalg.matrices import Blocks
from jfde.linalg.pencil import Pencil
from jfde.linalg.vectors import irregular
from jfde.support.precision import roundoff


def diagnose(grid: Grid, us: Array, plan: Plan, uniform: Uniform) -> Finding:
    """The earliest failure among the values `us` at all nodes; on success, the node count."""
    finding = failure_among(grid, us)
    if isinstance(plan.engine, Picard) and not isinstance(plan.engine, Auto):
        finding = _with_picard_failure(finding, plan, uniform, len(us) - len(uniform.ys))
    return or_invalid(grid, finding)


def failure_among(grid: Grid, us: Array) -> Finding:
    """Noise makes every node rough, so it has a test of its own in place of the probe."""
    run = Run(us, 0, jnp.max(abs(us), axis=1))
    if grid.system.noise is not None:
        return _first_non_finite(grid, run)
    return first_failure(grid, run, jnp.zeros(()), jnp.array(True))[0]


def first_failure(grid: Grid, run: Run, bar: Array, wanted: Array) -> tuple[Finding, Array]:
    """The arguments are those of `first_runaway`."""
    runaway, bar = first_runaway(grid, run, bar, wanted)
    finding = _earlier(runaway, first_leaping_step(grid, run))
    return _earlier(finding, _first_non_finite(grid, run)), bar


def or_invalid(grid: Grid, finding: Finding) -> Finding:
    system = grid.system
    valid = system.valid & system.is_finite & (grid.span > 0) & jnp.isfinite(grid.span)
    refusal = jnp.where(valid, _is_singular(grid) * Status.SINGULAR_MASS, Status.INVALID_INPUT)
    code = jnp.where(refusal == 0, finding.code, refusal)
    return Finding(code, jnp.where(code == 0, grid.mesh.nodes, finding.node * (refusal == 0)))


def _is_singular(grid: Grid) -> Array:
    mass, u0 = grid.system.mass, grid.system.u0
    if mass is None:
        return jnp.array(False)
    pencil = Pencil(jnp.ones(1), jnp.zeros(1), Blocks.diagonal(jnp.zeros(1)), mass, len(u0))
    x = jnp.asarray(irregular(u0.shape), u0.dtype)
    return ~(jnp.max(abs(pencil.solve(pencil.factor(), mass(x)) - x)) < roundoff() ** 0.25)


def _earlier(first: Finding, second: Finding) -> Finding:
    use_first = (first.code != 0) & ((second.code == 0) | (first.node <= second.node))
    return Finding(*(jnp.where(use_first, a, b) for a, b in zip(first, second, strict=True)))


def _first_non_finite(grid: Grid, run: Run) -> Finding:
    """Engines leave NaN where they fail; the last good value tells why."""
    row = jnp.argmin(jnp.append(jnp.all(jnp.isfinite(run.us), axis=1), False))
    node, last = run.first + row, run.us[row - 1]
    times = grid.time(grid.mesh.position(node + jnp.arange(-1, 1)))
    f_is_finite = jnp.all(jnp.isfinite(jax.vmap(lambda t: grid.system.f(t, last))(times)))
    huge = jnp.max(abs(last)) > jnp.finfo(last.dtype).max ** 0.1
    is_newton = grid.scheme.method.implicit_in_f | ((node == 1) & (not grid.mesh.levels))
    code = jnp.select(
        [row == len(run.us), huge, ~f_is_finite, is_newton],
        [Status.SUCCESS, Status.BLOW_UP, Status.F_NOT_FINITE, Status.NEWTON_FAILED],
        Status.BLOW_UP,
    )
    return Finding(code, node)


def _with_picard_failure(finding: Finding, plan: Plan, uniform: Uniform, offset: int) -> Finding:
    """Blame Picard for the first window that it left to the march, unless the march failed too."""
    failed = uniform.efforts.marched > 0
    node = offset + plan.length * jnp.argmax(failed)
    blamed = jnp.any(failed) & ((finding.code == 0) | (finding.node > node + plan.length))
    code = jnp.where(uniform.wraps_around, Status.WRAP_AROUND, Status.PICARD_FAILED)
    return Finding(jnp.where(blamed, code, finding.code), jnp.where(blamed, node, finding.node))
