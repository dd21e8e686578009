"""The kernel t^(alpha - 1) E_(alpha, alpha)(-z t^alpha) of the noise, with time counted in steps.

A step's first draw is its increment of W, which acts through the kernel's mean over each step.
Its second stands for what those means miss, nearly all of which is in the step itself. That is the
hybrid scheme of Bennedsen, Lunde and Pakkanen, with the damping inside the kernel.

For two components with different kernels on one Brownian motion, what the means miss is only partly
the same. So the second draw of each is mixed from a few, to give the right correlations.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.imex.history import StepExponentials, exponentials_for
from jfde.numerics.quadrature import gamma, hyperbola, legendre
from jfde.support.machine import real_dtype, roundoff

_NEAR = 16  # lags whose variance the second draw makes up for
_POINTS = 4  # Gauss's, for each of those lags
_TERMS = 28  # of the kernel's power series, which reach rounding level up to z = 1
_MOST_DRAWS = 8  # what the means miss is so alike that so many span it for any orders
_PANELS = 96  # of the first step, in log t


class _Tables(NamedTuple):
    """Each turns the kernel's Laplace transform at the `nodes` into values, as their real part."""

    nodes: np.ndarray
    means: np.ndarray  # over the first lags
    samples: np.ndarray  # at Gauss's points within those, from lag 1 on
    weights: np.ndarray  # of the exponentials that give the means from lag 1 on


@functools.cache
def _tables(steps: int, roundoff: float) -> _Tables:
    nodes, weights = (x / (2 * steps) for x in hyperbola(math.log10(2 * steps)))

    def means(lags: np.ndarray) -> np.ndarray:
        starts = np.where(lags[:, None] > 0, np.exp(np.outer(lags, nodes)), 0)
        return weights / nodes * (np.exp(np.outer(lags + 1, nodes)) - starts)

    inside = (np.arange(1, _NEAR)[:, None] + legendre(_POINTS)[0])[..., None]
    lags = np.unique(np.geomspace(1, steps, 12 * steps.bit_length()).round())
    decay = np.exp(-np.outer(lags - 1, exponentials_for(steps - 1).rates))
    fitted = np.linalg.pinv(decay, rcond=max(1e-9, 100 * roundoff)) @ means(lags)
    return _Tables(nodes, means(np.arange(_NEAR)), weights * np.exp(inside * nodes), fitted)


class NoiseKernel(eqx.Module):
    """What the two draws of a step add to Z, for g = 1. The last axis has one entry or d."""

    terms: StepExponentials = eqx.field(static=True)
    own: Array  # (2, ...): at the end of their own step
    weights: Array  # (exponentials, ...): of the first draw, from the end of the next step on

    def __init__(self, alpha: Array, damping: Array, h: Array, steps: int, is_seen: Array) -> None:
        """Only an unknown that `is_seen` needs the second draw. A helper is integrated again."""
        self.terms = exponentials_for(steps)
        tables = _tables(2 ** max(steps, 256).bit_length(), roundoff())
        alpha, z = jnp.broadcast_arrays(alpha, damping * h**alpha)
        transform = 1 / (jnp.exp(np.log(tables.nodes)[:, None] * alpha) + z)
        means, scale = (tables.means @ transform).real, h ** (alpha - 0.5)
        is_seen &= alpha > 0.5
        missed = _missed_variance(tables, jnp.where(alpha > 0.5, alpha, 1), z, means)
        second = jnp.where(
            is_seen & (missed > roundoff() ** 1.5),
            jnp.sqrt(jnp.maximum(missed, roundoff() ** 2)),
            0,
        )
        self.own = scale * jnp.stack(jnp.broadcast_arrays(means[0], second))
        self.weights = scale * (tables.weights @ transform).real


def _missed_variance(tables: _Tables, alpha: Array, z: Array, means: Array) -> Array:
    """The integral of the kernel's square, less that of its means. Up to z = 1, a power series
    gives the first step's; beyond that, the whole integral scales as a power of z."""
    mild, powers = jnp.where(z < 1, z, 1), alpha * np.arange(1, _TERMS + 1)[:, None]
    factors = jnp.cumprod(jnp.where(np.arange(_TERMS)[:, None], -mild, 1), axis=0)
    terms = factors / gamma(powers + 1)
    slopes = terms * (powers - 1)
    first = jnp.sum(slopes[:, None] * slopes / (powers[:, None] + powers - 1), axis=(0, 1))
    samples = (tables.samples @ (1 / (jnp.exp(np.log(tables.nodes)[:, None] * alpha) + mild))).real
    weights = legendre(_POINTS)[1]
    later = weights @ samples
    missed = first + jnp.sum(weights @ (samples - later[:, None]) ** 2, axis=0)
    whole = missed + jnp.sum(terms, axis=0) ** 2 + jnp.sum(later**2, axis=0)
    stiff = whole * jnp.where(z < 1, 1, z) ** (1 / alpha - 2) - jnp.sum(means**2, axis=0)
    return jnp.where(z < 1, missed, stiff)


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
    edges = np.sinh(np.linspace(0, np.arcsinh(2 * deepest), _PANELS + 1)) / 2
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
