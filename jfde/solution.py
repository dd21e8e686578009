"""What a solve returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde import inputs
from jfde.equations.state import Layout
from jfde.precision import roundoff, standard_arithmetic
from jfde.result import Result, Status
from jfde.scheme.mesh import Mesh


class Trajectory(eqx.Module):
    """The solution at every node of the mesh, the graded start included."""

    mesh: Mesh = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    t0: Array
    t1: Array
    values: Array  # (nodes, size of the state)
    known: Array  # the number of nodes before any failure

    def positions(self, ts: Array) -> Array:
        """`ts` in uniform steps from t0. Times that miss an end by rounding count as that end."""
        positions = (ts - self.t0) / (self.t1 - self.t0) * self.mesh.steps
        slack = 4 * roundoff() * (abs(self.t0) + abs(self.t1))
        excess = positions - jnp.clip(positions, 0, self.mesh.steps)
        near = (ts >= self.t0 - slack) & (ts <= self.t1 + slack)
        return positions - jax.lax.stop_gradient(jnp.where(near, excess, 0))

    @eqx.filter_jit
    @standard_arithmetic()
    def at(self, ts: Array) -> Any:
        """The state at times of any shape."""
        flat = self.mesh.interpolate(self.values, self.positions(ts.ravel()), self.known)
        return self.layout.unravel(flat.reshape(*ts.shape, flat.shape[-1]))


class Solution(eqx.Module):
    """The result of `solve`.

    Attributes:
        ts: the output times.
        ys: the state at those times, with time as the first axis of every leaf. After a failure
            it holds the values before that time, and NaN from then on.
        result: how the solve ended. It equals a `Status`, and prints as cause and remedy.
        stats: `picard_iterations`, the most sweeps that a window took; `marched_windows` out of
            `windows`; the uniform `steps`; all `nodes`; and with a tolerance, `error_estimate`.
    """

    ts: Array
    ys: Any
    result: Result
    stats: dict[str, Array]
    _trajectory: Trajectory = eqx.field(repr=False)

    @property
    def success(self) -> Array:
        """Whether the solve succeeded, as a boolean array."""
        return self.result == Status.SUCCESS

    def evaluate(self, t: Any) -> Any:
        """The state at a time, or an array of times, between t0 and t1.

        It is a cubic through the nearest nodes of the solver's own mesh. A traced time outside
        the interval gives NaN.
        """
        ts = inputs.real_array("t", t)
        evaluate = Trajectory.at
        for _ in range(self._trajectory.known.ndim):  # the solution of a batch
            evaluate = eqx.filter_vmap(evaluate, in_axes=(0, None))
        check_inside("t", ts, self._trajectory.t0, self._trajectory.t1)
        return evaluate(self._trajectory, jnp.asarray(ts))


def check_inside(name: str, ts: inputs.Numbers, t0: inputs.Numbers, t1: inputs.Numbers) -> None:
    """Refuse concrete times that lie outside [t0, t1] by more than rounding."""
    if inputs.is_traced((ts, t0, t1)) or not ts.size:
        return
    first, last = np.min(t0), np.max(t1)
    slack = 4 * roundoff() * (abs(float(first)) + abs(float(last)))
    if ts.min() < float(first) - slack or ts.max() > float(last) + slack:
        raise ValueError(
            f"{name} must lie between t0 = {first} and t1 = {last}, but it reaches from "
            f"{ts.min()} to {ts.max()}. Solve over an interval that covers it."
        )
