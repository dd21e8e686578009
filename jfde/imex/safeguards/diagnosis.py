"""Deciding whether a solve is to be believed, and if not, from where and why."""

import jax
import jax.numpy as jnp
from jax import Array

from jfde.equations.result import Status
from jfde.imex.engines.options import Auto, Picard
from jfde.imex.engines.uniform import Plan, Uniform
from jfde.imex.safeguards.runaway import Finding, first_runaway
from jfde.imex.scheme.grid import Grid


def diagnose(grid: Grid, us: Array, plan: Plan, uniform: Uniform) -> Finding:
    """The earliest failure among the values `us` at all nodes; on success, the node count."""
    finding = _earlier(first_runaway(grid, us), _first_non_finite(grid, us))
    if isinstance(plan.engine, Picard) and not isinstance(plan.engine, Auto):
        finding = _with_picard_failure(finding, plan, uniform, len(us) - len(uniform.ys))
    system = grid.system
    valid = system.valid & (grid.span > 0) & jnp.isfinite(grid.span)
    valid &= jnp.all(jnp.isfinite(system.u0)) & jnp.all(jnp.isfinite(system.lam))
    code = jnp.where(valid, finding.code, Status.INVALID_INPUT)
    return Finding(code, jnp.where(code == 0, len(us), jnp.where(valid, finding.node, 0)))


def _earlier(first: Finding, second: Finding) -> Finding:
    use_first = (first.code != 0) & ((second.code == 0) | (first.node <= second.node))
    return Finding(*(jnp.where(use_first, a, b) for a, b in zip(first, second, strict=True)))


def _first_non_finite(grid: Grid, us: Array) -> Finding:
    """Engines leave NaN where they fail; the last good value tells why."""
    node = jnp.argmin(jnp.append(jnp.all(jnp.isfinite(us), axis=1), False))
    last = us[node - 1]
    times = grid.time(grid.mesh.position(node + jnp.arange(-1, 1)))
    f_is_finite = jnp.all(jnp.isfinite(jax.vmap(lambda t: grid.system.f(t, last))(times)))
    huge = jnp.max(abs(last)) > jnp.finfo(last.dtype).max ** 0.1
    is_newton = grid.scheme.method.implicit_in_f | ((node == 1) & (not grid.mesh.levels))
    code = jnp.select(
        [node == len(us), huge, ~f_is_finite, is_newton],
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
