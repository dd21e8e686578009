"""Keeping a user's function of the times as it was during a fit, for predictions at other times."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jfde.equations.functions import traceable
from jfde.tracing.programs import compiled
from jfde.tracing.traced import Traced, trace_pure


class Frozen:
    """`function(vector, ts, states)`, which returns a table with a row per time."""

    def __init__(self, name: str, function: Callable[..., Array], *examples: Any) -> None:
        self._name, self._function, self._examples = name, function, examples
        self.traced, self._holds_times = self._read(*examples)

    def at(self, vector: Any, ts: Any, states: Any) -> Array:
        """The table at any number of times."""
        if self.traced.same_as(self._read(*self._examples)[0]):
            return _apply(self._read(vector, ts, states)[0], vector, ts, states)
        if not self._holds_times:
            table, is_pointwise = _in_chunks(
                self.traced, len(self._examples[1]), vector, ts, states
            )
            if is_pointwise:
                return table
        raise ValueError(
            f"{self._name} reads values that have changed since the fit, and cannot be evaluated "
            "at other times without them. Restore them, or fit again."
        )

    def _read(self, vector: Any, ts: Any, states: Any) -> tuple[Traced, bool]:
        """A function that needs the times as plain numbers gets them, and they become its own."""
        read = functools.partial(trace_pure, self._name)
        try:
            return read(self._function, vector, ts, states)[0], False
        except (TypeError, IndexError):
            with traceable(self._name):
                return read(lambda v, _, y: self._function(v, ts, y), vector, ts, states)[0], True


@compiled
def _apply(traced: Traced, *arguments: Any) -> Array:
    return traced(*arguments)


@compiled
def _in_chunks(traced: Traced, size: int, vector: Any, *rows: Any) -> tuple[Array, Array]:
    """The table from a function of exactly `size` rows, and whether their order is immaterial."""
    count = len(rows[0])

    def table(order: np.ndarray) -> Array:
        filled = np.resize(order, (math.ceil(count / size), size))
        chunks = jax.tree.map(lambda leaf: leaf[filled], rows)
        values = jax.vmap(lambda own: traced(vector, *own))(chunks)
        return values.reshape(filled.size, -1)[:count]

    forward, backward = table(np.arange(count)), table(np.arange(count)[::-1])[::-1]
    return forward, ~(abs(forward - backward).max() > 1e-6 * abs(forward).max())
