"""The equations for the stages of one step."""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.linalg.matrices import summed, times
from jfde.linalg.solver import Factored
from jfde.radau.newton.matrix import IterationMatrix
from jfde.radau.newton.quality import Quality
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.history import Derivative
from jfde.radau.scheme.lagged import Lagged
from jfde.radau.scheme.tableau import NARROW


class RightSide(Protocol):
    """f, in the two parts of `jfde.tracing.staging.Staged`."""

    def context(self, t: Array) -> tuple[Array, ...]: ...

    def given(self, context: tuple[Array, ...], *arrays: Array) -> Array: ...


class Stages(eqx.Module):
    """M A^-alpha dY + load = h^alpha (lam Y + f), with Y = start + dY."""

    dynamics: Dynamics
    force: RightSide
    start: Array
    derivative: Derivative
    scale: Array  # h^alpha, shaped like the orders
    load: Array
    contexts: tuple[Array, ...]
    lagged: Lagged | None
    resting: Array | None  # lam times the start, whose rounding then cannot stall an iteration

    @property
    def central(self) -> int:
        """The stage that stands for all, as in the Jacobian."""
        return int(np.argmin(abs(self.dynamics.tableau.nodes - 0.7)))

    def arguments(self, increments: Array) -> tuple[Array, ...]:
        """Those of f after t, at each stage."""
        return self.start + increments, *([] if self.lagged is None else [self.lagged(increments)])

    def middle(self, increments: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The context and the arguments of the central stage."""
        return jax.tree.map(
            lambda rows: rows[self.central], (self.contexts, self.arguments(increments))
        )

    def rate(self, context: tuple[Array, ...], u: Array, *lagged: Array) -> Array:
        """lam u + f."""
        return self.dynamics.lam(u) + self.force.given(context, u, *lagged)

    def rates(self, *arguments: Array) -> Array:
        return jax.vmap(self.rate)(self.contexts, *arguments)

    def residual(self, increments: Array) -> Array:
        if self.resting is None:
            return self.imbalance(increments, self.rates(*self.arguments(increments))) + self.load
        forces = jax.vmap(self.force.given)(self.contexts, *self.arguments(increments))
        rates = self.resting + self.dynamics.lam(increments) + forces
        return self.imbalance(increments, rates) + self.load

    def imbalance(self, increments: Array, rates: Array) -> Array:
        """The residual but for the load of the past."""
        local = self.derivative.local
        if local.shape[-1] == 1 and len(self.start) > NARROW:
            own = local[..., 0] @ increments
        else:
            own = summed(local * increments, 1)
        return times(self.dynamics.mass, own) - self.scale * rates

    @property
    def pencil(self) -> tuple[Array, Array]:
        """The shifts and the scale of the iteration's matrices."""
        row = min(self.central, len(self.scale) - 1)
        return self.derivative.shifts[row], self.scale[row]

    def set_up(self, increments: Array, old: Factored, wanted: Array) -> Factored:
        context, arguments = self.middle(increments)

        def response(change: Array) -> Array:
            changes = [change]
            if self.lagged is not None:  # a short delay responds much as y itself does
                changes.append(jnp.sum(self.lagged.weights[self.central], axis=1)[:, None] * change)
            return jax.jvp(lambda *xs: self.force.given(context, *xs), arguments, tuple(changes))[1]

        return self.dynamics.solver.set_up(response, *self.pencil, old, wanted)

    def inverse(self, factored: Factored, quality: Quality) -> IterationMatrix:
        dynamics = self.dynamics
        beats = dynamics.settings.monitor.is_heavy
        return IterationMatrix(dynamics.tableau, dynamics.solver, factored, quality, beats)
