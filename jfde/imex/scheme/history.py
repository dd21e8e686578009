"""The history load (2.12)-(2.14): what earlier steps contribute to the equation of a later one.

With increments dy[j] = y[j + 1] - y[j] and the lag l = k - 1 - j, the load on step k is

    sum over j < k of  a[l] dy[j] + b[l] (dy[j] - dy[j - 1]),     b = 0 if p = 0.

Lag 0 has a closed form. Every other lag is a sum of modes with no differences in it, so nothing
cancels however long the lag.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.imex.scheme.modes import StepModes, modes_for
from jfde.numerics.quadrature import gamma_of_order


class Past(eqx.Module):
    """All that the next steps need to know of the earlier ones."""

    amplitudes: Array  # (modes, d)
    ys: Array  # (3, d): the latest values, oldest first
    fs: Array  # (2, d): f at the latest two


class History(eqx.Module):
    """The history coefficients for a vector of orders, valid for lags up to `steps`."""

    modes: StepModes = eqx.field(static=True)
    p: int = eqx.field(static=True)
    weights: Array  # (modes, orders)
    unresolved: Array  # (2, orders): the part of a[0] and b[0] that is too fast for the modes

    def __init__(self, alpha: Array, p: int, steps: int) -> None:
        self.modes = modes_for(steps)
        self.p = p
        self.weights = self.modes.weights(alpha)
        resolved = np.stack([self.modes.from_slope, self.modes.from_curvature]) @ self.weights
        self.unresolved = _lag_zero(alpha) - resolved

    def coefficients(self, count: int) -> tuple[Array, Array]:
        """a and b at lags below `count`, each with shape (count, orders)."""
        sources = np.stack([self.modes.from_slope, self.modes.from_curvature], axis=1)
        amplitudes = (sources[:, :, None] * self.weights[:, None]).reshape(len(sources), -1)
        table = self.modes.decay(amplitudes, count).reshape(count, 2, -1)
        table = table.at[0].add(self.unresolved)
        return table[:, 0], self.p * table[:, 1]

    def kernel(self, count: int) -> "Kernel":
        """The coefficients for a run of `count` steps."""
        a, b = self.coefficients(count)
        on_increments = (a + jnp.diff(b, axis=0, prepend=0))[:-1]
        before = jnp.vstack([jnp.zeros_like(b[0]), -b[:-1]])
        first = (np.arange(count) == 0)[:, None]
        slope, curvature = self.unresolved[0], self.p * self.unresolved[1]
        return Kernel(
            within=jnp.vstack([jnp.ones_like(a[0]), on_increments]),
            on_latest=jnp.where(first, slope + curvature, before),
            on_previous=jnp.where(first, -curvature, 0),
        )

    def symbol(self, offsets: np.ndarray) -> Array:
        """The generating function of increment plus load, at the points xi = 1 - offsets."""
        offsets, modes = offsets[:, None], self.modes
        xi = 1 - offsets
        # The resting mode has a pole at xi = 1, where the increment, and so the symbol, vanishes.
        series = offsets / np.where(offsets == 0, 1, offsets - xi * np.expm1(-modes.rates))
        far = series * (modes.from_slope + self.p * offsets * modes.from_curvature)
        near = self.unresolved[0] + self.p * offsets * self.unresolved[1]
        return offsets + xi * (offsets * near + far @ self.weights)

    def at_rest(self, y: Array, f: Array) -> Past:
        """The past of a solution that has stood at `y` until now."""
        amplitudes = jnp.zeros((len(self.weights), len(y)), y.dtype)
        return Past(amplitudes, jnp.stack([y, y, y]), jnp.stack([f, f]))

    def load(self, past: Past, kernel: "Kernel") -> Array:
        """The load that `past` puts on each step of the run that follows it."""
        far = self.modes.decay(self.weights * past.amplitudes, len(kernel.within))
        previous, latest = jnp.diff(past.ys, axis=0)
        return far + kernel.on_latest * latest + kernel.on_previous * previous

    def extend(self, past: Past, ys: Array, fs: Array) -> Past:
        """The past after further steps to the values `ys`; `fs` needs only its last two rows."""
        values = jnp.concatenate([past.ys[1:], ys])
        lost = np.expm1(-len(ys) * self.modes.rates)[:, None]
        change = lost * past.amplitudes + self._deposit(jnp.diff(values, axis=0))
        return Past(past.amplitudes + change, values[-3:], jnp.concatenate([past.fs, fs])[-2:])

    def coarsen(self, past: Past, ys: Array, fs: Array) -> Past:
        """Restate a past that ends in `ys` and `fs` for a step twice as long."""
        return Past(self.modes.coarsen(past.amplitudes), ys[-5::2], fs[-3::2])

    def _deposit(self, increments: Array) -> Array:
        """What a run's increments, led by the one before the run, leave in the modes."""
        slope = self.modes.from_slope[:, None]
        curvature = self.p * self.modes.from_curvature[:, None]
        count = len(increments) - 1
        if count <= 64:  # one small product is the cheapest form for the blocks of a march
            decay = np.exp(-np.outer(self.modes.rates, np.arange(count)[::-1]))
            own = np.pad((slope + curvature) * decay, ((0, 0), (1, 0)))
            return (own - np.pad(curvature * decay, ((0, 0), (0, 1)))) @ increments
        bends = jnp.diff(increments, axis=0)
        return slope * self.modes.gather(increments[1:]) + curvature * self.modes.gather(bends)


class Kernel(eqx.Module):
    """The factors on increments in the equations of a run of steps; each is (steps, orders)."""

    within: Array  # on the run's own increments, by distance; 1 for the step's own
    on_latest: Array  # on the last increment before the run, beyond what the modes hold
    on_previous: Array  # on the one before that


def _lag_zero(alpha: Array) -> Array:
    """a[0] and b[0]: (A.1) and (A.2) integrated over the step.

    Both reduce to 2F1(2, 1; alpha + 1; 1/2). Its series, unlike a quadrature, is smooth down to
    alpha = 0, which the helper unknowns of higher-order equations can reach.
    """
    n = np.arange(1, 61)
    products = jnp.exp(-np.tri(len(n)) @ jnp.log1p(alpha / n[:, None]))
    series = 1 + ((n + 1) * 0.5**n) @ products
    both = jnp.stack([series / 2, series / 4 + alpha / (4 - 2 * alpha)])
    return both / (gamma_of_order(alpha) * gamma_of_order(1 - alpha)) - 1
