"""The memory of a solve, and what one step does to it.

D^alpha y is the sum of w_i z_i over modes with z_i' = -x_i z_i + y'. A Radau step on all of them,
with the increments dY at the stages, gives

    Z_i = (I + h x_i A)^-1 (z_i + dY)
    D^alpha y = sum of w_i (I + h x_i A)^-1 z_i  +  (h A)^-alpha dY

Time is counted here in whole intervals. Keeping the history of y' and not of f matters: with f,
y0 would cancel against it, and a stiff decay would stall at 1e-8.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.numerics.modes import Modes
from jfde.radau.scheme.tableau import (
    MATRIX,
    NARROW,
    SPECTRAL_CENTRE,
    STAGES,
    combine,
    inverse_power,
)
from jfde.support.precision import roundoff

_PER_OCTAVE = 2.5
_HEADROOM = 4  # octaves between the shortest step and the fastest mode


@functools.cache
def modes_for(octaves: int) -> Modes:
    """The modes for steps down to 2^-octaves."""
    fastest = octaves + _HEADROOM
    return Modes(2.0**fastest, math.ceil(fastest * _PER_OCTAVE), _PER_OCTAVE)


def _resolvent() -> tuple[np.ndarray, np.ndarray]:
    """(I + u A)^-1 as matrices over numbers, both by powers of u times the spectral centre."""
    s, scaled, one = STAGES, MATRIX / SPECTRAL_CENTRE, np.eye(STAGES)
    below = [math.comb(s, k) / math.perm(2 * s - 1, k) / SPECTRAL_CENTRE**k for k in range(s + 1)]
    # Each half of the recurrence is run in the direction in which it does not cancel.
    low, high = [one], [below[s] * np.linalg.inv(scaled)]
    for k in range(1, 4):
        low.append(below[k] * one - scaled @ low[-1])
    for k in range(s - 1, 4, -1):
        high.append(np.linalg.solve(scaled, below[k] * one - high[-1]))
    return np.stack(low + high[::-1]), np.array(below)


_ABOVE, _BELOW = _resolvent()
_ON_MODE = _ABOVE.sum(axis=2).T  # (stage, power)


class Derivative(NamedTuple):
    """D^alpha over a step, for orders of shape (1 or stages, 1 or d)."""

    alpha: Array
    weights: Array  # (1 or stages, orders, modes)
    local: Array  # A^-alpha

    @classmethod
    def of(cls, alpha: Array, modes: Modes) -> "Derivative":
        # Modes beyond the fastest follow y' at once, so they load a step in proportion to
        # x^(alpha - 2). That geometric sum goes to the fastest.
        tail = -1 / jnp.expm1(modes.spacing * (alpha[..., None] - 2))
        weights = jax.vmap(modes.kernel)(alpha).mT
        return cls(
            alpha, weights * jnp.where(np.arange(len(modes.rates)), 1, tail), inverse_power(alpha)
        )

    def load(self, table: Array, amplitudes: Array, step: Array) -> Array:
        """What the past adds to the equations of a `step`; `amplitudes` is (d, modes)."""
        if len(self.weights) == 1:
            past = combine(_ON_MODE, _over_modes(table, self.weights[0] * amplitudes))
        else:
            past = jnp.sum((_ON_MODE @ table)[:, None] * self.weights * amplitudes, axis=-1)
        return step**self.alpha * past


def derivative_now(alpha: Array, modes: Modes, amplitudes: Array) -> Array:
    """D^alpha y at the end of the last step, where the fastest modes follow y'."""
    alpha = jnp.minimum(alpha, 1 - roundoff() ** 0.6)
    tail = -1 / jnp.expm1(modes.spacing * (alpha - 1))
    weights = modes.kernel(alpha) * jnp.where(np.arange(len(modes.rates))[:, None], 1, tail)
    return jnp.sum(weights.T * amplitudes, axis=-1)


def _over_modes(table: Array, values: Array) -> Array:
    if len(values) > NARROW:
        return table @ values.T
    return jnp.sum(table[:, None] * values, axis=-1)


def step_table(step: Array, modes: Modes) -> Array:
    """The powers of h x over the resolvent's denominator, as (power, modes), without overflow."""
    u = step * (SPECTRAL_CENTRE * modes.rates)
    p = 1 / (1 + u)
    q, below, powers = u * p, _BELOW[-1], p
    for coefficient in _BELOW[-2::-1]:
        below, powers = below * q + coefficient * powers, powers * p
    table = p / below
    for k in range(1, STAGES):
        table = table * jnp.where(np.arange(STAGES)[:, None] >= k, q, p)
    return table


def advance(table: Array, amplitudes: Array, increments: Array) -> Array:
    """The modes at the end of the step."""
    deposits = combine(_ABOVE[:, -1], increments)
    if len(amplitudes) > NARROW:
        return (_ON_MODE[-1] @ table) * amplitudes + deposits.T @ table
    terms = (_ON_MODE[-1][:, None, None] * amplitudes + deposits[..., None]) * table[:, None]
    return functools.reduce(jnp.add, terms)
