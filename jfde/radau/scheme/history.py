"""The memory of a solve, and what one step does to it.

D^alpha y is the sum of w_i z_i over modes with z_i' = -x_i z_i + y'. A Radau step on all of them,
with the increments dY at the stages, gives

    Z_i = (I + h x_i A)^-1 (z_i + dY)
    D^alpha y = sum of w_i (I + h x_i A)^-1 z_i  +  (h A)^-alpha dY

Time is counted here in whole intervals. Keeping the history of y' and not of f matters: with f,
y0 would cancel against it, and a stiff decay would stall at 1e-8.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.numerics.quadrature import Exponentials
from jfde.radau.scheme.tableau import NARROW, Tableau, combine, products, radau_iia
from jfde.support.machine import roundoff


class Derivative(NamedTuple):
    """D^alpha over a step, for orders of shape (1 or stages, 1 or d)."""

    alpha: Array
    weights: Array  # (1 or stages, orders, modes)
    local: Array  # A^-alpha
    shifts: Array  # its eigenvalues, as (1 or stages, eigenvalues, orders)

    @classmethod
    def of(cls, alpha: Array, modes: Exponentials, tableau: Tableau) -> "Derivative":
        # Modes beyond the fastest follow y' at once, so they load a step in proportion to
        # x^(alpha - 2). That geometric sum goes to the fastest.
        tail = -1 / jnp.expm1(modes.spacing * (alpha[..., None] - 2))
        weights = jax.vmap(modes.kernel)(alpha).mT * jnp.where(np.arange(len(modes.rates)), 1, tail)
        return cls(alpha, weights, tableau.inverse_power(alpha), tableau.shifts(alpha[:, None]))

    def load(self, table: Array, amplitudes: Array, step: Array) -> Array:
        """What the past adds to the equations of a `step`; `amplitudes` is (d, modes)."""
        on_mode = _on_mode(table)
        if len(amplitudes) > NARROW and self.weights.shape[1] == 1:
            past = ((on_mode @ table) * self.weights[:, 0]) @ amplitudes.T
        elif len(self.weights) == 1:
            past = combine(on_mode, products(table, self.weights[0] * amplitudes))
        else:
            past = jnp.sum((on_mode @ table)[:, None] * self.weights * amplitudes, axis=-1)
        return step**self.alpha * past


def derivative_now(alpha: Array, modes: Exponentials, amplitudes: Array) -> Array:
    """D^alpha y at the end of the last step, where the fastest modes follow y'."""
    alpha = jnp.minimum(alpha, 1 - roundoff() ** 0.6)
    tail = -1 / jnp.expm1(modes.spacing * (alpha - 1))
    weights = modes.kernel(alpha) * jnp.where(np.arange(len(modes.rates))[:, None], 1, tail)
    return jnp.sum(weights.T * amplitudes, axis=-1)


def _on_mode(table: Array) -> np.ndarray:
    """From the rows of a table to what is left of a mode at each stage."""
    return radau_iia(len(table)).above.sum(axis=2).T


def step_table(step: Array, modes: Exponentials, tableau: Tableau) -> Array:
    """The powers of h x over the resolvent's denominator, as (power, modes), without overflow."""
    u = step * (tableau.centre * modes.rates)
    p = 1 / (1 + u)
    q, below, powers = u * p, tableau.below[-1], p
    for coefficient in tableau.below[-2::-1]:
        below, powers = below * q + coefficient * powers, powers * p
    # Row k has k factors q, and the rest p. They come in three groups, as XLA vectorises no more.
    table, due = 1 / below, np.arange(tableau.stages)[:, None]
    for group in (tableau.stages - 3, 2, 1):
        table = table * jnp.where(due >= group, q**group, p**group)
        due = np.where(due >= group, due - group, due)
    return table


def advance(table: Array, amplitudes: Array, increments: Array) -> Array:
    """The modes at the end of the step. As a sum of terms, XLA updates them in place."""
    # A sum that is written out would be done again for each mode.
    deposits = products(radau_iia(len(table)).above[:, -1], increments.T)
    left = _on_mode(table)[-1]
    if len(amplitudes) > NARROW:
        terms = (deposit[:, None] * row for deposit, row in zip(deposits, table, strict=True))
        return functools.reduce(jnp.add, terms, (left @ table) * amplitudes)
    return functools.reduce(
        jnp.add, (left[:, None, None] * amplitudes + deposits[..., None]) * table[:, None]
    )
