"""Components with different kernels on one Brownian motion.

What the means of two kernels miss within a step is only partly the same. So the second draw of
each component is mixed from a few, to give the correlations of those remainders.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.numerics.quadrature import hyperbola
from jfde.support.precision import real_dtype, roundoff

_MOST_DRAWS = 8
_POINTS = 96


def mixing(alpha: Array, z: Array) -> Array:
    """The weights of the draws, as (draws, components), with columns of length one."""
    left = _unit(_remainders(alpha, z))
    count, rows = min(len(alpha), _MOST_DRAWS), []
    for k in range(count):  # Gram-Schmidt, with pivots only if it cannot take every column
        pivot = k if count == len(alpha) else jnp.argmax(jnp.sum(left**2, axis=0))
        direction = _unit(left[:, pivot])
        rows.append(direction @ left)
        left -= direction[:, None] * rows[-1]
    weights = jnp.stack(rows)
    return _unit(weights.at[0].add(jnp.all(weights == 0, axis=0)))


def _unit(columns: Array) -> Array:
    """Zero where they are too short to have a direction."""
    squares = jnp.sum(columns**2, axis=0)
    is_long = squares > 100 * roundoff()
    return jnp.where(is_long, columns * lax.rsqrt(jnp.where(is_long, squares, 1)), 0)


def _remainders(alpha: Array, z: Array) -> Array:
    """Each kernel less its mean over the first step, at the points of a quadrature and times the
    roots of its weights. The points crowd towards 0, where a stiff or rough kernel lies."""
    deepest = -np.log(np.finfo(real_dtype()).tiny) / 2
    edges = np.sinh(np.linspace(0, np.arcsinh(2 * deepest), _POINTS + 1)) / 2
    logs, widths = -(edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)[:, None]
    nodes, weights = hyperbola(0)
    weights = weights * np.exp(nodes)
    powers = jnp.exp(np.log(nodes)[:, None] * alpha)
    mittag_leffler = lax.map(
        lambda x: (weights @ (1 / (powers + x))).real, z * jnp.exp(alpha * logs)
    )
    values = np.sqrt(widths) * jnp.exp((alpha - 0.5) * logs) * mittag_leffler
    values /= lax.stop_gradient(jnp.max(abs(values), axis=0))
    constant = np.sqrt(widths * np.exp(logs))
    return values - constant * jnp.sum(constant * values, axis=0) / np.sum(constant**2)
