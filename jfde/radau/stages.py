"""The stage equations of one step, and the iteration matrix that Newton's method solves them with.

With the increments dY and the stage values Y = u + dY, the equations of `memory` read

    M (local dY + history term) = scale (lam Y + f(t + c h, Y))

For a power law, `local` is A^-alpha and `scale` is h^alpha. In the eigenvectors of A the stages
decouple, and each conjugate pair of eigenvalues leaves one matrix shift M - scale J (Hairer and
Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.matrices import Map, irregular, summed, times
from jfde.linalg.solver import Factored, LinearSolver, gmres
from jfde.radau.breakpoints import Span
from jfde.radau.delays import Lagged
from jfde.radau.dynamics import Dynamics
from jfde.radau.memory import StepMemory, resolvent_table
from jfde.radau.tableau import NARROW, Tableau, combine
from jfde.support.machine import roundoff
from jfde.support.progress import poll_interrupt
from jfde.tracing.transforms import by_batch_size

_CENTRE = 0.7  # of a step; the Jacobian is taken at the stage nearest to it
_STIFF = 30.0  # h^alpha |J|, below which f's rounding is within that allowed for y
_POOR = 0.8  # the contraction beyond which a small correction does not mean a small error
_RECOVERED = 0.25  # of a known error, that GMRES may leave
_LOOSEST, _TIGHTENING = 1e-2, 100.0  # the first tolerance of GMRES, and the factor to the next


class RightSide(Protocol):
    """f, with the part that depends on t alone worked out first, as in `PartiallyEvaluated`."""

    def context(self, t: Array) -> tuple[Array, ...]: ...

    def given(self, context: tuple[Array, ...], *arrays: Array) -> Array: ...


class Stages(eqx.Module):
    """The equations of one step."""

    dynamics: Dynamics
    span: Span
    f: RightSide
    start: Array
    memory: StepMemory
    table: Array  # from `resolvent_table`
    history_term: Array  # times M
    contexts: tuple[Array, ...]  # what f needs of the time of each stage
    lagged: tuple[Lagged, ...]
    lam_start: Array | None  # kept apart in a large system, where its rounding would stall Newton

    @classmethod
    def of(cls, dynamics: Dynamics, span: Span, f: RightSide, path: Any, unit: Array) -> "Stages":
        """`path` is the solution so far, and `unit` that of the memory's rates."""
        nodes, u = span.times(dynamics.interval, dynamics.tableau.nodes), path.u
        memory = dynamics.memory.over_step(span.h, nodes, unit)
        table = resolvent_table(span.h / unit, dynamics.settings.scheme)
        history_term = times(dynamics.mass, memory.history_term(table, path.auxiliary))
        lagged = dynamics.delays.over_stages(path.delayed, nodes, span.h, u, dynamics.tableau)
        lam_start = None if dynamics.solver.is_dense else dynamics.solver.lam(u)
        contexts = jax.vmap(f.context)(nodes)
        return cls(dynamics, span, f, u, memory, table, history_term, contexts, lagged, lam_start)

    def residual(self, increments: Array) -> Array:
        arguments = self.arguments(increments)
        if self.lam_start is None:
            rates = self.rhs_at_stages(*arguments)
        else:
            fs = jax.vmap(self.f.given)(self.contexts, *arguments)
            rates = self.lam_start + self.dynamics.solver.lam(increments) + fs
        return self.imbalance(increments, rates) + self.history_term

    def imbalance(self, increments: Array, rates: Array) -> Array:
        """The residual but for the history term."""
        local = self.memory.local
        if local.shape[-1] == 1 and len(self.start) > NARROW:
            own = local[..., 0] @ increments
        else:
            own = summed(local * increments, 1)
        return times(self.dynamics.mass, own) - self.memory.scale * rates

    def rhs(self, context: tuple[Array, ...], u: Array, *lagged: Array) -> Array:
        """lam u + f."""
        return self.dynamics.solver.lam(u) + self.f.given(context, u, *lagged)

    def rhs_at_stages(self, *arguments: Array) -> Array:
        return jax.vmap(self.rhs)(self.contexts, *arguments)

    def times(self, fractions: Any) -> Array:
        return self.span.times(self.dynamics.interval, fractions)

    def arguments(self, increments: Array) -> tuple[Array, ...]:
        """Those of f after t, at each stage."""
        return self.start + increments, *(each(increments) for each in self.lagged)

    def is_present(self, increments: Array) -> Array:
        """False for an unknown that stays exactly zero, as an absent species does. However fast it
        would grow from a seed, it has none; but its tangent has."""
        is_absent = (self.start == 0) & jnp.all(increments == 0, axis=0)
        return ~is_absent | self.dynamics.settings.differentiated

    @property
    def central(self) -> int:
        """The stage that stands for all, as in the Jacobian."""
        return int(np.argmin(abs(self.dynamics.tableau.nodes - _CENTRE)))

    def at_centre(self, rows: Any) -> Any:
        """That stage's row of each array, which may have one row for all."""
        return jax.tree.map(lambda x: x[min(self.central, len(x) - 1)], rows)

    def middle(self, increments: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The context and the arguments of the central stage."""
        return self.at_centre((self.contexts, self.arguments(increments)))

    @property
    def pencil(self) -> tuple[Array, Array]:
        """The shifts and the scale of the iteration matrix."""
        return self.at_centre((self.memory.shifts, self.memory.scale))

    def set_up(self, increments: Array, old: Factored, wanted: Array) -> Factored:
        """Take the Jacobian, and factor the iteration matrix."""
        context, arguments = self.middle(increments)

        def response(change: Array) -> Array:
            # A delay that is shorter than the step responds much as y itself does.
            shares = (jnp.sum(each.weights[self.central], axis=1) for each in self.lagged)
            changes = (change, *(share[:, None] * change for share in shares))
            return jax.jvp(functools.partial(self.f.given, context), arguments, changes)[1]

        return self.dynamics.solver.set_up(response, *self.pencil, old, wanted)

    def inverse(self, factored: Factored, contraction: "Contraction") -> "IterationMatrix":
        dynamics = self.dynamics
        polls = dynamics.settings.monitor.is_heavy
        return IterationMatrix(dynamics.tableau, dynamics.solver, factored, contraction, polls)


class Contraction(NamedTuple):
    """How well an approximate inverse does on a known error.

    Where a plain correction leaves most of that, GMRES must recover it, which it cannot where the
    inverse is blind to a part.
    """

    rate: Array  # the share of the error that a plain correction leaves
    tolerance: Array  # at which GMRES recovers the error; zero if it does not

    @classmethod
    def exact(cls) -> "Contraction":
        return cls(jnp.zeros(()), jnp.full((), _LOOSEST, float))

    @classmethod
    def measured(cls, preconditioned: Map, like: Array, restart: int) -> "Contraction":
        # The error is smooth at the first stage, rough at the last, and sharded as `like` is.
        share = jnp.linspace(0, 1, len(like))[:, None]
        error = (1 - share) + share * jnp.sign(irregular(like.shape[1:])) + 0 * like
        right = preconditioned(error)

        def tighten(state: tuple[Array, Array]) -> tuple[Array, Array]:
            tolerance = state[0] / _TIGHTENING
            left = jnp.max(abs(gmres(preconditioned, right, tolerance, restart) - error))
            gives_up = ~(left < _RECOVERED) & (jnp.isnan(left) | (tolerance < roundoff() ** 0.35))
            return jnp.where(gives_up, 0, tolerance), ~gives_up & (left >= _RECOVERED)

        own = cls(jnp.max(abs(right - error)), cls.exact().tolerance)
        first = (jnp.where(own.is_poor, _TIGHTENING, 1) * own.tolerance, own.is_poor)
        return cls(own.rate, lax.while_loop(lambda state: state[1], tighten, first)[0])

    @property
    def is_poor(self) -> Array:
        """Whether the inverse's values mean little without GMRES."""
        return self.rate > _POOR


class IterationMatrix(eqx.Module):
    """Called on a residual, it gives the correction to the increments, up to its sign."""

    tableau: Tableau = eqx.field(static=True)
    solver: LinearSolver
    factored: Factored
    contraction: Contraction
    polls: bool = eqx.field(static=True)  # whether a whole step is too long to wait for Ctrl-C
    is_transposed: bool = eqx.field(static=True, default=False)

    @property
    def is_stiff(self) -> Array:
        """Whether the terms of f may be far larger than the change that they make in the step."""
        if not self.solver.is_dense:
            return jnp.array(True)
        return ~(jnp.max(abs(self.factored.jacobian)) * jnp.max(self.factored.scale) < _STIFF)

    def transposed(self) -> "IterationMatrix":
        return dataclasses.replace(self, is_transposed=not self.is_transposed)

    def response(self, source: Array) -> Array:
        """The change over the step that is due to a constant term in its equations."""
        return self(jnp.broadcast_to(source, (self.tableau.stages, source.shape[-1])))[-1]

    def __call__(self, residual: Array) -> Array:
        if self.polls:
            poll_interrupt()
        if self.is_transposed:
            plain = functools.partial(self._product, lambda few, many: few)
            return jax.linear_transpose(plain, residual)(residual)[0]
        is_wide = residual.shape[-1] > NARROW
        return self._product((lambda few, many: many) if is_wide else by_batch_size, residual)

    def _product(self, pick: Callable[[Map, Map], Map], residual: Array) -> Array:
        """Many columns are best served by real matrix products, and few by sums that fuse."""
        forth, back = self.tableau.to_eigenvectors, self.tableau.from_eigenvectors
        decouple = pick(
            lambda x: combine(forth, x),
            lambda x: lax.complex(*jnp.split(np.vstack([forth.real, forth.imag]) @ x, 2)),
        )
        couple = pick(
            lambda z: combine(back, z).real,
            lambda z: np.hstack([back.real, -back.imag]) @ jnp.concatenate([z.real, z.imag]),
        )
        return couple(self.solver.solve(self.factored, decouple(residual)))
