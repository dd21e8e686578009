"""What interrupts a solution: sampled inputs, times at which f jumps, and events.

An event changes the state or ends the solve. A time event has its times given, and a state event
occurs where a function of the state rises through zero. A `Schedule` holds all of these for one
solve, with their functions traced.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.functions import Function, UserFunction, example_time, read, shaped, stored
from jfde.equations.state import Layout
from jfde.support import inputs
from jfde.support.machine import roundoff
from jfde.tracing.transforms import is_traced, standard_arithmetic

_ROUNDING_SLACK = 4  # roundoffs by which a time computed as t0 + n h may miss the last sample


class Signal(eqx.Module):
    """Samples joined into a function of time, called as `u(t)`.

    In `args` it declares its sample times as `jumps`. Outside them it is an error, or NaN if the
    time is traced, which fails a solve.

    Args:
        ts: rising times.
        values: the samples, with time as the first axis.
        hold: keep each value until the next sample, in place of joining them linearly.
    """

    ts: Array
    values: Array
    hold: bool = eqx.field(static=True)

    def __init__(self, ts: Any, values: Any, hold: bool = False) -> None:
        self.ts, self.values = map(jnp.asarray, checked_samples(ts, values, "values"))
        self.hold = bool(hold)

    def __call__(self, t: Any) -> Array:
        t = inputs.real_array("t", t)
        self.check_covers("t", t)
        return read_signal(self, t)

    def check_covers(self, name: str, t: inputs.Numbers) -> None:
        """Refuse concrete times outside the samples."""
        if not is_traced((self, t)) and not np.all(covers(np.asarray(self.ts), t)):
            ts = np.asarray(self.ts)
            raise ValueError(
                f"{name} reaches from {t.min():g} to {t.max():g}, outside the Signal's samples, "
                f"which run from {ts[0]:g} to {ts[-1]:g}. Add samples that cover it."
            )


def checked_samples(ts: Any, values: Any, name: str) -> tuple[inputs.Numbers, inputs.Numbers]:
    ts, values = inputs.real_array("ts", ts), inputs.array(name, values)
    if ts.ndim != 1 or len(ts) < 2 or values.shape[:1] != ts.shape:
        raise ValueError(
            f"ts must list two or more times, and {name} have a row for each, but their shapes are "
            f"{ts.shape} and {values.shape}."
        )
    if isinstance(ts, np.ndarray) and np.any(stalls := np.diff(ts) <= 0):
        i = np.argmax(stalls) + 1
        raise ValueError(
            f"ts must rise, but ts[{i}] = {ts[i]:g} follows {ts[i - 1]:g}. Sort the samples, and "
            "merge those at one time."
        )
    return ts, values


def covers(ts: Any, t: Any) -> Any:
    """Whether each `t` lies within `ts`, or misses by rounding."""
    slack = _ROUNDING_SLACK * roundoff() * (abs(ts[0]) + abs(ts[-1]))
    return (t >= ts[0] - slack) & (t <= ts[-1] + slack)


@jax.jit
@standard_arithmetic()
def read_signal(signal: Signal, t: Array) -> Array:
    """The signal at `t`. It is jitted so that this name shows in any function that calls it."""
    ts, values = signal.ts, signal.values
    last = len(ts) - (1 if signal.hold else 2)
    i = jnp.clip(jnp.searchsorted(ts, t, side="right") - 1, 0, last)
    trailing = tuple(range(t.ndim, t.ndim + values.ndim - 1))
    value = values[i]
    if not signal.hold:
        share = jnp.expand_dims((t - ts[i]) / (ts[i + 1] - ts[i]), trailing)
        value += share * (values[i + 1] - value)
    return value + jnp.expand_dims(jnp.where(covers(ts, t), 0, jnp.nan), trailing)


class Event(eqx.Module):
    """A change of the state, such as a dose or a reset, or the end of the solve.

    The memory is kept, and the jump does not enter the derivative:
    y = y0 + J^alpha (lam y + f) + the jumps so far.

    Args:
        when: a list of times, or a function `(t, y, args)` that fires on rising through zero.
        then: a function `(t, y, args)` that gives the new state. None ends the solve there.
    """

    when: Any
    then: Function | None

    def __init__(self, when: Any, then: Function | None = None) -> None:
        self.when = stored("when", when) if callable(when) else checked_instants("when", when)
        self.then = stored("then", then)


def checked_instants(name: str, value: Any) -> Array:
    times = inputs.real_array(name, value)
    if times.ndim > 1:
        raise ValueError(f"{name} must be a flat list of times, not of shape {times.shape}.")
    return jnp.asarray(times.reshape(-1))


def stored_jumps(jumps: Any) -> Array | None:
    return None if jumps is None else checked_instants("jumps", jumps)


def stored_events(events: Any) -> tuple[Event, ...]:
    given = () if events is None else events if isinstance(events, Sequence) else [events]
    if not all(isinstance(event, Event) for event in given):
        raise TypeError(f"events must be a list of jfde.Event, not {events!r}.")
    return tuple(given)


class Trigger(NamedTuple):
    """An event with its functions traced."""

    when: Any  # times, or a `UserFunction`
    then: UserFunction | None


class Schedule(NamedTuple):
    """The declared discontinuities of one solve."""

    jumps: tuple[Array, ...] = ()
    time_events: tuple[Trigger, ...] = ()
    state_events: tuple[Trigger, ...] = ()  # those with a condition

    def check_start(self, t0: Any) -> None:
        """Refuse an event that is known to be due before the start."""
        for times, _ in self.time_events:
            is_known = eqx.is_array(times) and not is_traced((times, t0))
            if is_known and np.any(np.asarray(times) < t0):
                raise ValueError(
                    f"An Event is due at {np.min(times):g}, before t0 = {t0:g}, where the memory "
                    "starts. Pass an earlier t0, or leave that time out."
                )


def trace_schedule(jumps: Any, events: Sequence[Event], args: Any, layout: Layout) -> Schedule:
    """The sample times of any `Signal` in `args` count as jumps."""
    leaves = jax.tree.leaves(args, is_leaf=lambda leaf: isinstance(leaf, Signal))
    declared = [jumps, *(leaf.ts for leaf in leaves if isinstance(leaf, Signal))]
    triggers = [
        Trigger(_trace_when(e.when, args, layout), _trace_then(e.then, args, layout))
        for e in events
    ]
    return Schedule(
        tuple(times for times in declared if times is not None and times.size),
        tuple(t for t in triggers if not isinstance(t.when, UserFunction) and t.when.size),
        tuple(t for t in triggers if isinstance(t.when, UserFunction)),
    )


def _trace_when(when: Any, args: Any, layout: Layout) -> Any:
    if not callable(when):
        return when

    def condition(t: Array, y: Any, args: Any) -> Array:
        value = when(t, y, args)
        is_number = eqx.is_array_like(value) and jnp.size(value) == 1
        if not is_number or jnp.result_type(value).kind != "f":
            raise TypeError(
                "when must return one real number that rises through zero, such as y - 1.0, and "
                f"not a comparison or several values: {value!r}. Use one Event for each condition."
            )
        return jnp.reshape(value, ())

    return read("when", condition, args, example_time(), layout.example())[0]


def _trace_then(then: Function | None, args: Any, layout: Layout) -> UserFunction | None:
    if then is None:
        return None
    traced, values = read(
        "then", shaped("then", then, layout), args, example_time(), layout.example()
    )
    if layout.would_turn_complex(values):
        raise TypeError("then returned complex values for a real state. Make y0 complex.")
    return traced
