"""Failures of a mesh that is stable, but does not see the solution or the forcing."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jfde.equations.result import Status
from jfde.imex.safeguards.runaway import Finding, roughness
from jfde.imex.scheme.mesh import Mesh


def coarseness(mesh: Mesh, values: Array, first: Any) -> Array:
    """The roughness that shows a mesh to be too coarse."""
    return roughness(mesh, values, first, threshold=2e-3)


def or_unresolved(finding: Finding, mesh: Mesh, scores: Array, sizes: Array) -> Finding:
    """Fail if many uniform steps are rough: a few may be jumps in f, but more mean aliasing."""
    start = sum(mesh.levels)
    rough = scores[start:] > 1e-4 * jnp.max(sizes[start:])
    return _or(finding, jnp.mean(rough) > 0.1, Status.UNRESOLVED, start + jnp.argmax(rough))


def or_lost_pulse(finding: Finding, mesh: Mesh, position: Array) -> Finding:
    """`position` is infinite if no pulse is lost."""
    node = mesh.node_before(jnp.minimum(position, mesh.steps)) + 1
    return _or(finding, jnp.isfinite(position), Status.MISSED_PULSE, node)


def _or(finding: Finding, holds: Array, status: Status, node: Array) -> Finding:
    fails = (finding.code == 0) & holds
    return Finding(jnp.where(fails, status, finding.code), jnp.where(fails, node, finding.node))
