"""The polynomial of one step, and a ring that keeps the latest of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.radau.scheme.tableau import STAGES, basis, combine


class Polynomial(NamedTuple):
    """Time is counted from the latest restart, so that tiny steps after it do not round away."""

    anchor: Array
    offset: Array  # of the step's start
    length: Array
    start: Array  # (d,)
    increments: Array  # (stages, d)

    def at_fraction(self, x: Array) -> Array:
        return self.start + combine(basis(x), self.increments)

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
    """A row per step: its start, anchor, offset and length, then its values."""

    rows: Array
    added: Array

    @classmethod
    def empty(cls, capacity: int, size: int) -> "DenseOutput":
        return cls(jnp.zeros((capacity + 1, 4 + (STAGES + 1) * size)), jnp.int32(0))

    @property
    def held(self) -> Array:
        """One row is spare, for the step that is being tried."""
        return jnp.minimum(self.added, len(self.rows) - 1)

    def add(self, polynomial: Polynomial, kept: Array) -> "DenseOutput":
        since = polynomial.anchor + polynomial.offset
        row = jnp.concatenate(
            [jnp.stack([since, *polynomial[:3]]), polynomial.start, polynomial.increments.ravel()]
        )
        row = jnp.where(kept, row, 0)
        rows = lax.dynamic_update_index_in_dim(self.rows, row, self.added % len(self.rows), 0)
        return DenseOutput(rows, self.added + kept)

    def lookup(self, t: Array) -> tuple[Polynomial, Array]:
        """The last polynomial that starts by the time `t`, and whether the ring still has it."""
        oldest, starts = self.added - self.held, lax.stop_gradient(self.rows)

        def bisect(turn: Array, index: Array) -> Array:
            trial = index + (2**depth >> (turn + 1))
            passed = (trial < self.added) & (starts[trial % len(starts), 0] <= t)
            return jnp.where(passed, trial, index)

        depth = len(starts).bit_length()
        index = lax.fori_loop(jnp.int32(0), jnp.int32(depth), bisect, oldest)
        row = self.rows[index % len(starts)]
        values = row[4:].reshape(STAGES + 1, -1)
        return Polynomial(row[1], row[2], row[3], values[0], values[1:]), (oldest == 0) | (
            row[0] <= t
        )

    def at(self, ts: Array) -> tuple[Array, Array]:
        """The values at a vector of times, and whether the ring has each."""

        def one(t: Array) -> tuple[Array, Array]:
            polynomial, found = self.lookup(t)
            return polynomial.at(t), found

        return jax.vmap(one)(ts)
