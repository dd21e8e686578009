"""The fractional integral of a power over one step, from which the corrections are built.

    J(s, k) = 1 / Gamma(alpha) * integral over [k, k + 1] of (k + 1 - t)^(alpha - 1) t^s dt

It has a closed form at k = 0. Gauss-Jacobi quadrature suits the next few steps, and a binomial
series in 1 / (k + 1) the rest.
"""

import jax.numpy as jnp
from jax import Array

from jfde.numerics.quadrature import gamma

_GAUSS_POINTS = 14  # the error falls as 34^-points at k = 1, the hardest case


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


def moments(alpha: Array, terms: int) -> Array:
    """The means of (1 - t)^n, n = 1 to `terms`, under the density of `gauss_jacobi`."""
    return alpha[..., None] / (alpha[..., None] + jnp.arange(1.0, terms + 1))


def early_integrals(alpha: Array, s: Array, count: int) -> Array:
    """J(s, k) for k < count and a vector s, with shape (count, len(s))."""
    k = jnp.arange(1.0, count)[:, None]
    later = k**s * hyp2f1(-s, alpha, -1 / k) / gamma(alpha + 1)
    return jnp.vstack([gamma(s + 1) / gamma(s + alpha + 1), later])
