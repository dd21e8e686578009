"""A fixed-step solution between its nodes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jfde.equations.solution import Trajectory
from jfde.equations.state import Layout
from jfde.imex.noise.shift import nearest_step
from jfde.imex.safeguards.pulses import Pulses
from jfde.imex.scheme.mesh import Mesh
from jfde.support.precision import roundoff
from jfde.tracing.programs import compiled


def positions_of(ts: Array, t0: Array, t1: Array, mesh: Mesh) -> Array:
    """`ts` in uniform steps from t0. Times that miss an end by rounding count as that end."""
    positions = (ts - t0) / (t1 - t0) * mesh.steps
    slack = 4 * roundoff() * (abs(t0) + abs(t1))
    excess = positions - jnp.clip(positions, 0, mesh.steps)
    near = (ts >= t0 - slack) & (ts <= t1 + slack)
    return positions - jax.lax.stop_gradient(jnp.where(near, excess, 0))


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
