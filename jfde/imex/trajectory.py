"""A fixed-step solution between its nodes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jfde.equations.solution import Trajectory
from jfde.equations.state import Layout
from jfde.imex.safeguards.pulses import Pulses
from jfde.imex.scheme.mesh import Mesh
from jfde.support.precision import roundoff
from jfde.tracing.programs import compiled


class MeshTrajectory(Trajectory):
    """The solution at every node of the mesh, the graded start included."""

    t0: Array
    t1: Array
    mesh: Mesh = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    values: Array  # (nodes, size of the state)
    known: Array  # the number of nodes before any failure
    pulses: Pulses | None

    def positions(self, ts: Array) -> Array:
        """`ts` in uniform steps from t0. Times that miss an end by rounding count as that end."""
        positions = (ts - self.t0) / (self.t1 - self.t0) * self.mesh.steps
        slack = 4 * roundoff() * (abs(self.t0) + abs(self.t1))
        excess = positions - jnp.clip(positions, 0, self.mesh.steps)
        near = (ts >= self.t0 - slack) & (ts <= self.t1 + slack)
        return positions - jax.lax.stop_gradient(jnp.where(near, excess, 0))

    @compiled
    def at(self, ts: Array) -> Any:
        """The state at times of any shape."""
        flat = self.mesh.interpolate(self.values, self.positions(ts.ravel()), self.known)
        return self.layout.unravel(flat.reshape(*ts.shape, flat.shape[-1]))
