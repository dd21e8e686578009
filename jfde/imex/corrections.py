"""Lubich's correction terms, which make the scheme exact for chosen powers of t.

Each set of weights W solves, for every step k and every chosen power s,

    sum over j of W[k, j] j^s = the error that the uncorrected rule makes on t^s

as in (2.19), (2.20), (2.24), (3.11) and (3.12). All those errors follow from one integral,

    J(s, k) = 1 / Gamma(alpha) * integral over [k, k + 1] of (k + 1 - t)^(alpha - 1) t^s dt

It has a closed form at k = 0. Gauss-Jacobi quadrature suits the next few steps, and a binomial
series in 1 / (k + 1) the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jfde.imex.history import History, moments
from jfde.imex.window import AdamsMoulton
from jfde.linalg.direct import invert
from jfde.numerics.convolution import Convolution
from jfde.numerics.quadrature import gamma
from jfde.support import inputs

_GAUSS_POINTS = 14  # the error falls as 34^-points at k = 1, the hardest case
Powers = Sequence[ArrayLike] | ArrayLike
_EARLY_STEPS = 32  # later steps use series in 1 / (k + 1)
_SERIES_TERMS = 14  # the error falls as 32^-terms


def gauss_jacobi(alpha: Array, points: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1] for the density alpha (1 - t)^(alpha - 1), by Golub-Welsch."""
    a = alpha - 1
    n = jnp.arange(1.0, points)
    degree = 2 * n + a
    diagonal = jnp.append(-a / (a + 2), -(a**2) / (degree * (degree + 2)))
    beside = 2 * n * (n + a) / (degree * jnp.sqrt(degree**2 - 1))
    nodes, vectors = jnp.linalg.eigh(
        jnp.diag(diagonal) + jnp.diag(beside, 1) + jnp.diag(beside, -1)
    )
    return (nodes + 1) / 2, vectors[0] ** 2


def hyp2f1(a: Array, alpha: Array, z: Array) -> Array:
    """2F1(a, 1; alpha + 1; z) for -1 <= z <= 0, by the paper's quadrature (5.5)."""
    nodes, weights = gauss_jacobi(alpha, _GAUSS_POINTS)
    return (1 - z[..., None] * nodes) ** -a[..., None] @ weights


def binomials(s: Array, terms: int) -> Array:
    """Coefficients of (1 - x)^s for the powers 1 to `terms` of x, along a new last axis."""
    n = jnp.arange(1.0, terms + 1)
    return jnp.cumprod((n - 1 - s[..., None]) / n, axis=-1)


def early_integrals(alpha: Array, s: Array, count: int) -> Array:
    """J(s, k) for k < count and a vector s, with shape (count, len(s))."""
    k = jnp.arange(1.0, count)[:, None]
    later = k**s * hyp2f1(-s, alpha, -1 / k) / gamma(alpha + 1)
    return jnp.vstack([gamma(s + 1) / gamma(s + alpha + 1), later])


class Corrections(eqx.Module):
    """The powers of the paper's four sets of correction terms. An empty tuple means no terms.

    Args:
        sigma: for the integral of lam y, (2.19)-(2.20).
        delta: for the integral of f; defaults to `sigma`.
        sigma_history: for the history term, (2.24); defaults to `sigma`.
        delta_extrapolation: for the extrapolation of f, (3.11)-(3.12); defaults to `delta`.
    """

    sigma: Array
    delta: Array
    sigma_history: Array
    delta_extrapolation: Array

    def __init__(
        self,
        sigma: Powers,
        delta: Powers | None = None,
        sigma_history: Powers | None = None,
        delta_extrapolation: Powers | None = None,
    ) -> None:
        self.sigma = _powers("sigma", sigma)
        self.delta = _powers("delta", delta, self.sigma)
        self.sigma_history = _powers("sigma_history", sigma_history, self.sigma)
        self.delta_extrapolation = _powers("delta_extrapolation", delta_extrapolation, self.delta)

    @property
    def terms(self) -> int:
        """The size of the largest set."""
        return max(len(powers) for powers in jax.tree.leaves(self))


def _powers(name: str, value: Powers | None, default: Array | None = None) -> Array:
    if value is None and default is not None:
        return default
    powers = inputs.real_array(name, value)
    if powers.ndim > 1:
        raise ValueError(f"{name} must be a flat sequence of powers, not of shape {powers.shape}.")
    if isinstance(powers, np.ndarray):
        if np.any(powers <= 0):
            raise ValueError(f"{name} must hold positive powers, not {powers}.")
        if np.any(np.diff(np.sort(powers.ravel())) < 1e-9):
            raise ValueError(f"{name} has repeated powers in {powers}. List each power once.")
    return jnp.atleast_1d(powers)


