"""What a pass writes down: the outputs, the times of events, and its steps for `evaluate`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.radau.control.error_norm import Magnitudes
from jfde.radau.scheme.dense_output import DenseOutput, Polynomial
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.stepping.state import LoopState, Statistics
from jfde.radau.stepping.step import StepOutput
from jfde.tracing.transforms import any_member


class Values(NamedTuple):
    ys: Array  # (outputs, real components); rows past the known ones hold anything
    anchors: Array  # the stop before each output, in a solve that is being differentiated
    drifting: Array  # `ys` again, at times that move with their steps; if stops move
    event_times: Array
    end: Array
    magnitudes: Magnitudes
    tangent_magnitudes: Magnitudes | None

    @classmethod
    def blank(cls, dynamics: Dynamics) -> "Values":
        count, empty = len(dynamics.ts), OutputBuffers.empty(dynamics)
        seen = Magnitudes.start(dynamics.state_map, dynamics.u0)
        times = empty.event_times[: dynamics.settings.firings]
        of_tangents = seen if dynamics.settings.differentiated else None
        return cls(
            empty.ys[:count],
            empty.anchors[:count],
            empty.drifting[:count],
            times,
            dynamics.t0,
            seen,
            of_tangents,
        )


def chunk_size(dynamics: Dynamics) -> int:
    count, most = len(dynamics.ts), max(min(2**14 // len(dynamics.u0), 1024), 1)
    return min(max(count // 128, min(count, 8)), most)


def heads_of(dynamics: Dynamics, polynomial: Polynomial) -> Polynomial:
    heads = dynamics.state_map.heads
    return polynomial._replace(
        start=heads(polynomial.start), increments=heads(polynomial.increments)
    )


def over_chunks(dynamics: Dynamics, first: Array, last: Array, visit: Any, state: Any) -> Any:
    """Fold `visit(state, start, times)` over the outputs from `first` up to `last`."""
    size = chunk_size(dynamics)
    ts = jnp.pad(dynamics.ts, (0, size))

    def next_chunk(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        start = jnp.minimum(loop[0], last)
        return start + size, visit(loop[1], start, lax.dynamic_slice_in_dim(ts, start, size))

    return lax.while_loop(lambda loop: any_member(loop[0] < last), next_chunk, (first, state))[1]


class OutputBuffers(NamedTuple):
    ys: Array
    anchors: Array
    drifting: Array
    event_times: Array
    dense: DenseOutput

    @classmethod
    def empty(cls, dynamics: Dynamics) -> "OutputBuffers":
        size, settings = (
            dynamics.state_map.layout.size * dynamics.state_map.parts,
            dynamics.settings,
        )
        rows = len(dynamics.ts) + chunk_size(dynamics)
        spare = len(dynamics.watched) + dynamics.has_events
        return cls(
            jnp.zeros((rows, size)),
            jnp.zeros(rows * settings.differentiated),
            jnp.zeros((rows * settings.stops_move, size)),
            jnp.zeros(settings.firings + spare),
            DenseOutput.empty(settings.kept, dynamics.tableau.stages, size),
        )

    def after(
        self, dynamics: Dynamics, output: StepOutput, old: Statistics, new: Statistics
    ) -> "OutputBuffers":
        """Whole chunks are written, as later steps overwrite what lies beyond this one."""
        polynomial, event_times = heads_of(dynamics, output.polynomial), self.event_times

        def write(buffers: tuple[Array, ...], start: Array, ts: Array) -> tuple[Array, ...]:
            held = Polynomial(*lax.stop_gradient(polynomial[:3]), *polynomial[3:])
            chunks = (
                polynomial.at(ts),
                jnp.full(len(ts), held.anchor),
                held.at(lax.stop_gradient(ts)),
            )
            return tuple(
                lax.dynamic_update_slice_in_dim(buffer, chunk, start, 0) if buffer.size else buffer
                for buffer, chunk in zip(buffers, chunks, strict=True)
            )

        if dynamics.has_events:
            event_times = lax.dynamic_update_slice_in_dim(event_times, output.ends, old.firings, 0)
        # Infinity marks a step that is too early in its stretch to be accurate on its own.
        kept = polynomial._replace(start=jnp.where(output.settled, polynomial.start, jnp.inf))
        dense = self.dense.add(lax.stop_gradient(kept), output.accepted & (polynomial.length > 0))
        written = over_chunks(dynamics, old.written, new.written, write, self[:3])
        return OutputBuffers._make((*written, event_times, dense))

    def values(self, dynamics: Dynamics, state: LoopState) -> Values:
        count, times = len(dynamics.ts), self.event_times[: dynamics.settings.firings]
        times = jnp.where(np.arange(len(times)) < state.stats.firings, times, jnp.nan)
        end = state.time
        if dynamics.settings.stops_move:  # the last of several stops at one time need not move
            last = jnp.append(times, end)[jnp.maximum(state.stats.firings - 1, 0)]
            end = jnp.where(state.stats.ended_by_event, last, lax.stop_gradient(end))
        seen = state.magnitudes, state.tangent_magnitudes
        return Values(
            self.ys[:count], self.anchors[:count], self.drifting[:count], times, end, *seen
        )
