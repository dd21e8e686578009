"""A system laid on a mesh: the times of the nodes, and the equations on each level."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jfde.equations.system import System
from jfde.imex.scheme.branch import Branch
from jfde.imex.scheme.history import History, Past
from jfde.imex.scheme.mesh import Mesh
from jfde.imex.scheme.methods import Method, StepWeights
from jfde.imex.scheme.window import Scheme, Stepper, Window
from jfde.linalg.vectors import as_real, from_real
from jfde.tracing.levels import Levels, levels_of
from jfde.tracing.staging import Staged


class Grid(eqx.Module):
    """Everything about a solve that is known before its first step."""

    system: System
    mesh: Mesh = eqx.field(static=True)
    t0: Array
    span: Array
    force: Staged
    levels: Levels | None  # of u in real numbers; None if f is linear, or noise makes all rough
    scheme: Scheme
    weights: StepWeights  # with a leading axis over the levels

    def __init__(
        self, system: System, mesh: Mesh, method: Method, t0: Array, t1: Array, longest: int
    ) -> None:
        self.system, self.mesh, self.t0, self.span = system, mesh, t0, t1 - t0
        self.force = Staged(system.f, t0, system.u0)
        history = History(system.alpha, method.p, mesh.steps + longest)
        self.levels = _levels(system, t0) if system.noise is None else None
        branch = None
        if method.implicit_in_f and self.levels is not None:
            own = (system.linear_solver(), self.levels, system.alpha, (t0 + t1) / 2)
            branch = Branch(*lax.stop_gradient(own))
        self.scheme = Scheme(method, system, history, longest, branch)
        steps = self.step_size(np.arange(len(mesh.sizes)))[:, None]
        weights = method.weights(system.alpha, steps)
        if mesh.levels:
            # The first-order rule damps any layer that is thinner still than the finest level.
            finest = (np.arange(len(steps)) == 0)[:, None]
            damped = type(method)(0).weights(system.alpha, steps[0])
            weights = jax.tree.map(lambda a, b: jnp.where(finest, a, b), damped, weights)
        self.weights = weights

    def stepper(self, level: Array | int, factors: Array | None = None) -> Stepper:
        weights = jax.tree.map(lambda table: table[level], self.weights)
        return Stepper(weights, self.system.lam, self.scheme, factors)

    def step_size(self, level: Array | np.ndarray | int) -> Array:
        return self.span / self.mesh.steps * jnp.asarray(self.mesh.sizes)[level]

    def time(self, position: Array | np.ndarray | float) -> Array:
        return self.t0 + self.span * (position / self.mesh.steps)

    def initial_past(self) -> Past:
        """The past at t0. A graded mesh reads f just after t0, where f may be singular."""
        t = self.time(self.mesh.sizes[0]) if self.mesh.levels else self.t0
        u0 = self.system.u0
        return self.scheme.history.at_rest(u0, self.force(t, u0))

    def contexts(self, times: Array) -> tuple[Array, ...]:
        """What f needs to know of each of these times."""
        return jax.vmap(self.force.context)(times)

    def window(self, stepper: Stepper, past: Past, contexts: Any, steps: int) -> Window:
        """The equations of so many steps, without a source."""
        source = jnp.zeros((steps, len(self.system.u0)), self.system.u0.dtype)
        return Window(
            self.scheme, stepper, past, Partial(Staged.given, self.force), contexts, source
        )


def _levels(system: System, t: Array) -> Levels | None:
    def f(t: Array, x: Array) -> Array:
        return system.f(t, from_real(x, jnp.iscomplexobj(system.u0)))

    return lax.stop_gradient(levels_of(f, t, as_real(system.u0)))
