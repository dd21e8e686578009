"""The polynomial of one step, and a ring that keeps the latest of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.radau.scheme.tableau import combine, radau_iia


class Polynomial(NamedTuple):
    """Time is counted from the latest restart, so that tiny steps after it do not round away."""

    anchor: Array
    offset: Array  # of the step's start
    length: Array
    start: Array  # (d,)
    increments: Array  # (stages, d)

    def at_fraction(self, x: Array) -> Array:
        return self.start + combine(radau_iia(len(self.increments)).basis(x), self.increments)

    def at(self, t: Array) -> Array:
        """The values at times that miss the step by no more than rounding. The increments of an
        empty step are those over a unit of time, and serve its derivative alone."""
        has_length = self.length > 0
        x = ((t - self.anchor) - self.offset) / jnp.where(has_length, self.length, 1)
        return self.at_fraction(clipped(x, 0, jnp.where(has_length, 1.0, 0)))


def clipped(x: Array, low: Array | float, high: Array | float) -> Array:
    """A clip that mends rounding, and so leaves the derivative alone."""
    return lax.stop_gradient(jnp.clip(x, low, high)) + (x - lax.stop_gradient(x))


class DenseOutput(NamedTuple):
    times: Array  # a row per step: its start, anchor, offset and length
    values: Array  # (steps, 1 + stages, d): its first value, and its increments
    added: Array

    @classmethod
    def empty(cls, capacity: int, stages: int, size: int) -> "DenseOutput":
        """One row is spare, for the step that is being tried."""
        rows = capacity + bool(capacity)
        return cls(jnp.zeros((rows, 4)), jnp.zeros((rows, 1 + stages, size)), jnp.int32(0))

    def add(self, polynomial: Polynomial, kept: Array) -> "DenseOutput":
        if not len(self.times):
            return self

        def written(rows: Array, row: Array) -> Array:
            index = self.added % len(rows)
            return lax.dynamic_update_index_in_dim(rows, jnp.where(kept, row, 0), index, 0)

        times = jnp.stack([polynomial.anchor + polynomial.offset, *polynomial[:3]])
        values = jnp.vstack([polynomial.start, polynomial.increments])
        return DenseOutput(
            written(self.times, times), written(self.values, values), self.added + kept
        )

    def lookup(self, t: Array) -> tuple[Polynomial, Array]:
        """The last polynomial that starts by the time `t`, and whether the ring still has it."""
        rows, starts = len(self.times), lax.stop_gradient(self.times)
        oldest, depth = jnp.maximum(self.added - (rows - 1), 0), rows.bit_length()

        def bisect(turn: Array, index: Array) -> Array:
            trial = index + (2**depth >> (turn + 1))
            passed = (trial < self.added) & (starts[trial % rows, 0] <= t)
            return jnp.where(passed, trial, index)

        index = lax.fori_loop(jnp.int32(0), jnp.int32(depth), bisect, oldest) % rows
        (since, *times), values = self.times[index], self.values[index]
        return Polynomial._make((*times, values[0], values[1:])), (oldest == 0) | (since <= t)

    def at(self, ts: Array) -> tuple[Array, Array]:
        """The values at a vector of times, and whether the ring has each."""

        def one(t: Array) -> tuple[Array, Array]:
            polynomial, found = self.lookup(t)
            return polynomial.at(t), found

        return jax.vmap(one)(ts)
