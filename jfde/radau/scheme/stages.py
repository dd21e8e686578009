"""The equations for the stages of one step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.numerics.newton import DENSE_SIZE, dense_jacobian
from jfde.radau.newton.matrix import LARGEST_DENSE, IterationMatrix
from jfde.radau.scheme.dense_output import DenseOutput
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.history import Derivative
from jfde.radau.scheme.tableau import NARROW, NODES, STAGES, basis

_MIDDLE = 4  # the stage at which the Jacobian is taken


class Lagged(eqx.Module):
    """The delayed values at the stages, as an affine function of the step's own increments."""

    known: Array  # (stages, delays, d)
    weights: Array  # (stages, delays, stages); zero unless the delay is shorter than the step
    found: Array

    def __init__(
        self, dynamics: Dynamics, past: DenseOutput, times: Array, h: Array, u: Array
    ) -> None:
        assert dynamics.delays is not None
        fractions = NODES[:, None] - dynamics.delays / h
        inside, earlier = fractions > 0, (times[:, None] - dynamics.delays).ravel()
        solved, found = past.at(earlier)
        before = earlier <= dynamics.t0
        given = jax.vmap(dynamics.before_start)(jnp.where(before, earlier, dynamics.t0))
        known = jnp.where(before[:, None], given, solved).reshape(*inside.shape, -1)
        self.known = jnp.where(inside[..., None], u, known)
        self.weights = basis(jnp.where(inside, fractions, 0))
        self.found = jnp.all(found | before | inside.ravel())

    def __call__(self, increments: Array) -> Array:
        return self.known + self.weights @ increments


class Stages(eqx.Module):
    """A^-alpha dY + load = h^alpha (lam Y + f), with Y = start + dY."""

    dynamics: Dynamics
    start: Array
    derivative: Derivative
    scale: Array  # h^alpha, shaped like the orders
    load: Array
    contexts: tuple[Array, ...]
    lagged: Lagged | None

    @property
    def is_dense(self) -> bool:
        """An elementwise `lam` is a cheap preconditioner. A number is none, and a matrix costs as
        much as the Jacobian."""
        lam = self.dynamics.lam
        is_elementwise = len(lam) > 1 and lam.shape[-1] <= 2
        return len(self.start) <= (DENSE_SIZE if is_elementwise else LARGEST_DENSE)

    def arguments(self, increments: Array) -> tuple[Array, ...]:
        """Those of f after t, at each stage."""
        return self.start + increments, *([] if self.lagged is None else [self.lagged(increments)])

    def residual(self, increments: Array) -> Array:
        rates = jax.vmap(self.dynamics.rate)(self.contexts, *self.arguments(increments))
        local = self.derivative.local
        if local.shape[-1] == 1 and len(self.start) > NARROW:
            return local[..., 0] @ increments + self.load - self.scale * rates
        return jnp.sum(local * increments, axis=1) + self.load - self.scale * rates

    def inverse(self, increments: Array) -> IterationMatrix:
        jacobian = self._jacobian(increments)[None] if self.is_dense else self.dynamics.lam
        row = min(_MIDDLE, len(self.scale) - 1)
        return IterationMatrix.of(jacobian, self.derivative.alpha[row], self.scale[row])

    def _jacobian(self, increments: Array) -> Array:
        context, arguments = jax.tree.map(
            lambda rows: rows[_MIDDLE], (self.contexts, self.arguments(increments))
        )

        def response(change: Array) -> Array:
            changes = [change]
            if self.lagged is not None:  # a short delay responds much as y itself does
                changes.append(jnp.sum(self.lagged.weights[_MIDDLE], axis=1)[:, None] * change)
            rate = jax.tree_util.Partial(self.dynamics.rate, context)
            return jax.jvp(rate, arguments, tuple(changes))[1]

        return dense_jacobian(response, np.size(self.start))


def no_increments(u: Array) -> Array:
    return jnp.zeros((STAGES, len(u)), u.dtype)
