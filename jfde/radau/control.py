"""Measuring the error of a step, and choosing the length of the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre as series

from jfde.radau.dynamics import Dynamics, Packing
from jfde.radau.tableau import NODES, STAGES, TO_LEGENDRE, combine
from jfde.support.precision import roundoff

_MOST_GROWTH = 8.0
_FIELD = 16  # entries of a leaf from which they are taken to share their rounding errors


class Magnitudes(NamedTuple):
    """What each unknown has been so far."""

    peak: Array
    area: Array  # under its size
    crossed: Array

    @classmethod
    def start(cls, packing: Packing, u: Array) -> "Magnitudes":
        return cls(packing.sizes(u), jnp.zeros_like(u), jnp.zeros(len(u), bool))

    def after(self, packing: Packing, u: Array, end: Array, h: Array) -> "Magnitudes":
        size = packing.sizes(end)
        crossed = (u * end < 0) if packing.parts == 1 else self.crossed
        return Magnitudes(
            jnp.maximum(self.peak, size), self.area + h * size, self.crossed | crossed
        )

    def floor(self, elapsed: Array) -> Array:
        """The least that counts as its size: its mean if it has passed through zero, and else the
        level to which rounding lets it decay."""
        mean = jnp.where(self.crossed, self.area / elapsed, 0)
        return jnp.maximum(mean, roundoff() * self.peak)


def rounding_level(packing: Packing, sizes: Array, peak: Array) -> Array:
    """The error that rounding alone leaves in unknowns of these sizes, along the last axis.

    The entries of a field are mixed by sums and transforms. Elsewhere only those are taken for
    noise that have never risen above that of the largest.
    """
    entries = [int(np.prod(shape)) for shape in packing.layout.shapes]
    counts = np.multiply(entries, sizes.shape[-1] // packing.layout.size)
    largest = jnp.max(sizes, axis=-1, keepdims=True)
    levels = jnp.where(peak < 64 * roundoff() * largest, largest, sizes)
    if max(entries) >= _FIELD:
        leaves = jnp.split(levels, np.cumsum(counts)[:-1], axis=-1)
        shared = [
            x.max(axis=-1, keepdims=True, initial=0) + 0 * x if n >= _FIELD else x
            for x, n in zip(leaves, entries, strict=True)
        ]
        levels = jnp.concatenate(shared, axis=-1)
    return 8 * roundoff() * levels + jnp.finfo(sizes.dtype).tiny / roundoff() ** 2


class Yardstick(NamedTuple):
    """The error allowed in one step."""

    packing: Packing
    rtol: Array
    atol: Array
    start: Array
    floor: Array
    peak: Array

    @classmethod
    def of(
        cls, dynamics: Dynamics, strictness: Array, u: Array, seen: Magnitudes, elapsed: Array
    ) -> "Yardstick":
        rtol, atol = (strictness * x for x in dynamics.tolerance)
        return lax.stop_gradient(
            cls(dynamics.packing, rtol, atol, u, seen.floor(elapsed), seen.peak)
        )

    def sizes(self, increments: Array) -> Array:
        own = self.packing.sizes(self.start + increments[-1])
        middle = self.packing.sizes(self.start + increments[STAGES // 2])
        return jnp.maximum(
            jnp.maximum(own, middle), jnp.maximum(self.packing.sizes(self.start), self.floor)
        )

    def allowed(self, increments: Array, share: Array | float = 1.0) -> Array:
        """`share` of the tolerance, but no less than rounding leaves."""
        sizes = self.sizes(increments)
        return share * (self.atol + self.rtol * sizes) + rounding_level(
            self.packing, sizes, self.peak
        )


def top_coefficient(increments: Array) -> Array:
    """The size of the highest Legendre term of a step. It bounds the error between the stages as
    well as at the end, mostly by a wide margin."""
    return abs(combine(TO_LEGENDRE[-1], increments))


def tangent_error(yardstick: Yardstick, u: Array, increments: Array) -> Array:
    """The error of the tangents that `jax.jvp` carries along, over a named axis of directions.

    Steps that suit a solution at rest may be far too long for its derivative.
    """
    du, changes = lax.stop_gradient((_tangent_of(u), _tangent_of(increments)))
    sizes = jnp.maximum(abs(du), jnp.max(abs(du + changes), axis=0))
    own = 10 * yardstick.rtol * sizes + 64 * roundoff() * jnp.max(sizes)
    error = jnp.max(
        top_coefficient(changes) / (own + 10 * yardstick.allowed(lax.stop_gradient(increments)))
    )
    return lax.pmax(
        jnp.where(jnp.all(jnp.isfinite(du)), jnp.nan_to_num(error, nan=jnp.inf, posinf=jnp.inf), 0),
        DIRECTIONS,
    )


DIRECTIONS = "jfde_directions"


@jax.custom_jvp
def _tangent_of(x: Array) -> Array:
    return jnp.zeros_like(x)


@_tangent_of.defjvp
def _reveal(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return tangents[0], jnp.zeros_like(tangents[0])


def step_factor(error: Array, trend: Array, is_first: Array, rejections: Array) -> Array:
    """The next length over this one. `trend` is how the ideal length has been changing."""
    # The first step of a stretch holds a singularity, so its error falls slowly with its length.
    power = jnp.where(is_first & (error > 1), 0.6, 1 / STAGES)
    factor = 0.85 * error**-power * jnp.where(error > 1, 1, trend)
    most = jnp.where(
        error > 1, jnp.where(rejections > 0, 0.3, 0.9), jnp.where(rejections > 0, 1, _MOST_GROWTH)
    )
    return jnp.clip(factor, jnp.where(is_first, 1e-4, 0.1), most)


_MONOMIALS = np.stack(
    [np.pad(series.leg2poly(row), (0, STAGES))[: STAGES + 1] for row in np.eye(STAGES + 1)]
)


def extrapolated(increments: Array, ratio: Array) -> Array:
    """A guess for the next step, `ratio` times as long, from the polynomial of the last.

    The Legendre series diverges out there, so it is cut off before its smallest term.
    """
    x = 1 + 2 * ratio * NODES
    powers = jnp.stack([x**k for k in range(STAGES + 1)], axis=1)
    polynomials = jnp.sum(powers[:, None] * _MONOMIALS[1:], axis=-1) - 1  # (stage, degree)
    coefficients = combine(TO_LEGENDRE[1:], increments)
    terms = abs(coefficients) * polynomials[-1][:, None]
    pairs = terms + jnp.concatenate([terms[1:], terms[-1:]])
    smallest = jnp.argmin(pairs, axis=0)
    return combine(
        polynomials,
        jnp.where(np.arange(STAGES)[:, None] <= smallest - (ratio > 3), coefficients, 0),
    )