class CorrectionWeights(NamedTuple):
    """The weights W[k, j] on the first values, each with shape (steps, terms, orders)."""

    lam: Array
    f: Array
    history: Array
    extrapolation: Array


def correction_weights(
    corrections: Corrections, method: AdamsMoulton, alpha: Array, history: History, steps: int
) -> CorrectionWeights:
    """All four sets of weights, for unit step size."""
    a, b = history.lag_weights(steps)

    def for_order(alpha: Array, a: Array, b: Array) -> CorrectionWeights:
        defects = [
            (corrections.sigma, lambda s: integral_defect(alpha, s, method.p, steps)),
            (corrections.delta, lambda s: integral_defect(alpha, s, method.p, steps)),
            (corrections.sigma_history, lambda s: history_defect(alpha, s, a, b)),
            (corrections.delta_extrapolation, lambda s: extrapolation_defect(s, method.p, steps)),
        ]
        return CorrectionWeights(
            *(_weights(s, defect(s)) if len(s) else jnp.zeros((steps, 0)) for s, defect in defects)
        )

    return jax.vmap(for_order, in_axes=-1, out_axes=-1)(alpha, a, b)


def _weights(powers: Array, defect: Array) -> Array:
    """Solve sum_j W[k, j] j^s = defect[k, s] for all k."""
    vandermonde = jnp.arange(1.0, len(powers) + 1)[:, None] ** powers
    return defect @ invert(vandermonde)


def integral_defect(alpha: Array, s: Array, p: int, steps: int) -> Array:
    """The error of the Adams-Moulton rule on t^s, by step and power."""
    new, now = 1 / gamma(alpha + 1 + p), p * alpha / gamma(alpha + 1 + p)
    table = _power_table(s, _EARLY_STEPS + 1)
    early = early_integrals(alpha, s, _EARLY_STEPS) - new * table[1:] - now * table[:-1]
    factors = moments(alpha, _SERIES_TERMS) / gamma(alpha + 1) - now
    return _continued(early, s, factors.at[:p].set(0), steps)


def extrapolation_defect(s: Array, p: int, steps: int) -> Array:
    """The error of the extrapolation on t^s. IMEX(1) takes its first step implicitly instead."""
    differences = jnp.diff(_power_table(s, _EARLY_STEPS + 1), n=p + 1, axis=0)
    early = jnp.pad(differences, ((p, 0), (0, 0)))
    n = jnp.arange(1.0, _SERIES_TERMS + 1)
    return _continued(early, s, 2**n - 2 if p else -jnp.ones_like(n), steps)


def history_defect(alpha: Array, s: Array, a: Array, b: Array) -> Array:
    """The error of the history term on t^s, with the exact term from J(s - alpha, k)."""
    steps = len(a)
    increments = extrapolation_defect(s, 0, steps)
    shifted = integral_defect(alpha, s - alpha, 0, steps)
    shifted += _power_table(s - alpha, steps + 1)[1:] / gamma(alpha + 1)
    exact = gamma(s + 1) / gamma(s + 1 - alpha) * shifted - increments
    bends = extrapolation_defect(s, 1, steps)
    discrete = Convolution(a[:, None])(increments) + Convolution(b[:, None])(bends)
    return jnp.pad(exact[1:] - discrete[:-1], ((1, 0), (0, 0)))


def _power_table(s: Array, count: int) -> Array:
    """k^s for k < count, with a zero row for k = 0 that has a zero derivative too."""
    return jnp.pad(jnp.arange(1.0, count)[:, None] ** s, ((1, 0), (0, 0)))


def _continued(early: Array, s: Array, factors: Array, steps: int) -> Array:
    """Continue a table by (k + 1)^s sum_n factors[n] binom(s, n) (-1 / (k + 1))^n, n >= 1.

    The terms that would cancel are left out of `factors`.
    """
    ends = jnp.arange(len(early) + 1.0, steps + 1)[:, None]
    series = jnp.zeros(())
    for coefficient in (binomials(s, _SERIES_TERMS) * factors).T[::-1]:
        series = (series + coefficient) / ends
    return jnp.concatenate([early, ends**s * series])[:steps]
