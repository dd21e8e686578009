"""Measuring the error of a step against the tolerance."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.radau.scheme.dynamics import Dynamics, StateMap
from jfde.radau.scheme.tableau import combine, radau_iia
from jfde.support.machine import roundoff

_FIELD = 16  # entries of a leaf from which they are taken to share their rounding errors


class Magnitudes(NamedTuple):
    """What each unknown has been so far."""

    peak: Array
    area: Array  # under its size
    crossed: Array
    noise: Array  # what the rounding of other unknowns has left in it, over the largest of them

    @classmethod
    def start(cls, state_map: StateMap, u: Array) -> "Magnitudes":
        zeros = jnp.zeros_like(u)
        return cls(state_map.sizes(u), zeros, jnp.zeros(len(u), bool), zeros)

    def after(
        self, state_map: StateMap, u: Array, end: Array, h: Array, noise: Array | None
    ) -> "Magnitudes":
        size, total = state_map.sizes(end), self.noise
        crossed = (u * end < 0) if state_map.parts == 1 else self.crossed
        if noise is not None:
            inherited = noise - 64 * roundoff() * jnp.maximum(size, abs(u))
            largest = jnp.max(jnp.maximum(size, abs(u)))
            total += jnp.where((inherited > 0) & (largest > 0), inherited / largest, 0)
        return Magnitudes(
            jnp.maximum(self.peak, size), self.area + h * size, self.crossed | crossed, total
        )

    def floor(self, elapsed: Array) -> Array:
        """The least that counts as its size: its mean if it has passed through zero, and else the
        level to which rounding lets it decay."""
        mean = jnp.where(self.crossed, self.area / elapsed, 0)
        return jnp.maximum(mean, roundoff() * self.peak)


def rounding_level(state_map: StateMap, sizes: Array, peak: Array) -> Array:
    """The error that rounding alone leaves in unknowns of these sizes, along the last axis.

    The entries of a field are mixed by sums and transforms. Elsewhere only those are taken for
    noise that have never risen above that of the largest.
    """
    entries = [math.prod(shape) for shape in state_map.layout.shapes]
    largest = jnp.max(sizes, axis=-1, keepdims=True)
    levels = jnp.where(peak < 64 * roundoff() * largest, largest, sizes)
    if max(entries) >= _FIELD:
        ends = np.cumsum(entries)[:-1] * (sizes.shape[-1] // state_map.layout.size)
        leaves = zip(jnp.split(levels, ends, axis=-1), entries, strict=True)
        shared = [_largest(leaf) if count >= _FIELD else leaf for leaf, count in leaves]
        levels = jnp.concatenate(shared, axis=-1)
    return 8 * roundoff() * levels + jnp.finfo(sizes.dtype).tiny / roundoff() ** 2


def _largest(leaf: Array) -> Array:
    return jnp.broadcast_to(jnp.max(leaf, axis=-1, keepdims=True), leaf.shape)


def step_sizes(state_map: StateMap, start: Array, increments: Array) -> Array:
    """How large each unknown is over a step."""
    end, middle = (state_map.sizes(start + increments[i]) for i in (-1, len(increments) // 2))
    return jnp.maximum(jnp.maximum(end, middle), state_map.sizes(start))


class ErrorNorm(NamedTuple):
    """The error allowed in one step."""

    state_map: StateMap
    rtol: Array
    atol: Array
    start: Array
    floor: Array
    peak: Array

    @classmethod
    def of(
        cls, dynamics: Dynamics, strictness: Array, u: Array, magnitudes: Magnitudes, elapsed: Array
    ) -> "ErrorNorm":
        rtol, atol = (strictness * x for x in dynamics.tolerance)
        return lax.stop_gradient(
            cls(dynamics.state_map, rtol, atol, u, magnitudes.floor(elapsed), magnitudes.peak)
        )

    def allowed(self, increments: Array, share: Array | float = 1.0) -> Array:
        """`share` of the tolerance, but no less than rounding leaves."""
        sizes = jnp.maximum(step_sizes(self.state_map, self.start, increments), self.floor)
        rounding = rounding_level(self.state_map, sizes, self.peak)
        return share * (self.atol + self.rtol * sizes) + rounding


def top_coefficient(increments: Array) -> Array:
    """The size of the highest Legendre term of a step. It bounds the error between the stages as
    well as at the end, mostly by a wide margin."""
    return abs(combine(radau_iia(len(increments)).to_legendre[-1], increments))
