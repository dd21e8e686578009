"""One integration over the interval: the loop over steps, and what it writes down on the way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.radau.dynamics import Dynamics
from jfde.radau.errors import Magnitudes
from jfde.radau.state import RUNNING, Accuracy, Integrator, LoopState
from jfde.radau.step import StepOutput, initial_state, step
from jfde.radau.tableau import DenseOutput, Polynomial
from jfde.support.progress import poll_interrupt
from jfde.tracing.transforms import any_in_batch

_CALLS_PER_STEP = 64  # of f, roughly
_CHUNK_NUMBERS, _LONGEST_CHUNK = 2**14, 1024  # outputs are written a chunk at a time, in cache
_TYPICAL_STEPS = 128  # a chunk is about what one of so many steps writes
_BAR_SHARE = 0.6  # of what is left of the progress bar, that each integration takes


class Values(NamedTuple):
    """The results of an integration that the global check compares."""

    ys: Array  # (outputs, real components); rows past the known ones hold anything
    restarts: Array  # the latest before each output, in a solve that is being differentiated
    drifting: Array  # `ys` again, at times that move with their steps; if breakpoints move
    event_times: Array
    end: Array
    magnitudes: Magnitudes
    tangent_magnitudes: Magnitudes | None


class Report(NamedTuple):
    """The rest of them. Nothing in it has a derivative."""

    code: Array
    known: Array  # the number of outputs with a value
    steps: Array
    estimate: Array
    accuracy: Accuracy
    dense: DenseOutput


def integrate_once(
    integrator: Integrator, accuracy: Accuracy, wanted: Array
) -> tuple[Values, Report, LoopState]:
    """`wanted` is False for a member of a batch that has its answer already."""
    dynamics = integrator.dynamics

    def advance(carry: tuple[LoopState, _Buffers]) -> tuple[LoopState, _Buffers]:
        old, buffers = carry
        new, output = step(integrator, old)
        _show_progress(dynamics, accuracy.number, old.time, new.time)
        return new, buffers.after(integrator, output, old, new)

    state = initial_state(integrator, accuracy)
    state = state._replace(stats=state.stats._replace(code=jnp.where(wanted, state.stats.code, 0)))
    first = (state, _Buffers.empty(integrator))
    state, buffers = repeat_while(dynamics, lambda s: any_in_batch(s[0].is_running), advance, first)
    stats = state.stats
    report = Report(stats.code, stats.written, stats.steps, stats.error, accuracy, buffers.dense)
    return buffers.values(dynamics, state), report, state


def blank_results(integrator: Integrator, accuracy: Accuracy) -> tuple[Values, Report]:
    """Results of the right shapes, from before any integration."""
    dynamics, empty, none = integrator.dynamics, _Buffers.empty(integrator), jnp.int32(0)
    seen = Magnitudes.start(dynamics.state_map, dynamics.u0)
    values = Values(
        *empty.trimmed(dynamics), dynamics.interval.t0, seen, integrator.tangents.init(dynamics)
    )
    return values, Report(jnp.int32(RUNNING), none, none, jnp.zeros(()), accuracy, empty.dense)


def repeat_while(
    dynamics: Dynamics, goes_on: Callable[[Any], Array], advance: Callable[[Any], Any], start: Any
) -> Any:
    """`lax.while_loop`, with a look for Ctrl-C now and then. That has a loop of its own, since XLA
    can make one kernel of the inner loop only if it holds no call to the host."""
    monitor = dynamics.settings.monitor
    if not monitor.work:
        return lax.while_loop(goes_on, advance, start)

    def run(state: Any) -> Any:
        state = lax.while_loop(
            lambda loop: goes_on(loop[1]) & (loop[0] < monitor.period(_CALLS_PER_STEP)),
            lambda loop: (loop[0] + 1, advance(loop[1])),
            (jnp.int32(0), state),
        )[1]
        lax.cond(any_in_batch(goes_on(state)), poll_interrupt, lambda: None)
        return state

    return lax.while_loop(goes_on, run, start)


def _show_progress(dynamics: Dynamics, number: Array, before: Array, after: Array) -> None:
    settings, interval = dynamics.settings, dynamics.interval
    if report := settings.monitor.report:
        done = (jnp.stack([before, after]) - interval.t0) / (interval.t1 - interval.t0)
        if not settings.steps_for_evaluate:  # a large system spends as long on its first moments
            done = (done + jnp.clip(1 + jnp.log2(done) / 20, 0, 1)) / 2
        if settings.check:
            done = 1 - (1 - _BAR_SHARE) ** number * (1 - _BAR_SHARE * done)
        percents = lax.stop_gradient(jnp.floor(99 * done))
        lax.cond(any_in_batch(percents[1] > percents[0]), report, lambda _: None, percents[1] / 100)


def chunk_size(dynamics: Dynamics) -> int:
    count = len(dynamics.interval.ts)
    most = np.clip(_CHUNK_NUMBERS // len(dynamics.u0), 1, _LONGEST_CHUNK)
    return min(max(count // _TYPICAL_STEPS, min(count, 8)), int(most))


def over_chunks(dynamics: Dynamics, first: Array, last: Array, visit: Any, state: Any) -> Any:
    """Fold `visit(state, start, times)` over the outputs from `first` up to `last`."""
    size = chunk_size(dynamics)
    ts = jnp.pad(dynamics.interval.ts, (0, size))

    def next_chunk(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        start = jnp.minimum(loop[0], last)
        return start + size, visit(loop[1], start, lax.dynamic_slice_in_dim(ts, start, size))

    return lax.while_loop(lambda loop: any_in_batch(loop[0] < last), next_chunk, (first, state))[1]


def of_components(dynamics: Dynamics, step: Polynomial) -> Polynomial:
    """Without the helper unknowns."""
    own = dynamics.state_map.components
    return step._replace(start=own(step.start), increments=own(step.increments))


class _Buffers(NamedTuple):
    """The first four are as in `Values`, with spare rows at the end."""

    ys: Array
    restarts: Array
    drifting: Array
    event_times: Array
    dense: DenseOutput

    @classmethod
    def empty(cls, integrator: Integrator) -> "_Buffers":
        dynamics = integrator.dynamics
        settings = integrator.dynamics.settings
        events = integrator.events
        size = dynamics.state_map.layout.size * dynamics.state_map.parts
        rows = len(dynamics.interval.ts) + chunk_size(dynamics)
        return cls(
            jnp.zeros((rows, size)),
            jnp.zeros(rows * settings.differentiated),
            jnp.zeros((rows * settings.breakpoints_move, size)),
            jnp.zeros(settings.most_events + len(events.conditions) + bool(len(events))),
            DenseOutput.empty(settings.steps_for_evaluate, dynamics.tableau.stages, size),
        )

    def after(
        self, integrator: Integrator, output: StepOutput, old: LoopState, new: LoopState
    ) -> "_Buffers":
        """Whole chunks are written, as later steps overwrite what lies beyond this one."""
        dynamics, times = integrator.dynamics, self.event_times
        step = of_components(dynamics, output.polynomial)

        def write(buffers: tuple[Array, ...], start: Array, ts: Array) -> tuple[Array, ...]:
            held = Polynomial(*lax.stop_gradient(step[:3]), *step[3:])
            chunks = (
                step.at(ts),
                jnp.full(len(ts), held.t_restart),
                held.at(lax.stop_gradient(ts)),
            )
            return tuple(
                lax.dynamic_update_slice_in_dim(buffer, chunk, start, 0) if buffer.size else buffer
                for buffer, chunk in zip(buffers, chunks, strict=True)
            )

        if len(integrator.events):
            times = lax.dynamic_update_slice_in_dim(times, output.event_times, old.events.total, 0)
        # Infinity tells `evaluate` that it must solve again for a time inside this step.
        kept = step._replace(start=jnp.where(output.is_settled, step.start, jnp.inf))
        dense = self.dense.add(lax.stop_gradient(kept), output.accepted & (step.length > 0))
        written = over_chunks(dynamics, old.stats.written, new.stats.written, write, self[:3])
        return _Buffers._make((*written, times, dense))

    def trimmed(self, dynamics: Dynamics) -> tuple[Array, Array, Array, Array]:
        count, most = len(dynamics.interval.ts), dynamics.settings.most_events
        return (
            self.ys[:count],
            self.restarts[:count],
            self.drifting[:count],
            self.event_times[:most],
        )

    def values(self, dynamics: Dynamics, state: LoopState) -> Values:
        ys, restarts, drifting, times = self.trimmed(dynamics)
        events = state.events
        end = state.time
        times = jnp.where(np.arange(len(times)) < events.total, times, jnp.nan)
        if dynamics.settings.breakpoints_move:  # the last of several at one time need not move
            last = jnp.append(times, end)[jnp.maximum(events.total - 1, 0)]
            end = jnp.where(events.has_ended, last, lax.stop_gradient(end))
        return Values(ys, restarts, drifting, times, end, state.magnitudes, state.tangents)
