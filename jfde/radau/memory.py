"""The memory of the equation, and what one step does to it.

The left side of the equation is phi(d/dt) (y - y0), where phi(s) = s^alpha for a Caputo derivative.
With phi(s) / s as the sum of w_i / (s + x_i), that is the sum of w_i z_i over auxiliary variables
with z_i' = -x_i z_i + y'. A Radau step with the matrix A and the stage increments dY turns it into

    phi((h A)^-1) dY  +  sum of w_i (I + h x_i A)^-1 z_i

The first term is local, and the second is the history term. This is Runge-Kutta convolution
quadrature (Lubich and Ostermann, Math. Comp. 60 (1993), 105) on variable steps. The auxiliary
variables hold the history of y' and not of f: with f, y0 would cancel against it, and a stiff decay
would stall at 1e-8.

The rates x_i do not depend on phi, so a new kind of memory only has to subclass `Memory`.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.state import shares_orders
from jfde.linalg.matrices import Matrix
from jfde.numerics.quadrature import Exponentials
from jfde.radau.discretisation import Discretisation
from jfde.radau.tableau import NARROW, combine, products, radau_iia
from jfde.support.machine import roundoff


class StepMemory(NamedTuple):
    """The left side over one step, divided by phi(1 / h) to keep its numbers near one.

    Arrays have a row for each stage, or one for all; and a column for each unknown, or one for all.
    """

    scale: Array  # 1 / phi(1 / h), which is h^alpha for a power law
    order: Array  # the slope of log phi against log s at 1 / h; it only guides the choice of steps
    local: Array  # scale phi((h A)^-1), as (stages, stages, columns)
    shifts: Array  # its eigenvalues, as (rows, eigenvalues, columns)
    weights: Array  # the w_i, as (rows, columns, exponentials)
    history_scale: Array  # `scale`, in the unit of time that the weights are for

    def history_term(self, table: Array, auxiliary: Array) -> Array:
        """For each stage. `table` is from `resolvent_table`, and `auxiliary` is (d, exponentials).

        The three forms are the same product, each in the order that is fastest for its shapes.
        """
        decay = _to_stages(table)
        if len(auxiliary) > NARROW and self.weights.shape[1] == 1:
            past = ((decay @ table) * self.weights[:, 0]) @ auxiliary.T
        elif len(self.weights) == 1:
            past = combine(decay, products(table, self.weights[0] * auxiliary))
        else:
            past = jnp.sum((decay @ table)[:, None] * self.weights * auxiliary, axis=-1)
        return self.history_scale * past


class Memory(eqx.Module):
    """An operator phi(d/dt), for each unknown or for all."""

    @abc.abstractmethod
    def over_step(self, h: Array, times: Array, unit: Array) -> StepMemory:
        """For a step with its stages at `times`. The rates x_i are per `unit` of time."""

    @abc.abstractmethod
    def orders(self, times: Array) -> Array:
        """The power of s that phi grows like, with a row for each time or one for all."""

    def is_plain_slope(self, times: Array) -> Array:
        """Where phi is s itself, so that there is no memory."""
        return jnp.zeros_like(self.orders(times), bool)

    @property
    def is_one_power(self) -> bool:
        """Whether phi is one fixed power of s for all unknowns."""
        return False

    @property
    def has_memory(self) -> Array | bool:
        """Which unknowns will ever read their auxiliary variables."""
        return True

    def is_valid(self, step: StepMemory, mass: Matrix | None) -> Array:
        """Whether a memory that changes with time is still in range."""
        return jnp.array(True)

    def reads_of_time(self, t: Array) -> tuple[Array, ...]:
        """What phi reads of the time, so that a step can end where that jumps."""
        return ()

    def left_side(self, auxiliary: Array, unit: Array, *read: Array) -> Array:
        """The part of phi(d/dt) y that jumps with what `reads_of_time` gives."""
        return jnp.zeros(len(auxiliary))


class PowerLaw(Memory):
    """phi(s) = s^alpha. All but the scale of a step is worked out once."""

    unit_step: StepMemory

    def __init__(self, alpha: Array, scheme: Discretisation) -> None:
        """`alpha` has the rows and columns of a `StepMemory`."""
        terms, tableau, one = scheme.exponentials, scheme.tableau, jnp.ones_like(alpha)
        # Rates beyond the fastest follow y' at once, so they add to a step in proportion to
        # x^(alpha - 2). That geometric sum goes to the fastest.
        tail = -1 / jnp.expm1(terms.spacing * (alpha[..., None] - 2))
        weights = jax.vmap(terms.kernel)(alpha).mT * jnp.where(np.arange(len(terms.rates)), 1, tail)
        local, shifts = tableau.inverse_power(alpha), tableau.shifts(alpha[:, None])
        self.unit_step = StepMemory(one, alpha, local, shifts, weights, one)

    def over_step(self, h: Array, times: Array, unit: Array) -> StepMemory:
        alpha = self.unit_step.order
        return self.unit_step._replace(scale=h**alpha, history_scale=(h / unit) ** alpha)

    def orders(self, times: Array) -> Array:
        return self.unit_step.order

    def is_plain_slope(self, times: Array) -> Array:
        return self.unit_step.order == 1

    @property
    def is_one_power(self) -> bool:
        return self.unit_step.order.size == 1

    @property
    def has_memory(self) -> Array:
        return self.unit_step.order[0] < 1


class VariableOrder(Memory):
    """phi(s) = s^alpha(t), where the present order applies to the whole past."""

    order: Callable[[Array], Array]
    scheme: Discretisation = eqx.field(static=True)

    def over_step(self, h: Array, times: Array, unit: Array) -> StepMemory:
        return PowerLaw(self.orders(times), self.scheme).over_step(h, times, unit)

    def orders(self, times: Array) -> Array:
        return jax.vmap(self.order)(times)

    def is_plain_slope(self, times: Array) -> Array:
        return self.orders(times) == 1

    def is_valid(self, step: StepMemory, mass: Matrix | None) -> Array:
        return jnp.all((step.order > 0) & (step.order <= 1)) & shares_orders(mass, step.order)

    def reads_of_time(self, t: Array) -> tuple[Array, ...]:
        return (self.order(t),)

    def left_side(self, auxiliary: Array, unit: Array, *read: Array) -> Array:
        terms, alpha = self.scheme.exponentials, jnp.minimum(read[0], 1 - roundoff() ** 0.6)
        tail = -1 / jnp.expm1(terms.spacing * (alpha - 1))  # the fastest rates follow y'
        weights = terms.kernel(alpha) * jnp.where(np.arange(len(terms.rates))[:, None], 1, tail)
        return jnp.sum(weights.T * auxiliary, axis=-1) / unit ** read[0]


def unit_of_time(memory_length: Any, terms: Exponentials, number: Any) -> Any:
    """The unit of the rates x_i in the integration with this `number`.

    The error of a sum of exponentials oscillates with log t. Every other integration shifts the
    rates by half their spacing, which flips the sign of that error, so the global check sees it.
    """
    return memory_length * (1 + np.expm1(terms.spacing / 2).item() * (number % 2))


def resolvent_table(step: Array, scheme: Discretisation) -> Array:
    """(I + h x A)^-1 is a ratio of polynomials in h x. This is each power of h x over the
    denominator, as (powers, exponentials), without overflow. `step` is h in the rates' unit."""
    tableau = scheme.tableau
    assert 4 <= tableau.stages <= 7  # or the three groups below could not make up every power
    u = step * (tableau.centre * scheme.exponentials.rates)
    p = 1 / (1 + u)
    q, below, powers = u * p, tableau.denominator[-1], p
    for coefficient in tableau.denominator[-2::-1]:
        below, powers = below * q + coefficient * powers, powers * p
    # Row k has k factors q, and the rest p. They come in three groups, as XLA vectorises no more.
    table, due = 1 / below, np.arange(tableau.stages)[:, None]
    for group in (tableau.stages - 3, 2, 1):
        table = table * jnp.where(due >= group, q**group, p**group)
        due = np.where(due >= group, due - group, due)
    return table


def _to_stages(table: Array) -> np.ndarray:
    """From the rows of a table to what is left of an auxiliary variable at each stage."""
    return radau_iia(len(table)).numerator.sum(axis=2).T


def advance_auxiliary(table: Array, auxiliary: Array, increments: Array) -> Array:
    """The last stage of (I + h x A)^-1 (z + dY). As a sum of terms, XLA updates it in place."""
    # A sum that is written out would be done again for each exponential.
    gains = products(radau_iia(len(table)).numerator[:, -1], increments.T)
    left = _to_stages(table)[-1]
    if len(auxiliary) > NARROW:
        terms = (gain[:, None] * row for gain, row in zip(gains, table, strict=True))
        return functools.reduce(jnp.add, terms, (left @ table) * auxiliary)
    return functools.reduce(
        jnp.add, (left[:, None, None] * auxiliary + gains[..., None]) * table[:, None]
    )
