"""Quadrature rules, polynomial interpolation and the gamma function."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike


def gamma(x: ArrayLike) -> Array:
    """The gamma function of a positive argument."""
    return jnp.exp(gammaln(x))


def legendre(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def interpolation(nodes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The matrix that takes a polynomial's values at `nodes` to those at `targets`."""
    others = [np.delete(nodes, j) for j in range(len(nodes))]
    columns = [
        np.prod((targets[:, None] - rest) / (node - rest), axis=1)
        for node, rest in zip(nodes, others, strict=True)
    ]
    return np.stack(columns, axis=1)
