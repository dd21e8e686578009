"""The history term (2.12) to (2.14): what earlier steps add to the equation of a later one.

With the increments dy[j] = y[j + 1] - y[j] and the lag l = k - 1 - j, the term of step k is

    sum over j < k of  a[l] dy[j] + b[l] (dy[j] - dy[j - 1]),     b = 0 if p = 0.

Lag 0 has a closed form. Every other lag is a sum of exponentials with no differences in it, so
nothing cancels however long the lag. Inside a window the sum is a convolution, done by FFT. Earlier
windows act through one auxiliary variable for each exponential.

Time is counted in steps, and is the first axis. With two rates per octave, doubling the step only
shifts the rates by two places, so one set of tables serves every level of a graded mesh.
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.numerics.quadrature import Exponentials, gamma_of_order, interpolation, legendre

_FASTEST = 2**4.5  # anything faster has died out one step later
_POISSON_TERMS = 80  # which reach rounding level at the fastest rate
_DIRECT_LAGS = 64  # longer tables of exp(-x lag) are kept as two factors


class StepExponentials(Exponentials):
    """Decay rates that represent the kernel at lags from 1 to 2^octaves, fastest first."""

    def __init__(self, octaves: int) -> None:
        super().__init__(_FASTEST, 2 * octaves + 9, per_octave=2)
        # What one step leaves in each exponential, per unit first and second difference of y.
        nodes, weights = legendre(32)
        lost = np.expm1(-np.outer(self.rates, nodes))
        self.from_slope = 1 + lost @ weights
        self.from_curvature = lost @ (weights * (0.5 - nodes))

    def weights(self, alpha: Array) -> Array:
        """Each one's share in the history term (2.10) of the next step; (exponentials, orders)."""
        return self.kernel(alpha) * self._step_integrals(alpha)

    def _step_integrals(self, alpha: Array) -> Array:
        """The fractional integral of each exp(-x t) over [0, 1], as a series of positive terms."""
        rates = self.rates[:, None]
        poisson = np.cumprod(rates / np.arange(1, _POISSON_TERMS + 1), axis=1)
        return (
            np.exp(-rates)
            * (1 + poisson @ moments(alpha, _POISSON_TERMS).T)
            / gamma_of_order(alpha)
        )

    def coarsen(self, auxiliary: Array) -> Array:
        """The same history in the exponentials of a step twice as long."""
        entering = interpolation(self.slow, self.rates[self.count - 2 :] / 2)
        return jnp.concatenate([auxiliary[2 : self.count], entering @ auxiliary[self.count :]])

    def decay(self, auxiliary: Array, count: int) -> Array:
        """The sum of all exponentials at lags 0 to count - 1: (exponentials, d) -> (count, d)."""
        near, far = self._decay_factors(count)
        if len(far) == 1:
            return near @ auxiliary
        sums = jnp.einsum("nm,fmd->fnd", near, far[:, :, None] * auxiliary)
        return sums.reshape(-1, auxiliary.shape[1])[:count]

    def gather(self, pulses: Array) -> Array:
        """What a pulse per step has left after the last: (count, d) -> (exponentials, d)."""
        near, far = self._decay_factors(len(pulses))
        padded = jnp.pad(pulses[::-1], ((0, len(far) * len(near) - len(pulses)), (0, 0)))
        groups = jnp.einsum("nm,fnd->fmd", near, padded.reshape(len(far), len(near), -1))
        return jnp.sum(far[:, :, None] * groups, axis=0)

    def _decay_factors(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        width = max(min(count, _DIRECT_LAGS), math.isqrt(count))
        near, far = np.arange(width), np.arange(0, count, width)
        return np.exp(-np.outer(near, self.rates)), np.exp(-np.outer(far, self.rates))


_cached_exponentials = functools.cache(StepExponentials)


def exponentials_for(steps: int) -> StepExponentials:
    """The exponentials for a solve of `steps` steps."""
    return _cached_exponentials(max(steps, 256).bit_length())


class Past(eqx.Module):
    """All that the next steps need to know of the earlier ones."""

    auxiliary: Array  # (exponentials, d)
    ys: Array  # (3, d): the latest values, oldest first
    fs: Array  # (2, d): f at the latest two


class History(eqx.Module):
    """The history coefficients for a vector of orders, valid for lags up to `steps`."""

    terms: StepExponentials = eqx.field(static=True)
    p: int = eqx.field(static=True)
    weights: Array  # (exponentials, orders)
    # (2, orders): the part of a[0] and b[0] that is too fast for the exponentials.
    unresolved: Array

    def __init__(self, alpha: Array, p: int, steps: int) -> None:
        self.terms = exponentials_for(steps)
        self.p = p
        self.weights = self.terms.weights(alpha)
        resolved = np.stack([self.terms.from_slope, self.terms.from_curvature]) @ self.weights
        self.unresolved = _lag_zero(alpha) - resolved

    def lag_weights(self, count: int) -> tuple[Array, Array]:
        """a and b at lags below `count`, each with shape (count, orders)."""
        sources = np.stack([self.terms.from_slope, self.terms.from_curvature], axis=1)
        auxiliary = (sources[:, :, None] * self.weights[:, None]).reshape(len(sources), -1)
        table = self.terms.decay(auxiliary, count).reshape(count, 2, -1)
        table = table.at[0].add(self.unresolved)
        return table[:, 0], self.p * table[:, 1]

    def coefficients(self, count: int) -> "Coefficients":
        """The coefficients for a run of `count` steps."""
        a, b = self.lag_weights(count)
        on_increments = (a + jnp.diff(b, axis=0, prepend=0))[:-1]
        before = jnp.vstack([jnp.zeros_like(b[0]), -b[:-1]])
        first = (np.arange(count) == 0)[:, None]
        slope, curvature = self.unresolved[0], self.p * self.unresolved[1]
        return Coefficients(
            within=jnp.vstack([jnp.ones_like(a[0]), on_increments]),
            on_latest=jnp.where(first, slope + curvature, before),
            on_previous=jnp.where(first, -curvature, 0),
        )

    def symbol(self, offsets: np.ndarray) -> Array:
        """The generating function of increment plus history term, at xi = 1 - offsets."""
        offsets, terms = offsets[:, None], self.terms
        xi = 1 - offsets
        # The rate zero has a pole at xi = 1, where the increment, and so the symbol, vanishes.
        series = offsets / np.where(offsets == 0, 1, offsets - xi * np.expm1(-terms.rates))
        far = series * (terms.from_slope + self.p * offsets * terms.from_curvature)
        near = self.unresolved[0] + self.p * offsets * self.unresolved[1]
        return offsets + xi * (offsets * near + far @ self.weights)

    def at_rest(self, y: Array, f: Array) -> Past:
        """The past of a solution that has stood at `y` until now."""
        auxiliary = jnp.zeros((len(self.weights), len(y)), y.dtype)
        return Past(auxiliary, jnp.stack([y, y, y]), jnp.stack([f, f]))

    def term(self, past: Past, kernel: "Coefficients") -> Array:
        """What `past` adds to each step of the run that follows it."""
        far = self.terms.decay(self.weights * past.auxiliary, len(kernel.within))
        previous, latest = jnp.diff(past.ys, axis=0)
        return far + kernel.on_latest * latest + kernel.on_previous * previous

    def extend(self, past: Past, ys: Array, fs: Array) -> Past:
        """The past after further steps to the values `ys`; `fs` needs only its last two rows."""
        values = jnp.concatenate([past.ys[1:], ys])
        lost = np.expm1(-len(ys) * self.terms.rates)[:, None]
        change = lost * past.auxiliary + self._deposit(jnp.diff(values, axis=0))
        return Past(past.auxiliary + change, values[-3:], jnp.concatenate([past.fs, fs])[-2:])

    def coarsen(self, past: Past, ys: Array, fs: Array) -> Past:
        """Restate a past that ends in `ys` and `fs` for a step twice as long."""
        return Past(self.terms.coarsen(past.auxiliary), ys[-5::2], fs[-3::2])

    def _deposit(self, increments: Array) -> Array:
        """What a run's increments, led by the one before the run, leave in the exponentials."""
        slope = self.terms.from_slope[:, None]
        curvature = self.p * self.terms.from_curvature[:, None]
        count = len(increments) - 1
        if count <= 64:  # one small product is the cheapest form for the blocks of a march
            decay = np.exp(-np.outer(self.terms.rates, np.arange(count)[::-1]))
            own = np.pad((slope + curvature) * decay, ((0, 0), (1, 0)))
            return (own - np.pad(curvature * decay, ((0, 0), (0, 1)))) @ increments
        bends = jnp.diff(increments, axis=0)
        return slope * self.terms.gather(increments[1:]) + curvature * self.terms.gather(bends)


class Coefficients(eqx.Module):
    """The factors on increments in the equations of a run of steps; each is (steps, orders)."""

    within: Array  # on the run's own increments, by distance; 1 for the step's own
    on_latest: Array  # on the last increment before the run, beyond what the exponentials hold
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


def moments(alpha: Array, terms: int) -> Array:
    """The means of (1 - t)^n, n = 1 to `terms`, under the density of `gauss_jacobi`."""
    return alpha[..., None] / (alpha[..., None] + jnp.arange(1.0, terms + 1))
