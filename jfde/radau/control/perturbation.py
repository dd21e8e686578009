"""Carrying a perturbation of size one along, and keeping steps short enough to see it grow.

Eigenvalues of the Jacobian do not tell growth with several orders, delays or coefficients that
vary, and a large system has none to hand. The linearised equation does. An oscillation that does
not grow is let go after a while, since stepping over it is what an implicit method is for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfde.linalg.matrices import irregular, times
from jfde.linalg.solver import LARGE
from jfde.radau.control.error_norm import step_sizes, top_coefficient
from jfde.radau.newton.iteration import solve_roughly
from jfde.radau.newton.matrix import IterationMatrix
from jfde.radau.scheme import history
from jfde.radau.scheme.dense_output import DenseOutput, Polynomial
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.lagged import Lagged
from jfde.radau.scheme.stages import Stages

_PATIENCE = 24  # steps that it may hold back without growing, before it must let them double
_KICKS = 8  # at most, where the equation may have changed


class Perturbation(NamedTuple):
    u: Array
    amplitudes: Array
    past: DenseOutput | None
    kicked: Array  # the time at which it was last renewed
    peak: Array  # since then
    least_step: Array  # that it may ask for
    opening: Array  # the length of the first step of this stretch
    held_back: Array  # steps, in the present run of them
    peaks: Array  # over the run before, and over this one

    @classmethod
    def start(cls, dynamics: Dynamics) -> "Perturbation":
        size, zero = len(dynamics.u0), jnp.zeros(())
        amplitudes = jnp.zeros((size, len(dynamics.modes.rates)))
        has_delays = dynamics.delays is not None
        shape = (dynamics.settings.remembered, dynamics.tableau.stages, size)
        past = DenseOutput.empty(*shape) if has_delays else None
        u = irregular((size,)) + 0 * dynamics.u0  # so that it is sharded alike
        return cls(
            u, amplitudes, past, dynamics.t0, zero + 1, zero, zero, jnp.int32(0), jnp.zeros(2)
        )

    def increments(
        self,
        stages: Stages,
        solved: Array,
        inverse: IterationMatrix,
        load: Array,
        extent: tuple[Array, Array],
        accuracy: Array,
    ) -> Array:
        """Those over a step with the `extent` (times, h). It stands still where f has an infinite
        slope, and once any seed would have grown into view."""
        rates = jax.linearize(stages.rates, *stages.arguments(solved))[1]
        known = [jnp.broadcast_to(self.u, solved.shape)]
        if self.past is not None:
            lagged = Lagged.of(stages.dynamics, self.past, *extent, self.u, lambda _: 0 * self.u)
            known.append(lagged.known)

        def matvec(x: Array) -> Array:
            own = [] if stages.lagged is None else [stages.lagged.weights @ x]
            return stages.imbalance(x, rates(x, *own))

        right = stages.scale * rates(*known) - times(stages.dynamics.mass, load)
        found = solve_roughly(inverse, accuracy, matvec, right)
        is_usable = jnp.all(jnp.isfinite(found)) & (self.peak < jnp.finfo(found.dtype).max ** 0.3)
        return jnp.where(is_usable, found, 0)

    def error(
        self, dynamics: Dynamics, increments: Array, extent: tuple[Array, Array], resolution: Array
    ) -> Array:
        """Of a step with the `extent` (offset, h), in units of what is allowed."""
        sizes = step_sizes(dynamics.state_map, self.u, increments)
        share = 1e-3 if len(sizes) <= LARGE else 0.1  # a rough field is near zero somewhere
        floor = jnp.maximum(share * jnp.max(sizes), 1e-6 * self.peak)
        error = jnp.max(top_coefficient(increments) / jnp.maximum(sizes, floor)) / resolution
        (offset, h), least = extent, self.least_step
        if not dynamics.solver.is_dense:
            # The first step passes over the stiffest modes, which leaves a kink for the next two.
            least = jnp.maximum(least, jnp.where(offset < 5 * self.opening, 3 * offset, 0))
        return jnp.minimum(error, (0.85 * h / least) ** len(increments))

    def after(
        self, table: Array, step: Polynomial, is_limiting: Array, kept: Array
    ) -> "Perturbation":
        """`step` is its own polynomial, which counts if it is `kept`."""
        u = jnp.where(kept, self.u + step.increments[-1], self.u)
        amplitudes = history.advance(table, self.amplitudes, step.increments)
        size, count = jnp.max(abs(u)), self.held_back + (kept & is_limiting)
        peaks, is_over = self.peaks.at[1].max(size), count >= _PATIENCE
        gives_way = is_over & (peaks[1] < 1.05 * peaks[0])
        return Perturbation(
            u,
            jnp.where(kept, amplitudes, self.amplitudes),
            None if self.past is None else self.past.add(step, kept),
            self.kicked,
            jnp.maximum(self.peak, size),
            jnp.where(gives_way, 2 * jnp.maximum(self.least_step, step.length), self.least_step),
            jnp.where(kept & (step.offset == 0), step.length, self.opening),
            jnp.where(is_over, 0, count),
            jnp.where(is_over, jnp.stack([peaks[1], size]), peaks),
        )

    def renewed(self, dynamics: Dynamics, t: Array, at_stop: Array) -> "Perturbation":
        """A kick puts back the modes that have died out, in case they now grow."""
        kicks = at_stop & (t - self.kicked >= dynamics.span / _KICKS)
        size = jnp.maximum(jnp.max(abs(self.u)), 1e-3 * self.peak)
        return self._replace(
            u=self.u + jnp.where(kicks, size, 0) * irregular(self.u.shape, 1),
            kicked=jnp.where(kicks, t, self.kicked),
            least_step=jnp.where(kicks, 0, self.least_step),
        )
