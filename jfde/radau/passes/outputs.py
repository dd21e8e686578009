"""What a pass writes down: the outputs, the times of events, and its steps for `evaluate`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.radau.scheme.dense_output import DenseOutput, Polynomial
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.stepping.state import LoopState, Statistics
from jfde.radau.stepping.step import StepOutput
from jfde.support.batching import any_member


class Values(NamedTuple):
    ys: Array  # (outputs, real components); rows past the known ones hold anything
    event_times: Array
    end: Array
    peak: Array
    crossed: Array

    @classmethod
    def blank(cls, dynamics: Dynamics) -> "Values":
        log, u = OutputBuffers.empty(dynamics), dynamics.u0
        times = log.event_times[: dynamics.settings.firings]
        return cls(log.ys[: len(dynamics.ts)], times, dynamics.t0, 0 * u, jnp.zeros(len(u), bool))


def chunk_size(dynamics: Dynamics) -> int:
    return int(np.clip(len(dynamics.ts) // 128, min(len(dynamics.ts), 8), 1024))


def padded(dynamics: Dynamics, rows: Array) -> Array:
    """`rows`, one per output, with room for a chunk that starts at the last."""
    return jnp.pad(rows, [(0, chunk_size(dynamics))] + [(0, 0)] * (rows.ndim - 1))


def heads_of(dynamics: Dynamics, polynomial: Polynomial) -> Polynomial:
    heads = dynamics.state_map.heads
    return polynomial._replace(
        start=heads(polynomial.start), increments=heads(polynomial.increments)
    )


def over_chunks(dynamics: Dynamics, first: Array, last: Array, visit: Any, state: Any) -> Any:
    """Fold `visit(state, start, times)` over the outputs from `first` up to `last`."""
    ts, size = padded(dynamics, dynamics.ts), chunk_size(dynamics)

    def next_chunk(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        start = jnp.minimum(loop[0], last)
        return start + size, visit(loop[1], start, lax.dynamic_slice_in_dim(ts, start, size))

    return lax.while_loop(lambda loop: any_member(loop[0] < last), next_chunk, (first, state))[1]


class OutputBuffers(NamedTuple):
    ys: Array
    event_times: Array
    dense: DenseOutput

    @classmethod
    def empty(cls, dynamics: Dynamics) -> "OutputBuffers":
        size, settings = (
            dynamics.state_map.layout.size * dynamics.state_map.parts,
            dynamics.settings,
        )
        ys = jnp.zeros((len(dynamics.ts) + chunk_size(dynamics), size))
        spare = len(dynamics.watched) + dynamics.has_events
        return cls(ys, jnp.zeros(settings.firings + spare), DenseOutput.empty(settings.kept, size))

    def after(
        self, dynamics: Dynamics, stride: StepOutput, old: Statistics, new: Statistics
    ) -> "OutputBuffers":
        """Whole chunks are written, as later steps overwrite what lies beyond this one."""
        polynomial, event_times = heads_of(dynamics, stride.polynomial), self.event_times

        def write(ys: Array, start: Array, ts: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(ys, polynomial.at(ts), start, 0)

        if dynamics.has_events:
            times = jnp.full(len(dynamics.watched) + 1, stride.end)
            event_times = lax.dynamic_update_slice_in_dim(event_times, times, old.firings, 0)
        # Infinity marks a step that is too early in its stretch to be accurate on its own.
        kept = lax.stop_gradient(
            polynomial._replace(start=jnp.where(stride.settled, polynomial.start, jnp.inf))
        )
        dense = self.dense.add(kept, stride.accepted & (polynomial.length > 0))
        return OutputBuffers(
            over_chunks(dynamics, old.written, new.written, write, self.ys), event_times, dense
        )

    def values(self, dynamics: Dynamics, state: LoopState) -> Values:
        times = self.event_times[: dynamics.settings.firings]
        times = jnp.where(np.arange(len(times)) < state.stats.firings, times, jnp.nan)
        return Values(
            self.ys[: len(dynamics.ts)],
            times,
            state.time,
            state.magnitudes.peak,
            state.magnitudes.crossed,
        )
